#include "cube.h"

#include <errno.h>
#include <math.h>
#include <string.h>
#include <sys/stat.h>

#include "byte_order.h"
#include "files.h"
#include "samples.h"
#include "support.h"

static size_t line_bytes(const envi_header* header) {
  return header->columns * header->bands * header->sample_bytes;
}

static void require_size(const envi_cube* cube, uint64_t size) {
  const envi_header* header = &cube->header;
  const uint64_t line = line_bytes(header), padding = header->line_prefix + header->line_suffix;
  const uint64_t claimed = header->data_offset + header->lines * (line + padding);
  if (size < claimed) {
    fail("%s is shorter than its header says. Copy it again, or correct `lines`.", cube->data_path);
  }
  /* Less than a line is padding, unless it is just what more columns would take. */
  const uint64_t surplus = size - claimed, column = header->lines * (line / header->columns);
  if (surplus >= line || (surplus && surplus % column == 0)) {
    fail(
        "%s is longer than its header says. Correct its `samples`, `lines`, `bands`, `data type` "
        "or `header offset`.",
        cube->data_path);
  }
}

/* `rsdeploy predict` takes from `.aux.xml` what the header leaves out, and this program cannot. */
static void require_nothing_in_aux_xml(const envi_cube* cube) {
  static const char* fields[][2] = {{"<Scale>", "data gain values"},
                                    {"<Offset>", "data offset values"},
                                    {"<NoDataValue", "data ignore value"}};
  const char* path = text_of("%s.aux.xml", cube->data_path);
  struct stat status;
  size_t size;
  const char* text = stat(path, &status) ? "" : read_file(path, &size);
  for (size_t i = 0; i < sizeof fields / sizeof *fields; ++i) {
    if (!strstr(text, fields[i][0]) || envi_field(&cube->header, fields[i][1])) continue;
    fail("%s has a value that %s lacks. Add it there as `%s`, or use `rsdeploy predict`.", path,
         cube->header_path, fields[i][1]);
  }
}

static void open_data(envi_cube* cube) {
  const envi_header* header = &cube->header;
  const char* path = cube->data_path;
  struct stat status;
  if (!header->lines) fail("%s lacks `lines`. Correct the header.", cube->header_path);
  if (has_suffix(path, ".tif") || has_suffix(path, ".tiff") || has_suffix(path, ".jp2")) {
    fail("%s is no raw ENVI file. Convert it, or use `rsdeploy predict`.", path);
  }
  if (!(cube->file = fopen(path, "rb")) || fstat(fileno(cube->file), &status)) {
    fail("Cannot read %s: %s. Check its name and permissions.", path, strerror(errno));
  }
  if (!S_ISREG(status.st_mode)) return;
  require_size(cube, (uint64_t)status.st_size), require_nothing_in_aux_xml(cube);
  if (!envi_field(header, "byte order") && seems_big_endian(cube->file, header)) {
    fail(
        "%s has no `byte order`, and the values look big-endian. Add `byte order = 1` if they "
        "are, and else `byte order = 0`.",
        cube->header_path);
  }
  rewind(cube->file);
}

/* It reads them, as a pipe cannot seek. */
static void skip_bytes(FILE* file, uint64_t count) {
  while (count && getc(file) != EOF) --count;
}

static void describe_line(envi_cube* cube) {
  const envi_header* header = &cube->header;
  const envi_data_type stored = header->data_type;
  const rsdeploy_type type = stored == ENVI_UINT8    ? RSDEPLOY_UINT8
                             : stored == ENVI_INT16  ? RSDEPLOY_INT16
                             : stored == ENVI_UINT16 ? RSDEPLOY_UINT16
                                                     : RSDEPLOY_FLOAT32;
  const int is_converted = type == RSDEPLOY_FLOAT32 && stored != ENVI_FLOAT32;
  cube->memory = allocate(header->columns * header->sample_bytes, header->bands);
  if (is_converted) cube->floats = allocate(header->columns * sizeof(float), header->bands);
  const ptrdiff_t sample = (ptrdiff_t)(is_converted ? sizeof(float) : header->sample_bytes);
  const int by_pixel = header->interleave == ENVI_BIP;
  cube->line = (rsdeploy_lines){is_converted ? (void*)cube->floats : cube->memory, type,
                                by_pixel ? sample * (ptrdiff_t)header->bands : sample,
                                by_pixel ? sample : sample * (ptrdiff_t)header->columns, 0};
}

void cube_open(envi_cube* cube, const char* path, int is_piped) {
  envi_header* header = &cube->header;
  const int is_header = has_suffix(path, ".hdr");
  if (!(cube->header_path = is_header ? path : header_beside(path))) {
    fail("%s has no header. Check its name, or put %s beside it.", path, with_suffix(path, ".hdr"));
  }
  size_t size;
  const char* text = read_file(cube->header_path, &size);
  if (envi_parse(header, text, size)) {
    fail("%s %s. Correct the header, or convert the file.", cube->header_path, header->problem);
  }
  cube->place = place_read(header, cube->header_path);
  describe_line(cube);
  cube->data_path = is_piped ? "Standard input" : is_header ? data_beside(path) : path;
  if (is_piped && header->interleave == ENVI_BSQ && header->bands > 1) {
    fail("%s says bsq, which cannot come line by line. Send bil or bip.", path);
  }
  if (is_piped && !envi_field(header, "data type")) fail("%s lacks `data type`. Add it.", path);
  if (is_piped) cube->file = stdin, header->lines = 0;
  if (!is_piped) open_data(cube);
  skip_bytes(cube->file, header->data_offset);
}

static size_t read_bands_apart(envi_cube* cube) {
  const envi_header* header = &cube->header;
  const size_t run = header->columns * header->sample_bytes;
  size_t size = 0;
  for (size_t band = 0; band < header->bands; ++band) {
    const uint64_t place = header->data_offset + (band * header->lines + cube->lines_read) * run;
    if (fseeko(cube->file, (off_t)place, SEEK_SET)) break;
    size += fread(cube->memory + band * run, 1, run, cube->file);
  }
  return size;
}

int cube_read(envi_cube* cube) {
  const envi_header* header = &cube->header;
  const size_t size = line_bytes(header), width = header->sample_bytes;
  if (header->lines && cube->lines_read == header->lines) return 0;
  skip_bytes(cube->file, header->line_prefix);
  const size_t got = header->interleave == ENVI_BSQ && header->bands > 1
                         ? read_bands_apart(cube)
                         : fread(cube->memory, 1, size, cube->file);
  if (!got && !header->lines && feof(cube->file)) return 0;
  if (got < size) {
    fail("%s ends inside line %llu. Check the sizes in %s.", cube->data_path,
         (unsigned long long)cube->lines_read + 1, cube->header_path);
  }
  skip_bytes(cube->file, header->line_suffix);
  const size_t count = size / width;
  if (header->is_big_endian) swap_bytes(cube->memory, count, width);
  for (size_t i = 0; cube->floats && i < count; ++i) {
    cube->floats[i] = (float)stored_value(cube->memory + i * width, header->data_type);
  }
  return ++cube->lines_read, 1;
}

void cube_require_same_grid(const envi_cube* cube, const envi_cube* other) {
  const envi_header *a = &cube->header, *b = &other->header;
  if (a->columns != b->columns || (a->lines && b->lines && a->lines != b->lines) ||
      !place_is_same(&cube->place, &other->place)) {
    fail("%s has other pixels than %s. Put both on one grid, or use `rsdeploy predict`.",
         cube->header_path, other->header_path);
  }
}

static double sample_at(const rsdeploy_lines* line, size_t band, size_t column) {
  const void* sample = (const char*)line->data + band * (size_t)line->band_stride +
                    column * (size_t)line->pixel_stride;
  if (line->type == RSDEPLOY_UINT8) return *(const uint8_t*)sample;
  if (line->type == RSDEPLOY_INT16) return *(const int16_t*)sample;
  return line->type == RSDEPLOY_UINT16 ? *(const uint16_t*)sample : *(const float*)sample;
}

float* cube_mean(envi_cube* cube) {
  const size_t columns = cube->header.columns, count = cube->header.bands * columns;
  double* sums = allocate(count, sizeof *sums);
  float* means = allocate(count, sizeof *means);
  while (cube_read(cube)) {
    for (size_t i = 0; i < count; ++i) sums[i] += sample_at(&cube->line, i / columns, i % columns);
  }
  for (size_t i = 0; i < count; ++i) means[i] = (float)(sums[i] / (double)cube->lines_read);
  return means;
}

void cube_close(envi_cube* cube) { fclose(cube->file), envi_free(&cube->header); }

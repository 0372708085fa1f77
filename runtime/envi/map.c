#include "map.h"

#include <errno.h>
#include <math.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "files.h"
#include "support.h"
#include "system.h"

enum { LABELS, LABELS_HEADER, CONFIDENCE, CONFIDENCE_HEADER, OUTPUTS, MOST_INPUTS = 256 };

static struct {
  const char *path, *draft;
  FILE* file;
  int descriptor; /* -1 once the file is closed. */
} outputs[OUTPUTS];

static file_identity inputs[MOST_INPUTS];
static size_t input_count;
static const rsdeploy_info* model;
static const envi_header* grid;
static const envi_place* place;
static uint16_t* label_row;
static float* confidence_row;
static unsigned largest_id;
static unsigned long long rows;

static void remove_drafts(void) {
  for (int i = 0; i < OUTPUTS; ++i) {
    if (!outputs[i].draft) continue;
    if (outputs[i].descriptor >= 0) close(outputs[i].descriptor); /* Windows keeps an open file. */
    outputs[i].descriptor = -1;
    unlink(outputs[i].draft);
  }
}

static void interrupt(int number) { remove_drafts(), signal(number, SIG_DFL), raise(number); }

static void require_written(int holds, int output) {
  if (holds) return;
  fail("Cannot write %s: %s. Check its folder and the free space.", outputs[output].path,
       strerror(errno));
}

void map_protect(const char* input) {
  if (input && input_count < MOST_INPUTS) input_count += !identify_file(input, &inputs[input_count]);
}

static int is_input(const char* path) {
  file_identity file;
  if (!path || identify_file(path, &file)) return 0;
  for (size_t i = 0; i < input_count; ++i) {
    if (file.volume == inputs[i].volume && file.number == inputs[i].number) return 1;
  }
  return 0;
}

static void begin_output(int output, const char* path, int overwrite) {
  /* A new `a.hdr` would be read in place of `a.HDR` ever after. */
  const int is_header = has_suffix(path, ".hdr");
  const char* replaced[] = {path, is_header ? with_suffix(path, ".HDR") : NULL,
                            is_header ? with_suffix(path, ".Hdr") : NULL};
  for (size_t i = 0; i < sizeof replaced / sizeof *replaced; ++i) {
    if (!is_input(replaced[i])) continue;
    fail("%s is an input, and would be replaced. Give the output another name.", replaced[i]);
  }
  struct stat status;
  const int exists = !stat(path, &status);
  if (exists && !S_ISREG(status.st_mode)) fail("%s is no plain file. Name another output.", path);
  if (exists && !overwrite) fail("%s exists. Pass --overwrite, or name another output.", path);
  outputs[output].path = path;
  const char* draft = text_of("%s.%ld.part", path, (long)getpid());
  if (!(outputs[output].file = fopen(draft, "wbx")) && errno == EEXIST) {
    fail("%s is named for two outputs. Give each its own name, apart from the suffix.", path);
  }
  require_written(outputs[output].file != NULL, output);
  outputs[output].descriptor = fileno(outputs[output].file), outputs[output].draft = draft;
}

void map_begin(const char* labels, const char* confidence, int overwrite, const rsdeploy_info* info,
               const envi_cube* like) {
  model = info, grid = &like->header, place = &like->place;
  for (size_t i = 0; i < info->class_count; ++i) {
    if (info->classes[i].id > largest_id) largest_id = info->classes[i].id;
  }
  label_row = allocate(grid->columns, sizeof *label_row);
  confidence_row = allocate(grid->columns, sizeof *confidence_row);
  atexit(remove_drafts), signal(SIGINT, interrupt), signal(SIGTERM, interrupt);
  begin_output(LABELS, labels, overwrite);
  begin_output(LABELS_HEADER, with_suffix(labels, ".hdr"), overwrite);
  if (!confidence) return;
  begin_output(CONFIDENCE, confidence, overwrite);
  begin_output(CONFIDENCE_HEADER, with_suffix(confidence, ".hdr"), overwrite);
}

static int has_bytes(void) { return largest_id < 255; }

void map_take(rsdeploy_stream* stream) {
  const size_t columns = grid->columns;
  for (; rsdeploy_stream_take(stream, label_row, confidence_row, 1); ++rows) {
    for (size_t i = 0; has_bytes() && i < columns; ++i)
      ((uint8_t*)label_row)[i] = (uint8_t)label_row[i];
    require_written(fwrite(label_row, (has_bytes() ? 1 : 2) * columns, 1, outputs[LABELS].file),
                    LABELS);
    FILE* file = outputs[CONFIDENCE].file;
    if (file) require_written(fwrite(confidence_row, 4 * columns, 1, file), CONFIDENCE);
  }
}

/* ENVI has no way to quote the characters that shape its header. */
static void write_text(FILE* file, const char* text) {
  for (; *text; ++text) fputc(strchr("{},=;\r\n", *text) ? ' ' : *text, file);
}

static void write_field(FILE* file, const char* key, const char* text) {
  if (*text) fprintf(file, "%s = ", key), write_text(file, text), fputc('\n', file);
}

static void write_header(FILE* file, const char* kind, const char* band, int type,
                         unsigned nodata) {
  const char* copied[] = {"projection info", "geo points"};
  const rsdeploy_provenance* from = &model->provenance;
  fprintf(file,
          "ENVI\nsamples = %zu\nlines = %llu\nbands = 1\nheader offset = 0\nfile type = ENVI %s\n"
          "data type = %d\ninterleave = bsq\nbyte order = 0\ndata ignore value = %u\n"
          "band names = {%s}\n",
          grid->columns, rows, kind, type, nodata, band);
  place_write(place, file);
  for (size_t i = 0; i < sizeof copied / sizeof *copied; ++i) {
    const char* value = envi_field(grid, copied[i]);
    if (value) fprintf(file, "%s = %s\n", copied[i], value);
  }
  write_field(file, "model name", from->name), write_field(file, "model version", from->version);
  write_field(file, "model rsdeploy version", from->rsdeploy_version);
  write_field(file, "model date", from->date);
  write_field(file, "model labels checksum", from->labels_checksum);
  if (!isnan(from->accuracy)) fprintf(file, "model accuracy = %.6g\n", from->accuracy);
}

/* A pixel's value is its place in these lists, so numbers without a class get an entry too. */
static void write_classes(FILE* file) {
  rsdeploy_class* all = allocate(largest_id + 1, sizeof *all);
  for (size_t i = 0; i < model->class_count; ++i) all[model->classes[i].id] = model->classes[i];
  fprintf(file, "classes = %u\nclass lookup = {", largest_id + 1);
  for (unsigned id = 0; id <= largest_id; ++id) {
    fprintf(file, "%s\n %d, %d, %d", id ? "," : "", all[id].red, all[id].green, all[id].blue);
  }
  fputs("}\nclass names = {", file);
  for (unsigned id = 0; id <= largest_id; ++id) {
    fputs(id ? ",\n " : "\n ", file),
        write_text(file, all[id].name ? all[id].name : "Unclassified");
  }
  fputs("}\n", file);
}

void map_finish(void) {
  FILE *labels = outputs[LABELS_HEADER].file, *confidence = outputs[CONFIDENCE_HEADER].file;
  write_header(labels, "Classification", "class", has_bytes() ? 1 : 12, model->nodata);
  write_classes(labels);
  if (confidence) write_header(confidence, "Standard", "confidence", 4, 0);
  for (int i = 0; i < OUTPUTS && outputs[i].file; ++i) {
    FILE* file = outputs[i].file;
    require_written(!fflush(file) && !ferror(file) && !write_to_disk(file), i);
    outputs[i].descriptor = -1;
    require_written(!fclose(file), i);
  }
  for (int i = 0; i < OUTPUTS && outputs[i].draft; ++i) {
    require_written(!replace_file(outputs[i].draft, outputs[i].path), i);
    outputs[i].draft = NULL;
  }
}

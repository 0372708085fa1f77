/* rsdeploy-envi: classifies ENVI files with librsdeploy, and shows how to use that. */
#include <rsdeploy.h>
#include <string.h>

#include "arguments.h"
#include "band_names.h"
#include "calibration.h"
#include "cube.h"
#include "map.h"
#include "support.h"
#include "system.h"

static rsdeploy_error error;
static rsdeploy_bundle* bundle;
static rsdeploy_stream* stream;
static envi_cube cubes[MOST_SENSORS]; /* Those that are given. */
static size_t cube_count, sensor_of[MOST_SENSORS];

static void check(rsdeploy_status status) {
  if (status != RSDEPLOY_OK) fail("%s", error.message);
}

static void open_input(envi_cube* cube, const char* path, int is_piped) {
  cube_open(cube, path, is_piped);
  map_protect(cube->header_path), map_protect(is_piped ? "/dev/stdin" : cube->data_path);
}

static const char* path_of(const arguments* given, const char* sensor) {
  for (size_t i = 0; i < given->sensor_count; ++i) {
    if (!strcmp(given->names[i], sensor)) return given->paths[i];
  }
  return NULL;
}

/* Refuses a sensor that the bundle was trained without, and too few of its own. */
static void check_sensors(const arguments* given, const rsdeploy_info* info) {
  uint64_t present = 0;
  size_t count = 0;
  const char* missing = NULL;
  for (size_t i = info->sensor_count; i-- > 0;) {
    const char* name = info->sensors[i].name;
    if (path_of(given, name)) present |= (uint64_t)1 << i, ++count;
    if (!path_of(given, name)) missing = name;
  }
  if (!rsdeploy_bundle_can_do_with(bundle, present)) {
    fail("%s needs %s data. Add --sensor %s=FILE.hdr.", given->bundle, missing, missing);
  }
  if (given->sensor_count > count) {
    fail("%s was trained without one of these sensors. Leave that out.", given->bundle);
  }
}

/* In the order of the bundle's sensors. */
static void open_sensors(const arguments* given, const rsdeploy_info* info) {
  for (size_t i = 0; i < info->sensor_count; ++i) {
    const char* path = path_of(given, info->sensors[i].name);
    if (!path) continue;
    open_input(&cubes[cube_count], path, given->is_piped && !cube_count);
    require_band_order(&cubes[cube_count], &info->sensors[i]);
    for (size_t k = 0; k < cube_count; ++k) cube_require_same_grid(&cubes[cube_count], &cubes[k]);
    sensor_of[cube_count++] = i;
  }
}

static void open_stream(const arguments* given) {
  rsdeploy_camera cameras[MOST_SENSORS] = {{0}}, *first = &cameras[sensor_of[0]];
  for (size_t i = 0; i < cube_count; ++i) cameras[sensor_of[i]] = cubes[i].header.camera;
  *first = calibrated_camera(&cubes[0], given);
  first->binning = given->binning, first->resample = given->resample;
  if (given->adaptation) first->adaptation = read_file(given->adaptation, &first->adaptation_size);
  const rsdeploy_options options = {cubes[0].header.columns, cameras, given->min_confidence,
                                    given->threads, given->classify_all};
  check(rsdeploy_stream_open(bundle, &options, &stream, &error));
}

/* Returns 0 after the last. */
static int push_line(void) {
  rsdeploy_lines lines[MOST_SENSORS] = {{0}};
  const int has_line = cube_read(&cubes[0]);
  for (size_t i = 0; i < cube_count; ++i) {
    if (i && cube_read(&cubes[i]) != has_line) {
      fail("%s has another number of lines than the first sensor. Give all the same pixels.",
           cubes[i].data_path);
    }
    lines[sensor_of[i]] = cubes[i].line;
  }
  if (has_line) check(rsdeploy_stream_push(stream, lines, 1, &error));
  return has_line;
}

static void report(const char* output, rsdeploy_counters done) {
  printf(
      "Wrote %s: %llu lines, at %.3g million pixels a second and %.3g billion bit operations, "
      "in %.1f MB with the %s kernels.\n",
      output, (unsigned long long)done.rows, done.pixels_per_second / 1e6, done.bops / 1e9,
      (double)done.memory_bytes / 1e6, done.kernels);
  if (done.filled_pixels) {
    fprintf(stderr, "%llu pixels lack a few bands, which were filled from their neighbours.\n",
            (unsigned long long)done.filled_pixels);
  }
  if (done.unseen_pixels) {
    printf("%llu pixels lie far outside everything that training saw, and got no class.\n",
           (unsigned long long)done.unseen_pixels);
  }
  const uint64_t doubtful = done.unfamiliar_pixels - done.unseen_pixels;
  if (doubtful > done.pixels_with_data / 5) {
    fprintf(stderr,
            "%.0f%% of the pixels look unlike the training labels, so their confidence is low.\n",
            100. * (double)doubtful / (double)done.pixels_with_data);
  }
}

/* Cloud leaves the clear ground familiar. Other units leave next to nothing so. */
static void require_usable_map(rsdeploy_counters done, int classify_all) {
  const uint64_t all = done.pixels_with_data;
  if (!all) {
    fail("No pixel has data in enough bands and sensors, so there is no map. Check the headers.");
  }
  if (!classify_all && all - done.unfamiliar_pixels < all / 50) {
    fail(
        "Next to nothing of %s is like the training labels. If it is in other units than the "
        "training scene, state them with --scale and --offset.",
        cubes[0].data_path);
  }
}

int main(int count, char** words) {
  (void)count;
  const arguments given = parse_arguments(start_system(words));
  check(rsdeploy_bundle_open(given.bundle, &bundle, &error));
  const rsdeploy_info* info = rsdeploy_bundle_info(bundle);
  check_sensors(&given, info);
  open_sensors(&given, info);
  open_stream(&given);
  map_protect(given.bundle), map_protect(text_of("%s/plan.bin", given.bundle));
  map_protect(given.adaptation);
  map_begin(given.output, given.confidence, given.overwrite, info, &cubes[0]);

  while (push_line()) map_take(stream);
  check(rsdeploy_stream_finish(stream, &error));
  map_take(stream);

  const rsdeploy_counters done = rsdeploy_stream_counters(stream);
  require_usable_map(done, given.classify_all);
  map_finish();
  report(given.output, done);
  for (size_t i = 0; i < cube_count; ++i) cube_close(&cubes[i]);
  rsdeploy_stream_close(stream), rsdeploy_bundle_close(bundle);
  return 0;
}

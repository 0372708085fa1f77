/* The command line. */
#pragma once

#include <stddef.h>

enum { MOST_SENSORS = 64 };

/* Paths are NULL where they were not given. */
typedef struct {
  const char *bundle, *output, *confidence, *dark, *white, *adaptation;
  const char *names[MOST_SENSORS], *paths[MOST_SENSORS];
  size_t sensor_count, threads, binning;
  double scale, offset; /* NaN where they were not given. */
  float min_confidence;
  int is_piped, resample, classify_all, overwrite;
} arguments;

/* It ends the program after --help, --version or a mistake. */
arguments parse_arguments(char** words);

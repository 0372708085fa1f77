/* Reads the lines of an ENVI file, or of standard input, one at a time. */
#pragma once

#include <stdio.h>

#include "header.h"
#include "place.h"

typedef struct {
  envi_header header;
  envi_place place;
  const char *header_path, *data_path;
  FILE* file;
  char* memory;  /* A line as it is stored. */
  float* floats; /* That line, for a data type that the library does not take. */
  uint64_t lines_read;
  rsdeploy_lines line; /* The last that was read. */
} envi_cube;

/* `path` names the header, or the data beside it. Standard input may have any number of lines. */
void cube_open(envi_cube* cube, const char* path, int is_piped);

/* Returns 0 after the last line. */
int cube_read(envi_cube* cube);

/* Fails unless both have the same pixels. */
void cube_require_same_grid(const envi_cube* cube, const envi_cube* other);

/* The mean of its remaining lines, as bands x columns. */
float* cube_mean(envi_cube* cube);

void cube_close(envi_cube* cube);

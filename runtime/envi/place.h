/* Where a header puts its pixels, by the rules of io/formats/envi_map_info.py and envi_place.py.
   It is written again in the spelling that GDAL reads, so that a GIS shows the map there too. */
#pragma once

#include <stdio.h>

#include "header.h"

/* Texts are "" where they are absent. */
typedef struct {
  const char* projection;        /* NULL without a `map info`. */
  double east, north;            /* Of the first pixel's outer corner. */
  double width, height, degrees; /* A pixel's size, and the grid's anticlockwise rotation. */
  int is_south_up;               /* GDAL's `rotation=180`, which only reverses the rows. */
  int zone;                      /* Of UTM, and negative in the south; else 0. */
  const char *details, *units;   /* The items after the numbers, each with its comma before. */
  const char* system_string;     /* In braces. */
} envi_place;

/* Ends the program, naming `path`, if the header's place is unclear. */
envi_place place_read(const envi_header* header, const char* path);

/* Whether both put the same pixels on the same ground, or either has no place. */
int place_is_same(const envi_place* place, const envi_place* other);

/* Writes `map info` and `coordinate system string`, if there are any. */
void place_write(const envi_place* place, FILE* file);

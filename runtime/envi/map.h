/* Writes an ENVI classification and its confidence. They appear whole or not at all. */
#pragma once

#include "cube.h"

/* Fails if an output is this file. It must be called before `map_begin`, for each input. */
void map_protect(const char* input);

/* `confidence` may be NULL. The map takes its columns and its place on the ground from `like`. */
void map_begin(const char* labels, const char* confidence, int overwrite, const rsdeploy_info* info,
               const envi_cube* like);

/* Writes the stream's finished rows. */
void map_take(rsdeploy_stream* stream);

void map_finish(void);

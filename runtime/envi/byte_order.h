/* Checks the usual byte order against the samples, as io/formats/envi_byte_order.py does. */
#pragma once

#include <stdio.h>

#include "header.h"

/* Whether pieces from all over a file make far more sense as big-endian. It moves in the file. */
int seems_big_endian(FILE* file, const envi_header* header);

/* The first sensor's references and scale. A header's gains, offsets and reflectance scale factor
   describe the numbers in its file, so they apply before the references, not after them. */
#pragma once

#include "arguments.h"
#include "cube.h"

/* The cube's camera, with --dark, --white, --scale and --offset. */
rsdeploy_camera calibrated_camera(const envi_cube* cube, const arguments* given);

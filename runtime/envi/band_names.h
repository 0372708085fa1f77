/* Compares a header's band names with those that the model was trained on. */
#pragma once

#include "cube.h"

/* Fails if bands would be taken in order, though their names say that they lie in another. */
void require_band_order(const envi_cube* cube, const rsdeploy_sensor* trained);

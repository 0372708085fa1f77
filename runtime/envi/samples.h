/* Stored samples of any of ENVI's data types, at any alignment. */
#pragma once

#include <string.h>

#include "header.h"

/* The library runs on little-endian machines only, so this makes big-endian samples usable. */
static inline void swap_bytes(char* samples, size_t count, size_t width) {
  for (char* sample = samples; sample < samples + count * width; sample += width) {
    for (size_t i = 0; i < width / 2; ++i) {
      const char byte = sample[i];
      sample[i] = sample[width - 1 - i], sample[width - 1 - i] = byte;
    }
  }
}

static inline double stored_value(const char* sample, envi_data_type type) {
#define RETURN_AS(kind)                   \
  {                                       \
    kind value;                           \
    memcpy(&value, sample, sizeof value); \
    return (double)value;                 \
  }
  switch (type) {
    case ENVI_UINT8:
      RETURN_AS(uint8_t)
    case ENVI_INT16:
      RETURN_AS(int16_t)
    case ENVI_INT32:
      RETURN_AS(int32_t)
    case ENVI_FLOAT32:
      RETURN_AS(float)
    case ENVI_FLOAT64:
      RETURN_AS(double)
    case ENVI_UINT16:
      RETURN_AS(uint16_t)
    case ENVI_UINT32:
      RETURN_AS(uint32_t)
    case ENVI_INT64:
      RETURN_AS(int64_t)
    default:
      RETURN_AS(uint64_t)
  }
#undef RETURN_AS
}

/* The text of an ENVI header, and what it says of its samples. */
#pragma once

#include <rsdeploy.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef enum { ENVI_BIL, ENVI_BIP, ENVI_BSQ } envi_interleave;

/* The values of `data type` for real numbers. */
typedef enum {
  ENVI_UINT8 = 1,
  ENVI_INT16 = 2,
  ENVI_INT32 = 3,
  ENVI_FLOAT32 = 4,
  ENVI_FLOAT64 = 5,
  ENVI_UINT16 = 12,
  ENVI_UINT32 = 13,
  ENVI_INT64 = 14,
  ENVI_UINT64 = 15
} envi_data_type;

typedef struct {
  size_t columns, bands, sample_bytes;
  uint64_t lines, data_offset; /* `lines` is 0 where the header does not say. */
  envi_data_type data_type;
  size_t line_prefix, line_suffix; /* The bytes before and after each line. */
  envi_interleave interleave;
  int is_big_endian;
  rsdeploy_camera camera; /* Its bands, nodata, scale, offset, wavelengths and bad bands. */
  char problem[160];      /* After a failure, the end of a sentence about the header. */

  char* fields; /* Keys and values in turn, each ended by a zero, and last an empty key. */
  double* numbers;
  uint8_t* bad_bands;
} envi_header;

/* Returns 0 if the bytes are a header that can be used. It must be freed in either case. */
int envi_parse(envi_header* header, const char* text, size_t size);

/* The value for a key in lower case, with any braces; NULL if there is none. */
const char* envi_field(const envi_header* header, const char* key);

void envi_free(envi_header* header);

#ifdef __cplusplus
}
#endif

/* The datums that a header may name. io/formats/envi_place.py lists the same spellings. */
#pragma once

typedef struct {
  const char* spellings; /* As `is_spelling` takes them. */
  const char* name;      /* ENVI's where `ellipsoid` is NULL, and else ESRI's. */
  const char* ellipsoid; /* As in WKT. NULL for a datum that GDAL knows by its name in ENVI. */
} envi_datum;

/* NULL for one that is not known. */
const envi_datum* find_datum(const char* name);

/* Whether the text's letters and digits, in lower case, are one of these words. A word that ends
   in `*` need only start them. */
int is_spelling(const char* text, const char* words);

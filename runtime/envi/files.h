/* Finds the files that belong together. Their suffixes may be in any letter case. */
#pragma once

/* The name with this suffix in place of the one that it has. */
char* with_suffix(const char* path, const char* suffix);

int has_suffix(const char* path, const char* suffix);

/* The header of a data file, or NULL. `a.dat.hdr` goes before `a.hdr`. */
const char* header_beside(const char* data);

/* The one data file of a header, or the end of the program. */
const char* data_beside(const char* header);

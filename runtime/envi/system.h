/* What Windows does otherwise than POSIX. Paths and arguments are UTF-8 there. */
#pragma once

#include <stdint.h>
#include <stdio.h>

/* It is the same for all names of one file. */
typedef struct {
  uint64_t volume, number;
} file_identity;

/* Has the C library take paths and piped bytes as they are, and returns the program's arguments. */
char** start_system(char** words);

/* Returns the last part of a path. */
const char* file_name(const char* path);

/* Calls `visit` with the name of each entry of a folder. */
void list_folder(const char* folder, void (*visit)(const char* name, void* context), void* context);

/* These return 0 on success. */
int identify_file(const char* path, file_identity* identity);
int write_to_disk(FILE* file);
int replace_file(const char* from, const char* to);

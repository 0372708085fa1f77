#include "support.h"

#include <errno.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

typedef union block {
  union block* before;
  long double alignment;
} block;

static block* last_block;

static void free_blocks(void) {
  for (block* memory; (memory = last_block); free(memory)) last_block = memory->before;
}

void fail(const char* format, ...) {
  va_list values;
  va_start(values, format);
  fputs("rsdeploy-envi: ", stderr), vfprintf(stderr, format, values), fputc('\n', stderr);
  va_end(values);
  exit(EXIT_FAILURE);
}

void* allocate(size_t count, size_t size) {
  block* memory = size && count > SIZE_MAX / 2 / size ? NULL : calloc(1, sizeof *memory + count * size);
  if (!memory) fail("Memory ran out. Check the sizes in the headers.");
  if (!last_block) atexit(free_blocks);
  memory->before = last_block, last_block = memory;
  return memory + 1;
}

char* text_of(const char* format, ...) {
  va_list values, again;
  va_start(values, format);
  va_copy(again, values);
  const size_t size = (size_t)vsnprintf(NULL, 0, format, values) + 1;
  char* text = allocate(size, 1);
  vsnprintf(text, size, format, again);
  va_end(again), va_end(values);
  return text;
}

char* read_file(const char* path, size_t* size) {
  enum { LARGEST = 64 << 20 };
  struct stat status;
  FILE* file = fopen(path, "rb");
  if (!file || fstat(fileno(file), &status)) {
    fail("Cannot read %s: %s. Check its name and permissions.", path, strerror(errno));
  }
  if (!S_ISREG(status.st_mode) || status.st_size > LARGEST) {
    fail("%s is no header or adaptation. Check its name.", path);
  }
  char* content = allocate((size_t)status.st_size + 1, 1);
  *size = fread(content, 1, (size_t)status.st_size, file);
  fclose(file);
  return content;
}

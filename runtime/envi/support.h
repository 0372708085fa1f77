/* Failing and allocating, for a program that ends at its first error. */
#pragma once

#include <stddef.h>

#define PRINTS(place) __attribute__((format(printf, place, place + 1)))

__attribute__((noreturn)) PRINTS(1) void fail(const char* format, ...);

/* Zeroed memory, or the end of the program. It is freed when the program ends. */
void* allocate(size_t count, size_t size);

/* Text in such memory. */
PRINTS(1) char* text_of(const char* format, ...);

/* A whole file in such memory. */
char* read_file(const char* path, size_t* size);

/* Allocation that succeeds or ends the process. Release with free(). */
#pragma once

#include <stddef.h>

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define CONTAINER_OF(pointer, type, member) ((type *)((char *)(pointer)-offsetof(type, member)))
#define PRINTF_LIKE(index) __attribute__((format(printf, index, (index) + 1)))
#define NEVER_NULL __attribute__((returns_nonnull))

/* Zeroed memory. */
NEVER_NULL void *mem_alloc(size_t size);
/* Resizes an array. New elements are not initialised. */
NEVER_NULL void *mem_resize(void *array, size_t count, size_t size);
/* Makes room for element `count` of an array that only this function has grown. */
NEVER_NULL void *mem_grow(void *array, size_t count, size_t size);
NEVER_NULL char *mem_strdup(const char *text);
NEVER_NULL char *mem_strndup(const char *text, size_t length);
NEVER_NULL PRINTF_LIKE(1) char *mem_format(const char *format, ...);
/* Frees *slot and stores a copy of `text`, which may be NULL. */
void mem_replace(char **slot, const char *text);
/* Ends the process if a library's allocator returned NULL. */
NEVER_NULL void *mem_check(void *allocated);

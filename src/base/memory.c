#include "base/memory.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sysexits.h>

#include "base/log.h"

void *mem_check(void *allocated)
{
    if (!allocated)
        log_fatal(EX_OSERR, "out of memory");
    return allocated;
}

void *mem_alloc(size_t size)
{
    return mem_check(calloc(1, size ? size : 1));
}

void *mem_resize(void *array, size_t count, size_t size)
{
    return mem_check(reallocarray(array, count ? count : 1, size));
}

void *mem_grow(void *array, size_t count, size_t size)
{
    /* The capacity is implied: the next power of two. */
    if (array && (count & (count - 1)) != 0)
        return array;
    return mem_resize(array, count * 2, size);
}

char *mem_strdup(const char *text)
{
    return mem_check(strdup(text));
}

char *mem_strndup(const char *text, size_t length)
{
    return mem_check(strndup(text, length));
}

char *mem_format(const char *format, ...)
{
    char *text = NULL;
    va_list arguments;

    va_start(arguments, format);
    int length = vasprintf(&text, format, arguments);
    va_end(arguments);
    return mem_check(length < 0 ? NULL : text);
}

void mem_replace(char **slot, const char *text)
{
    char *copy = text ? mem_strdup(text) : NULL;

    free(*slot);
    *slot = copy;
}

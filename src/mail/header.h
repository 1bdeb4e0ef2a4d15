/* Splits a header section in memory into its fields (RFC 5322 section 2.2). Lines end at LF. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* Points into the input. */
struct header_field {
    const char *start;
    size_t length; /* with the continuation lines, and the last line's end */
    size_t name_length;
    const char *value;   /* all after the colon, still folded */
    size_t value_length; /* without the last line's end */
};

/* Whether the bytes start with a field's name and its colon. */
bool header_starts_field(const char *bytes, size_t length);
/*
 * Takes the field at *at, and moves *at past it. At the end, at the empty line, and at a line that
 * is no field, it returns false and leaves *at there.
 */
bool header_next(const char **at, const char *end, struct header_field *field);
/* Compares the field's name, in any case. */
bool header_is(const struct header_field *field, const char *name);

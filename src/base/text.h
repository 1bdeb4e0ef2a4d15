/* Small operations on C strings, and a list of them. Letter case is ASCII's. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "base/buffer.h"

static inline bool text_is_blank(char character)
{
    return character == ' ' || character == '\t';
}

bool text_equal(const char *left, const char *right);
bool text_equal_nocase(const char *left, const char *right);
/* What follows `prefix`, in any case, at the start of `text`; NULL if it is not there. */
const char *text_after(const char *text, const char *prefix);
bool text_ends_nocase(const char *text, const char *suffix);
bool text_is_ascii(const char *text);
/* Whether it is valid UTF-8, and more than ASCII. Latin-1 is neither this nor ASCII. */
bool text_needs_utf8(const char *text);
/* These work in place, and return the start of the result. */
char *text_lower(char *text);
char *text_trim(char *text);
char *text_blank_controls(char *text);
/* As strcspn(), but passes over what is in double quotes, where a backslash escapes. */
size_t text_unquoted_span(const char *text, const char *stops);
/* Accepts decimal digits only, with a value of at most `max`. */
bool text_number(const char *text, uint64_t max, uint64_t *value);
/* The length of the valid UTF-8 character at `bytes`, or 0. */
size_t text_utf8_length(const char *bytes, size_t available);
/* Adds untrusted text as one harmless line: controls and invalid UTF-8 become \xNN. */
void text_add_printable(struct buffer *out, const char *text);

/* A list that owns its strings. Start with {0}. */
struct strings {
    char **items;
    size_t count;
};

void strings_add(struct strings *list, const char *text);
/* Takes over an allocated text, or the NULL that ends a list for exec. Returns `text`. */
char *strings_adopt(struct strings *list, char *text);
/* Adds each non-empty piece of `text` between any of the `separators`. */
void strings_split(struct strings *list, const char *text, const char *separators);
void strings_free(struct strings *list);

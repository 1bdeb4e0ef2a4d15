/* Why something failed, in words for the user. A function that takes one fills it when it fails. */
#pragma once

#include <stdbool.h>

#include "base/memory.h"

struct problem {
    char text[512];
    int number; /* the errno behind it, or 0 */
};

/* All three return false, for `return problem_set(...)`. */
PRINTF_LIKE(2) bool problem_set(struct problem *problem, const char *format, ...);
/* Appends ": " and the meaning of errno. */
PRINTF_LIKE(2) bool problem_errno(struct problem *problem, const char *format, ...);
/* Puts the context, and ": ", before a problem already described. */
PRINTF_LIKE(2) bool problem_prefix(struct problem *problem, const char *format, ...);

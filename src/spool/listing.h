/* The queue as `mailq` shows it, in sendmail's layout. It needs libc alone. */
#pragma once

#include <stdio.h>

#include "spool/file.h"

/* Can tell why a recipient waits when its file does not: the hints know of dead hosts. */
struct listing_oracle {
    /* The answer may be NULL, and lasts until the next call. */
    const char *(*reason)(struct listing_oracle *oracle, const struct spool_file *file,
                          size_t index);
};

/* Prints both areas. The last line holds the total. `oracle` may be NULL. */
bool listing_print(const struct spool *spool, struct listing_oracle *oracle, FILE *out,
                   struct problem *problem);

/* The text of a lookup table: what postmap and makemap compile, and what Exim's lsearch reads. */
#pragma once

#include "import/plan.h"

enum pairs_flags {
    PAIRS_COLON = 1,    /* a colon ends the key, as white space always does */
    PAIRS_REPEATS = 2,  /* keep every line; otherwise the first of each key counts */
    PAIRS_OPTIONAL = 4, /* a missing file is an empty table */
    PAIRS_SECRET = 8, /* it holds passwords, so a line without a value may be one, and is dropped */
};

/* The texts last as long as the plan. */
struct pair {
    const char *key; /* in lower case */
    const char *value;
    struct source source;
};

/* Start with {0}. */
struct pairs {
    struct pair *items;
    size_t count;
    struct table index; /* of the first `indexed` items */
    size_t indexed;
};

/*
 * Appends a file's entries. A # starts a comment only at the start of a line, and an indented line
 * continues the one before. A text that is newer than its PATH.db is listed. The
 * caller lists a failure, as it knows what depends on the table.
 */
bool pairs_read(struct plan *plan, const char *path, unsigned flags, struct pairs *pairs,
                struct problem *problem);
/* Appends each name in /etc/hosts, with its address as the value. The file may be missing. */
void pairs_read_hosts(struct plan *plan, struct pairs *pairs);
void pairs_add(struct plan *plan, struct pairs *pairs, struct source source, const char *key,
               const char *value);
/* Makes pairs_find() fast for the entries so far, which must then keep their places. */
void pairs_index(struct pairs *pairs);
/* The first entry with that key, in any case, or NULL. */
const struct pair *pairs_find(const struct pairs *pairs, const char *key);
/* For keys that are domains: whole names come first, and then the patterns, from the longest. */
void pairs_sort_domains(struct pairs *pairs);
void pairs_free(struct pairs *pairs);

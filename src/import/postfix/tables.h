/* Postfix's lookup tables, and its lists of names, files and tables. */
#pragma once

#include "import/pairs.h"
#include "import/postfix/parameters.h"

enum {
    /*
     * The keys are addresses, so a regular expression may stand for "ann@a.test", "@a.test" or "*".
     * It goes with the flags of pairs_read().
     */
    TABLE_OF_ADDRESSES = 1 << 8
};

/* The entries of one or more tables. Start with {0}. */
struct lookup_table {
    struct pairs pairs;
    bool in_order;   /* it is a cidr table */
    bool is_partial; /* some of it could not be read */
};

/* Adds the entries of "TYPE:NAME" whose keys are new. A static table has the one key "*". */
bool table_read(struct plan *plan, struct source source, const char *name, unsigned flags,
                struct lookup_table *table, struct problem *problem);
/* The same for each table of a parameter. A failure is a serious omission. */
void tables_read(struct postfix_files *files, const struct service *service, const char *name,
                 unsigned flags, struct lookup_table *table);
const struct pair *tables_find(const struct lookup_table *table, const char *key);
void tables_add(struct plan *plan, struct lookup_table *table, const struct pair *pair);
void tables_free(struct lookup_table *table);
/* The file that "TYPE:NAME" is compiled from, or NULL for a table of another type. */
const char *table_text_file(const char *name);

/*
 * Reads a list such as mydestination. Each word, also of a /file, becomes a key without a value.
 * A table gives its entries. A key that is excluded starts with "!".
 */
void tables_read_list(struct postfix_files *files, const struct service *service, const char *name,
                      struct lookup_table *table);

/* The entries of an alias file, in memory. No I/O. */
#pragma once

#include "base/table.h"
#include "base/textfile.h"

struct alias {
    struct table_entry entry;
    char *name;  /* in lower case, without quotes */
    char *value; /* for targets_parse() */
    unsigned line;
    unsigned repeated; /* the line of a later entry with this name, which is ignored; or 0 */
};

/*
 * Fills a table of struct alias, which needs freeing even if this fails. No value is parsed. In a
 * virtual table, as other mailers write it, an address needs no colon after it.
 */
bool alias_text_parse(struct textfile *file, bool is_virtual, struct table *entries,
                      struct problem *problem);
void alias_text_free(struct table *entries);

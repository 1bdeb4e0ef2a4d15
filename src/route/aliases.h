/*
 * An alias file, as it is now. The text is the truth: its database is used only while it matches,
 * and each lookup notices an edit. A lookup just after an edit waits a moment for the writer.
 */
#pragma once

#include "base/problem.h"
#include "mail/envelope.h"
#include "route/user.h"

enum aliases_flag {
    ALIASES_OPTIONAL = 1, /* a missing file is an empty one */
    ALIASES_GUARDED = 2,  /* read the text alone, and only if nobody but root and we can write it */
    ALIASES_VIRTUAL = 4,  /* the names are whole addresses */
};

struct aliases;

/* The path is borrowed. With NULL, no name is ever found. */
struct aliases *aliases_new(const char *path, unsigned flags);
void aliases_free(struct aliases *aliases);
/* Appends the targets of `name`, which is in lower case. There is at least one if it is found. */
enum lookup aliases_find(struct aliases *aliases, const char *name, struct recipients *targets,
                         struct problem *problem);

/*
 * Checks every entry, logs those that are wrong, and writes the database if none is. Returns a
 * code from <sysexits.h>.
 */
int aliases_compile(const char *path, unsigned flags, size_t *count);

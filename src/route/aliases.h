/*
 * An alias file, as it is now. The text file decides, and each lookup notices an edit. Its database
 * is used while it matches. While the text cannot be read, the latest version to be had stands in.
 */
#pragma once

#include "base/problem.h"
#include "config/config.h"
#include "mail/envelope.h"
#include "route/user.h"

enum aliases_flag {
    ALIASES_OPTIONAL = 1, /* a file that was never there is an empty one */
    ALIASES_GUARDED = 2,  /* read the text alone, and only if nobody but root and we can write it */
    ALIASES_VIRTUAL = 4,  /* the names may be whole addresses, and need no colon */
};

enum {
    ALIASES_PAUSE_MS = 20
};

struct aliases;
struct workers;

/* The path is borrowed. With NULL, no name is ever found. */
struct aliases *aliases_new(const char *path, unsigned flags);
/*
 * The same for `aliases` or `virtual_aliases`, with the copy of config/last_read.h to fall back on.
 * With a `writer`, it saves each text there, and logs the mistakes of one that nobody has compiled.
 */
struct aliases *aliases_of_settings(const struct config *config, unsigned flags,
                                    struct workers *writer);
void aliases_free(struct aliases *aliases);
/*
 * Appends the targets of `name`, which is in lower case. There is at least one if it is found.
 * The answer is LOOKUP_PENDING for under a second after an edit, so that the writer can finish, and
 * for a few seconds while a network file system is slow. Ask again after ALIASES_PAUSE_MS. Only
 * with ALIASES_GUARDED can it hang.
 */
enum lookup aliases_find(struct aliases *aliases, const char *name, struct recipients *targets,
                         struct problem *problem);
/* The same for an entry whose value does not matter. */
enum lookup aliases_has(struct aliases *aliases, const char *name);
/* Sleeps that long, for a process without an event loop. */
void aliases_pause(void);
/* Whether the last lookup saw the file as it is now. If not, ask again after a pause. */
bool aliases_confirm(struct aliases *aliases);
/* Whether the last lookup could not read the text, so that a missing name may still exist. */
bool aliases_may_lack_names(const struct aliases *aliases, struct problem *problem);

struct aliases_summary {
    size_t entries;
    size_t mistakes; /* entries whose mail will wait */
    size_t ignored;
};

/*
 * Logs a warning for each entry that is wrong or ignored, and with `compile` writes the database.
 * Returns a code from <sysexits.h>.
 */
int aliases_check(const char *path, unsigned flags, bool compile, struct aliases_summary *summary,
                  struct problem *problem);

/*
 * The spool's copy of the last version of an alias file that the runner could read. It stands in
 * for the file in a process that finds it unreadable from the start.
 */
#pragma once

#include <time.h>

#include "base/buffer.h"
#include "base/problem.h"

/* Which copy. */
struct last_read {
    const char *spool;
    const char *setting; /* that names the file */
    const char *path;    /* of the file */
    bool any_path;       /* a copy of another path counts too, as this one may be mistyped */
};

/* Its own path, allocated. */
char *last_read_name(const struct last_read *copy);
/*
 * Fails with errno, which is ENOENT for a copy that is damaged, and EACCES for anyone but the mail
 * user, even for root. `saved` may be NULL.
 */
bool last_read_load(const struct last_read *copy, struct buffer *text, time_t *saved);
/* Writes only if the text has changed, and does not sync, as the checksum shows a torn copy. */
bool last_read_save(const struct last_read *copy, const struct buffer *text,
                    struct problem *problem);
bool last_read_remove(const struct last_read *copy, struct problem *problem);

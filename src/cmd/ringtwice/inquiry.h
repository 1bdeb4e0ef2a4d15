/*
 * What the runner would make of the queue, for commands that explain it. It reads the spool, the
 * hints and the rules, and so works alike with the daemon up or down. For the mail user.
 */
#pragma once

#include "route/router.h"
#include "runner/outlook.h"
#include "spool/file.h"

struct inquiry {
    struct spool *spool;
    struct hints hints;
    struct retry_rules *rules; /* NULL if they are broken, which is logged */
    struct router *router;
    struct outlook outlook;
    bool runner_is_up;
};

/* Has a running runner save its hints first. It needs a close even if it fails. */
bool inquiry_open(struct inquiry *inquiry, const struct config *config, struct problem *problem);
void inquiry_close(struct inquiry *inquiry);

/* Where one recipient stands. It points into the file and into itself, so it must not be moved. */
struct standing {
    struct route route;
    struct known_hosts known; /* none, unless the hints remember them: no DNS is asked */
    struct subject subject;
    struct prospect prospect; /* with broken rules, it says to try */
};

void inquiry_recipient(struct inquiry *inquiry, const struct spool_file *file, size_t index,
                       struct standing *standing);
void standing_free(struct standing *standing);

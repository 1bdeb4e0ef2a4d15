/*
 * The scheduler's backend, on the real spool, alias files and log. Syncs and finished files, which
 * no delivery waits for, go to runner/syncer.h.
 */
#pragma once

#include "runner/control.h"

struct backend *backend_new(const struct core *core, const struct loader *loader,
                            struct control *control);
/* Call once new settings are in force, and before the old ones are freed. */
void backend_reload(struct backend *backend);
/* Call after either of those, with the open `srs_secret` or -1. */
void backend_load_srs(struct backend *backend, int fd);
/* Waits for the syncs, and removes the spare files. The core's workers must have been drained. */
void backend_free(struct backend *backend);

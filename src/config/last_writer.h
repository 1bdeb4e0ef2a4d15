/* Writes the copies of config/last_read.h on a thread, as an event loop must not wait for that. */
#pragma once

#include "base/workers.h"
#include "config/last_read.h"

/*
 * Has the copy saved, or removed if `text` is NULL, and logs a failure. It borrows nothing. The
 * `writer` must have only one thread, so that the last version is the one that stays.
 */
void last_writer_submit(struct workers *writer, const struct last_read *copy,
                        const struct buffer *text);

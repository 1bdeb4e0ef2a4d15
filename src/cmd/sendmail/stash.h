/*
 * Keeps a message until it is whole: in memory while it is small, and then in a file without a
 * name. A job that takes hours over its output thus holds nothing of the daemon's meanwhile.
 */
#pragma once

#include <stdint.h>

#include "base/buffer.h"
#include "base/problem.h"

/* Start with the descriptor -1, and the rest zero. */
struct stash {
    int fd;
    uint64_t size;
    struct buffer tail; /* what follows the file's part */
};

bool stash_add(struct stash *stash, const struct buffer *bytes, struct problem *problem);
/* Appends at least one and at most `limit` bytes from `offset`, which is below the size. */
bool stash_read(const struct stash *stash, uint64_t offset, size_t limit, struct buffer *out,
                struct problem *problem);
void stash_free(struct stash *stash);

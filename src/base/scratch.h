/*
 * Bytes that are needed again before the message is queued. The latest are in memory, and the rest
 * in a nameless file that the owner opens when it is first needed. Start with SCRATCH_EMPTY.
 */
#pragma once

#include <stdint.h>

#include "base/buffer.h"
#include "base/problem.h"

struct scratch {
    int fd;
    uint64_t written;
    struct buffer unwritten; /* add to this */
};

#define SCRATCH_EMPTY ((struct scratch){.fd = -1})

uint64_t scratch_size(const struct scratch *scratch);
/* Whether scratch_flush() should come before more is added. */
bool scratch_is_full(const struct scratch *scratch);
void scratch_clear(struct scratch *scratch);

/* These three may block. A flush without a file fails with the errno that its opening left. */
bool scratch_flush(struct scratch *scratch, struct problem *problem);
/* Replaces `out` with up to `limit` bytes from `offset`, which is below the size. */
bool scratch_read(const struct scratch *scratch, uint64_t offset, size_t limit, struct buffer *out,
                  struct problem *problem);
void scratch_free(struct scratch *scratch);

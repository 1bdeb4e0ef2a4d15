/* A view into a file, for this folder alone. One read serves all the parts of a small message. */
#pragma once

#include <stdint.h>

#include "base/buffer.h"

struct window {
    int fd;
    int error; /* the errno of a read that failed */
    uint64_t offset;
    struct buffer bytes;
};

/* The bytes last until the next call. Returns NULL on error, or if the file ends before them. */
const char *window_at(struct window *window, uint64_t offset, size_t length);

/*
 * Walks the MIME structure of a message in the stored form, as a stream. It folds long lines, and
 * can make the content 7-bit (RFC 6152 section 3). A part's header goes out before its content is
 * seen, so that takes two walks: one draws up a plan, and any later one follows it. No I/O.
 */
#pragma once

#include <stdbool.h>

#include "base/buffer.h"

enum {
    MULTIPART_DEPTH_MAX = 50,
    PLAN_PARTS_MAX = 100000,
};

/* Start with {0}, which changes no part. */
struct shaper_plan {
    struct buffer treatments; /* a byte for each part */
    const char *obstacle;     /* why the content cannot be made 7-bit, or NULL */
};

struct shaper;

/* The plan must outlive the shaper. */
struct shaper *shaper_new(struct shaper_plan *plan, bool planning);
/* The pieces may end anywhere. Only whole lines are added to `out`. */
void shaper_add(struct shaper *shaper, const char *bytes, size_t length, struct buffer *out);
void shaper_end(struct shaper *shaper, struct buffer *out);
void shaper_free(struct shaper *shaper);

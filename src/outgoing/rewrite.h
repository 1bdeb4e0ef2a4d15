/* The `rewrite` setting. The first line that matches an address decides. */
#pragma once

#include "config/config.h"

/* The allocated replacement, or NULL if no line matches. <> never does. */
char *rewrite_address(const struct config *config, const char *address);

/* The From field of a header section, after rewriting. Start with {0}. */
struct author {
    char *domain;        /* of its first address; NULL if there is none, or it is malformed */
    struct buffer start; /* what replaces the first `replaced` bytes of the message */
    size_t replaced;     /* 0 if nothing changes */
};

/* Only the addresses change: display names, comments and folding stay as they are. */
void author_find(struct author *author, const struct config *config, const char *header,
                 size_t length);
void author_free(struct author *author);

/* Reads the spool file for a delivery, and never as root. */
#pragma once

#include "transport/local/delivery.h"
#include "transport/local/layout.h"

/* Reads all of the message first, so that a damaged or looping one is not even begun. */
bool content_examine(struct delivery *delivery, enum layout_style style);
/* Writes the message to `fd`, which is the file `path`. It syncs nothing. */
bool content_write(struct delivery *delivery, enum layout_style style, int fd, const char *path);

/* The message in pieces, for a process that is not root and has examined it. */
struct content {
    struct spool_reader reader;
    struct layout layout;
    char *address; /* for Delivered-To */
    struct buffer piece;
    bool finished; /* `piece` is the last one */
};

/* The first piece is then ready. */
void content_start(struct content *content, const struct delivery *delivery,
                   enum layout_style style);
/* Replaces the piece with the next, which may be empty. */
bool content_next(struct content *content, struct delivery *delivery);
void content_end(struct content *content);

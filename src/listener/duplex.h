/*
 * A buffered socket, plain or under TLS. Unlike a bufferevent, it writes without first asking the
 * loop for leave, and holds no buffers while idle. When something has happened it calls `notify`.
 * The owner then takes input, adds to `output`, and calls duplex_flush() and duplex_watch().
 */
#pragma once

#include <openssl/types.h>

#include "base/buffer.h"
#include "base/loop.h"
#include "listener/peer.h"

struct duplex {
    void (*notify)(struct duplex *stream); /* may close the stream */
    size_t input_max;                      /* reading pauses while so much is unread */
    struct buffer output;
    bool ended;          /* nothing more will arrive */
    const char *failure; /* why nothing can be sent either, or NULL */
    bool peeking;        /* input stays in the socket until duplex_skip() */
    SSL *tls;
    bool handshaking;

    int fd;
    struct buffer input;
    size_t taken;
    size_t peeked;
    bool wants_room;
    struct event *readable;
    struct event *writable;
};

/* Set `notify` and `input_max` first, and the rest to zero. Takes over a non-blocking socket. */
void duplex_open(struct duplex *stream, struct event_base *loop, int fd);
/* The same for a new connection to `path`, or else to `endpoint`. A failure ends the stream. */
void duplex_connect(struct duplex *stream, struct event_base *loop, const char *path,
                    const struct endpoint *endpoint);
/* Harmless for a stream that is all zero, or closed. */
void duplex_close(struct duplex *stream);

/* The input that has not been taken. It lasts until the next duplex_watch(). */
char *duplex_unread(const struct duplex *stream, size_t *length);
void duplex_take(struct duplex *stream, size_t length);
/* Takes a whole line, and puts a NUL in place of its LF or CRLF. Returns NULL if there is none. */
char *duplex_take_line(struct duplex *stream, size_t *length);
/* Removes from the socket what has been peeked at, except for its last `keep` bytes. */
void duplex_skip(struct duplex *stream, size_t keep);

/* Drops unread input, which is not protected (RFC 3207 section 4.2). Output waits for TLS. */
void duplex_accept_tls(struct duplex *stream, SSL_CTX *context);
/* Writes as much as the socket takes. */
void duplex_flush(struct duplex *stream);
void duplex_watch(struct duplex *stream);

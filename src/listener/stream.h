/*
 * A buffered socket, plain or under TLS. Unlike a bufferevent, it writes without first asking the
 * loop for leave, and holds no buffers while idle. When something has happened it calls `notify`.
 * The owner then takes input, adds to `output`, and calls stream_flush() and stream_watch().
 */
#pragma once

#include <openssl/types.h>

#include "base/buffer.h"
#include "base/loop.h"
#include "listener/peer.h"

struct stream {
    void (*notify)(struct stream *stream); /* may close the stream */
    size_t input_max;                      /* reading pauses while so much is unread */
    struct buffer output;
    bool ended;          /* nothing more will arrive */
    const char *failure; /* why nothing can be sent either, or NULL */
    bool peeking;        /* input stays in the socket until stream_skip() */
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
void stream_open(struct stream *stream, struct event_base *loop, int fd);
/* The same for a new connection to `path`, or else to `endpoint`. A failure ends the stream. */
void stream_connect(struct stream *stream, struct event_base *loop, const char *path,
                    const struct endpoint *endpoint);
/* Harmless for a stream that is all zero, or closed. */
void stream_close(struct stream *stream);

/* The input that has not been taken. It lasts until the next stream_watch(). */
char *stream_unread(const struct stream *stream, size_t *length);
void stream_take(struct stream *stream, size_t length);
/* Takes a whole line, and puts a NUL in place of its LF or CRLF. Returns NULL if there is none. */
char *stream_take_line(struct stream *stream, size_t *length);
/* Removes from the socket what has been peeked at, except for its last `keep` bytes. */
void stream_skip(struct stream *stream, size_t keep);

/* Drops unread input, which is not protected (RFC 3207 section 4.2). Output waits for TLS. */
void stream_accept_tls(struct stream *stream, SSL_CTX *context);
/* Writes as much as the socket takes. */
void stream_flush(struct stream *stream);
void stream_watch(struct stream *stream);

/*
 * An outgoing connection on an event loop, with or without TLS. It writes at once and is always
 * ready to read, so an exchange costs one write and one read, and the loop's own set never changes.
 */
#pragma once

#include <openssl/types.h>

#include "base/loop.h"
#include "net/hosts.h"

struct stream;

/* Callbacks come from the loop, and each may free the stream. */
struct stream_handler {
    /* It is connected, or has shaken hands, or has written all that was left. */
    void (*ready)(void *context);
    void (*received)(void *context, const char *bytes, size_t length);
    /* Nothing more happens. The problem is the bare cause: "Connection refused". */
    void (*failed)(void *context, const struct problem *problem);
};

struct stream *stream_connect(struct event_base *loop, const struct host *host,
                              const struct stream_handler *handler, void *context);
/* Takes over `ssl`, and shakes hands. No output may be left. */
void stream_start_tls(struct stream *stream, SSL *ssl);
/* NULL without TLS. */
const SSL *stream_tls(const struct stream *stream);

/* Add to this, and then flush. */
struct buffer *stream_output(struct stream *stream);
/* Returns true if all is written. If not, `ready` or `failed` follows. */
bool stream_flush(struct stream *stream);
/* Asks for `ready` once more can be written, after other streams have had their turn. */
void stream_yield(struct stream *stream);
void stream_free(struct stream *stream);

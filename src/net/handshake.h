/*
 * The steps of a TLS handshake, on threads: their arithmetic can take milliseconds, during which a
 * loop would serve nobody else. A step goes as far as its socket allows, and never waits for it.
 */
#pragma once

#include <openssl/types.h>

#include "base/workers.h"

struct handshake_result {
    int kind;           /* from SSL_get_error() */
    int error;          /* the errno behind a failure, or 0 */
    const char *reason; /* OpenSSL's for a failure, or NULL */
};

typedef void handshake_callback(void *context, const struct handshake_result *result);

/* A thread has `tls` and its socket to itself until `done` is called, which ends the step. */
struct handshake_step *handshake_step_start(struct workers *workers, SSL *tls,
                                            handshake_callback *done, void *context);
/* `done` is not called. Once the thread has ended, the step frees `tls` and closes its socket. */
void handshake_step_abandon(struct handshake_step *step);

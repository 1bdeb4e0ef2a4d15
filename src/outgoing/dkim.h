/* DKIM signatures (RFC 6376) with relaxed/relaxed canonicalization, as a stream. No I/O. */
#pragma once

#include "outgoing/keys.h"

enum {
    DKIM_HEADER_MAX = 2 << 20 /* a message with a larger header gets no signature */
};

struct dkim;

/* Returns NULL if no key signs for an author at that domain. The keys must outlive it. */
struct dkim *dkim_new(const struct outgoing_keys *keys, const char *author_domain);
/* Takes the message as it is sent, before dot-stuffing. It keeps the header, and hashes the body.
 */
void dkim_add(struct dkim *dkim, const char *bytes, size_t length);
/* Adds a DKIM-Signature field for each key. */
bool dkim_sign(struct dkim *dkim, time_t now, struct buffer *out, struct problem *problem);
void dkim_free(struct dkim *dkim);

/* DKIM keys (RFC 6376, RFC 8301, RFC 8463): making, loading and publishing them. */
#pragma once

#include <openssl/types.h>

#include "outgoing/outgoing.h"

struct dkim_key {
    const struct dkim_setting *setting;
    EVP_PKEY *secret;
};

struct outgoing_keys {
    struct dkim_key *items;
    size_t count;
};

bool dkim_key_is_ed25519(const struct dkim_key *key);
/* Whether it signs for an author at `domain`, which is in ASCII: its own domain, or one below. */
bool dkim_key_covers(const struct dkim_key *key, const char *domain);
/* Makes a key. Adds it to `pem`, and the text of its TXT record to `record`. */
bool dkim_key_make(bool ed25519, struct buffer *pem, struct buffer *record,
                   struct problem *problem);
/* Describes OpenSSL's latest error. Returns false. */
bool dkim_failed(struct problem *problem, const char *what);

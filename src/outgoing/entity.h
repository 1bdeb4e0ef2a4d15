/* What the header of a message or body part says of its content (RFC 2045, RFC 2046). */
#pragma once

#include <stdbool.h>

enum {
    BOUNDARY_LENGTH_MAX = 200 /* RFC 2046 allows 70, and some programs write more */
};

enum entity_kind {
    ENTITY_TEXT,
    ENTITY_DATA,
    ENTITY_MULTIPART,
    ENTITY_MESSAGE,
    ENTITY_OPAQUE, /* it can be neither looked into nor encoded */
};

enum encoding {
    ENCODING_7BIT,
    ENCODING_8BIT, /* or binary */
    ENCODING_QUOTED,
    ENCODING_BASE64,
    ENCODING_UNKNOWN,
};

struct entity {
    enum entity_kind kind;
    enum encoding encoding;
    bool digest;                            /* its parts are messages unless they say otherwise */
    bool sealed;                            /* a signature covers its parts byte for byte */
    char boundary[BOUNDARY_LENGTH_MAX + 1]; /* of ENTITY_MULTIPART */
};

/* Takes the unfolded values of Content-Type and Content-Transfer-Encoding, or "" if absent. */
struct entity entity_describe(const char *type, const char *encoding, bool in_digest);

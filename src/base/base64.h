/* Base64 (RFC 4648), by OpenSSL. */
#pragma once

#include <stdbool.h>

#include "base/buffer.h"

/* Adds one unbroken line. */
void base64_encode(struct buffer *out, const void *bytes, size_t length);
/* Takes padded text without white space. */
bool base64_decode(struct buffer *out, const char *text);

#include "base/base64.h"

#include <assert.h>
#include <limits.h>
#include <openssl/evp.h>
#include <string.h>

void base64_encode(struct buffer *out, const void *bytes, size_t length)
{
    assert(length < INT_MAX / 2);
    unsigned char *room = (unsigned char *)buffer_reserve(out, (length + 2) / 3 * 4);

    buffer_set_length(out, out->length + (size_t)EVP_EncodeBlock(room, bytes, (int)length));
}

bool base64_decode(struct buffer *out, const char *text)
{
    size_t length = strlen(text);
    size_t padding = length - strcspn(text, "= \t\r\n");

    if (length % 4 != 0 || length > INT_MAX || padding > 2 ||
        strspn(text + length - padding, "=") != padding)
        return false;
    unsigned char *room = (unsigned char *)buffer_reserve(out, length);
    int decoded = EVP_DecodeBlock(room, (const unsigned char *)text, (int)length);
    /* OpenSSL counts the padding as bytes. */
    buffer_set_length(out, out->length + (decoded < 0 ? 0 : (size_t)decoded - padding));
    return decoded >= 0;
}

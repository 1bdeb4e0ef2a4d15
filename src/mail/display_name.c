#include "mail/display_name.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "mail/address.h"

enum {
    ENCODED_WORD_LENGTH = 64 /* leaves room for a field's name on the line */
};

/* RFC 2047: a word has at most 75 characters, and holds only whole ones of the text. */
static void add_encoded_words(struct buffer *out, const char *text)
{
    const size_t longest_character = 4 * strlen("=00");

    while (*text) {
        size_t full = out->length + ENCODED_WORD_LENGTH - longest_character;

        buffer_add_text(out, "=?UTF-8?Q?");
        do {
            unsigned char byte = (unsigned char)*text;

            buffer_format(out, isalnum(byte) ? "%c" : "=%02X", byte);
        } while (*++text && (out->length < full || (*text & 0xC0) == 0x80));
        buffer_add_text(out, *text ? "?=\r\n " : "?=");
    }
}

void display_name_add(struct buffer *out, const char *name, const char *address)
{
    if (!name || !*name) {
        buffer_add_text(out, address);
        return;
    }
    char *clean = text_blank_controls(mem_strdup(name));

    if (!text_is_ascii(clean))
        add_encoded_words(out, clean);
    else
        address_add_words(out, clean, ' ');
    buffer_format(out, " <%s>", address);
    free(clean);
}

#include "smtp/xtext.h"

#include <ctype.h>
#include <stdlib.h>

static bool stands_for_itself(unsigned char byte)
{
    return byte > ' ' && byte != 0x7F && byte != '+' && byte != '=';
}

void xtext_encode(struct buffer *out, const char *text)
{
    for (; *text; text++) {
        if (stands_for_itself((unsigned char)*text))
            buffer_add_char(out, *text);
        else
            buffer_format(out, "+%02X", (unsigned char)*text);
    }
}

bool xtext_decode(struct buffer *out, const char *xtext)
{
    for (const char *at = xtext; *at; at++) {
        if (stands_for_itself((unsigned char)*at)) {
            buffer_add_char(out, *at);
            continue;
        }
        if (*at != '+' || !isxdigit((unsigned char)at[1]) || !isxdigit((unsigned char)at[2]))
            return false;
        const char digits[] = {at[1], at[2], '\0'};
        int byte = (int)strtol(digits, NULL, 16);

        if (iscntrl(byte))
            return false;
        buffer_add_char(out, (char)byte);
        at += 2;
    }
    return true;
}

bool xtext_is_valid(const char *xtext)
{
    struct buffer decoded = {0};
    bool valid = xtext_decode(&decoded, xtext);

    buffer_free(&decoded);
    return valid;
}

#include "base/text.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

bool text_equal(const char *left, const char *right)
{
    return strcmp(left, right) == 0;
}

bool text_equal_nocase(const char *left, const char *right)
{
    return strcasecmp(left, right) == 0;
}

const char *text_after(const char *text, const char *prefix)
{
    size_t length = strlen(prefix);

    return strncasecmp(text, prefix, length) == 0 ? text + length : NULL;
}

bool text_ends_nocase(const char *text, const char *suffix)
{
    size_t length = strlen(text);
    size_t suffix_length = strlen(suffix);

    return length >= suffix_length && text_equal_nocase(text + length - suffix_length, suffix);
}

bool text_is_ascii(const char *text)
{
    for (; *text; text++)
        if ((unsigned char)*text >= 0x80)
            return false;
    return true;
}

bool text_needs_utf8(const char *text)
{
    const size_t length = strlen(text);

    for (size_t at = 0, step; at < length; at += step)
        if ((step = text_utf8_length(text + at, length - at)) == 0)
            return false;
    return !text_is_ascii(text);
}

char *text_lower(char *text)
{
    for (char *at = text; *at; at++)
        *at = (char)tolower((unsigned char)*at);
    return text;
}

char *text_trim(char *text)
{
    while (isspace((unsigned char)*text))
        text++;
    char *end = text + strlen(text);
    while (end > text && isspace((unsigned char)end[-1]))
        *--end = '\0';
    return text;
}

char *text_blank_controls(char *text)
{
    for (char *at = text; *at; at++)
        if (iscntrl((unsigned char)*at))
            *at = ' ';
    return text;
}

size_t text_unquoted_span(const char *text, const char *stops)
{
    const char *at = text;

    for (bool quoted = false; *at && (quoted || !strchr(stops, *at)); at++) {
        if (quoted && *at == '\\' && at[1])
            at++;
        else if (*at == '"')
            quoted = !quoted;
    }
    return (size_t)(at - text);
}

bool text_number(const char *text, uint64_t max, uint64_t *value)
{
    uint64_t number = 0;

    do {
        if (!isdigit((unsigned char)*text) || __builtin_mul_overflow(number, 10, &number) ||
            __builtin_add_overflow(number, *text - '0', &number) || number > max)
            return false;
    } while (*++text);
    *value = number;
    return true;
}

size_t text_utf8_length(const char *bytes, size_t available)
{
    static const uint32_t least[] = {0, 0, 0x80, 0x800, 0x10000};
    const unsigned char *at = (const unsigned char *)bytes;

    if (available == 0)
        return 0;
    if (at[0] < 0x80)
        return 1;
    size_t length = at[0] >= 0xF0 ? 4 : at[0] >= 0xE0 ? 3 : 2;
    if (at[0] < 0xC0 || at[0] > 0xF4 || length > available)
        return 0;
    uint32_t code = at[0] & (0x7FU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((at[i] & 0xC0) != 0x80)
            return 0;
        code = code << 6 | (at[i] & 0x3FU);
    }
    bool surrogate = code >= 0xD800 && code <= 0xDFFF;
    return code < least[length] || code > 0x10FFFF || surrogate ? 0 : length;
}

/* C0 and C1 controls, and the characters that break a line or reverse its direction. */
static bool is_control(const unsigned char *at, size_t length)
{
    if (length == 1)
        return at[0] < ' ' || at[0] == 0x7F;
    if (length == 2)
        return at[0] == 0xC2 && at[1] < 0xA0;
    return at[0] == 0xE2 && ((at[1] == 0x80 && at[2] >= 0xA8 && at[2] <= 0xAE) ||
                             (at[1] == 0x81 && at[2] >= 0xA6 && at[2] <= 0xA9));
}

void text_add_printable(struct buffer *out, const char *text)
{
    const char *end = text + strlen(text);
    const char *clean = text;

    while (text < end) {
        if (*text >= ' ' && *text <= '~') {
            text++;
            continue;
        }
        size_t length = text_utf8_length(text, (size_t)(end - text));
        if (length > 0 && !is_control((const unsigned char *)text, length)) {
            text += length;
            continue;
        }
        buffer_add(out, clean, (size_t)(text - clean));
        if (*text == '\n' || *text == '\t')
            buffer_add_char(out, ' ');
        else
            buffer_format(out, "\\x%02x", (unsigned char)*text);
        clean = ++text;
    }
    buffer_add(out, clean, (size_t)(end - clean));
}

char *strings_adopt(struct strings *list, char *text)
{
    list->items = mem_grow(list->items, list->count, sizeof *list->items);
    return list->items[list->count++] = text;
}

void strings_add(struct strings *list, const char *text)
{
    strings_adopt(list, mem_strdup(text));
}

void strings_split(struct strings *list, const char *text, const char *separators)
{
    while (*(text += strspn(text, separators))) {
        size_t length = strcspn(text, separators);

        strings_adopt(list, mem_strndup(text, length));
        text += length;
    }
}

void strings_free(struct strings *list)
{
    for (size_t i = 0; i < list->count; i++)
        free(list->items[i]);
    free(list->items);
    *list = (struct strings){0};
}

#include "outgoing/line.h"

#include <string.h>

#include "base/text.h"
#include "mail/header.h"

bool line_find(struct line *line, const char *bytes, size_t available, bool first)
{
    size_t window = (first ? LINE_LENGTH_MAX : PIECE_LENGTH_MAX) + 2;
    const char *newline = memchr(bytes, '\n', available < window ? available : window);

    *line = (struct line){bytes, PIECE_LENGTH_MAX, first, .last = newline != NULL};
    if (newline) {
        line->end_length = newline > bytes && newline[-1] == '\r' ? 2 : 1;
        line->length = (size_t)(newline + 1 - bytes) - line->end_length;
    }
    return newline || available >= window;
}

/* Moves the cut to the start of the UTF-8 character that it would split. */
static void keep_character(struct line *line)
{
    const unsigned char *bytes = (const unsigned char *)line->bytes;
    size_t start = line->length;

    while (line->length - start < 3 && (bytes[start] & 0xC0) == 0x80)
        start--;
    if (bytes[start] >= 0xC0)
        line->length = start;
}

/* The start of the last run of blanks with a word on both sides, at `floor` or later; or 0. */
static size_t last_gap(const struct line *line, size_t floor)
{
    size_t at = line->length;

    while (at >= floor && text_is_blank(line->bytes[at]))
        at--;
    for (; at >= floor; at--)
        if (text_is_blank(line->bytes[at]) && !text_is_blank(line->bytes[at - 1]))
            return at;
    return 0;
}

/* A fold at white space changes nothing (RFC 5322 section 2.2.3), and one after a comma little. */
void line_cut_header(struct line *line)
{
    struct header_field field;
    const char *at = line->bytes;
    bool named = line->first && header_next(&at, at + line->length, &field);
    size_t gap = last_gap(line, named ? (size_t)(field.value - line->bytes) : 1);
    size_t floor = named ? field.name_length : 0;
    const char *comma = memrchr(line->bytes + floor, ',', line->length - floor);

    if (gap > 0)
        line->length = gap;
    else if (comma)
        line->length = (size_t)(comma + 1 - line->bytes);
    else
        keep_character(line);
}

void line_cut_body(struct line *line, enum encoding encoding)
{
    const char *end = line->bytes + line->length;
    const char *space = memrchr(line->bytes, ' ', line->length);

    if (encoding == ENCODING_BASE64)
        line->length -= line->length % 4;
    else if (encoding == ENCODING_QUOTED && (end[-1] == '=' || end[-2] == '='))
        line->length -= end[-1] == '=' ? 1 : 2;
    else if (space)
        line->length = (size_t)(space + 1 - line->bytes);
    else
        keep_character(line);
}

void line_add_header(const struct line *line, struct buffer *out)
{
    if (!line->first && !text_is_blank(line->bytes[0]))
        buffer_add_char(out, ' ');
    buffer_add(out, line->bytes, line->length);
    buffer_add(out, "\r\n", 2);
}

void line_add_body(const struct line *line, enum encoding encoding, bool in_multipart,
                   struct buffer *out)
{
    bool quoted = encoding == ENCODING_QUOTED;
    bool folded = !line->first || !line->last;
    size_t skipped = 0;

    /* A fold must not make a boundary, and with it a part that no filter has seen. */
    if (folded && in_multipart && line->length > 2 && memcmp(line->bytes, "--", 2) == 0) {
        buffer_add_text(out, quoted ? "=2D" : " ");
        skipped = quoted;
    }
    buffer_add(out, line->bytes + skipped, line->length - skipped);
    buffer_add_text(out, quoted && !line->last ? "=\r\n" : "\r\n");
}

/* Makes text from remote servers, commands and envelopes harmless in a report. */
#include <string.h>

#include "report/parts.h"

static void add_escaped(struct buffer *out, const char *line, bool ascii)
{
    struct buffer printable = {0};

    text_add_printable(&printable, line);
    for (const char *at = buffer_text(&printable); *at; at++) {
        if (ascii && (unsigned char)*at >= 0x80)
            buffer_format(out, "\\x%02x", (unsigned char)*at);
        else
            buffer_add_char(out, *at);
    }
    buffer_free(&printable);
}

/* How much of valid UTF-8 goes on one line. A long word stays whole for as long as it may. */
static size_t line_length(const char *text, size_t width)
{
    if (strnlen(text, width + 1) <= width)
        return strlen(text);
    const char *space = memrchr(text, ' ', width + 1);
    if (space)
        return (size_t)(space - text);
    size_t length = width;
    while (length < QUOTE_WIDTH_MAX && text[length] && text[length] != ' ')
        length++;
    while ((text[length] & 0xC0) == 0x80)
        length--;
    return length;
}

void quote_add(struct buffer *out, const char *lead, const char *text, struct quote_style style)
{
    struct strings lines = {0};
    struct buffer clean = {0};
    bool started = false;

    buffer_add_text(out, lead);
    strings_split(&lines, text, "\r\n");
    for (size_t i = 0; i < lines.count; i++) {
        buffer_clear(&clean);
        add_escaped(&clean, text_trim(lines.items[i]), style.ascii);
        for (const char *at = buffer_text(&clean); *(at += strspn(at, " "));) {
            size_t length = line_length(at, style.width);

            if (started)
                buffer_format(out, "\r\n%s", style.indent);
            buffer_add(out, at, length);
            at += length;
            started = true;
        }
    }
    buffer_add_text(out, "\r\n");
    buffer_free(&clean);
    strings_free(&lines);
}

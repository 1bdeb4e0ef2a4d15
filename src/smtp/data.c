#include "smtp/data.h"

#include <string.h>

enum {
    SEARCH_MAX = 256 /* keeps the search for one line end linear amid many of the other kind */
};

static void end_line(struct data_decoder *decoder, char bare_end, struct buffer *out)
{
    buffer_add(out, "\r\n", 2);
    decoder->state = DATA_LINE_START;
    decoder->bare_end = bare_end;
}

static size_t copy_line(struct data_decoder *decoder, const char *bytes, size_t length,
                        struct buffer *out)
{
    size_t span = length < SEARCH_MAX ? length : SEARCH_MAX;
    const char *lf = memchr(bytes, '\n', span);
    const char *cr = memchr(bytes, '\r', lf ? (size_t)(lf - bytes) : span);
    const char *stop = cr ? cr : lf;

    if (!stop) {
        buffer_add(out, bytes, span);
        return span;
    }
    buffer_add(out, bytes, (size_t)(stop - bytes));
    if (cr)
        decoder->state = DATA_AFTER_CR;
    else
        end_line(decoder, decoder->framing == DATA_LOCAL ? '\0' : '\n', out);
    return (size_t)(stop - bytes) + 1;
}

static size_t after_dot(struct data_decoder *decoder, char next, struct buffer *out)
{
    if (next == '\r' && !decoder->bare_end) {
        decoder->state = DATA_AFTER_DOT_CR;
        return 1;
    }
    if (next == '\n' && decoder->framing == DATA_LOCAL) {
        decoder->state = DATA_ENDED;
        return 1;
    }
    /* A dot that is alone on its line was not put there by dot-stuffing. */
    if (next == '\r' || next == '\n')
        buffer_add_char(out, '.');
    decoder->state = DATA_IN_LINE;
    return 0;
}

/* Uses some bytes, or changes the state, or both. */
static size_t step(struct data_decoder *decoder, const char *bytes, size_t length,
                   struct buffer *out)
{
    bool lf = *bytes == '\n';

    switch (decoder->state) {
    case DATA_LINE_START:
        /* Clients that end lines with LF stuff the dots after it. None does so after a CR. */
        if (*bytes == '.' && decoder->framing != DATA_COUNTED && decoder->bare_end != '\r') {
            decoder->state = DATA_AFTER_DOT;
            return 1;
        }
        decoder->state = DATA_IN_LINE;
        return copy_line(decoder, bytes, length, out);
    case DATA_IN_LINE:
        return copy_line(decoder, bytes, length, out);
    case DATA_AFTER_CR:
        end_line(decoder, lf ? '\0' : '\r', out);
        return lf;
    case DATA_AFTER_DOT:
        return after_dot(decoder, *bytes, out);
    case DATA_AFTER_DOT_CR:
        if (!lf)
            buffer_add_char(out, '.');
        decoder->state = lf ? DATA_ENDED : DATA_AFTER_CR;
        return lf;
    case DATA_ENDED:
        break;
    }
    return 0;
}

size_t data_decode(struct data_decoder *decoder, const char *bytes, size_t length,
                   struct buffer *out)
{
    size_t used = 0;

    while (used < length && decoder->state != DATA_ENDED)
        used += step(decoder, bytes + used, length - used, out);
    return used;
}

void data_finish(struct data_decoder *decoder, struct buffer *out)
{
    if (decoder->state == DATA_IN_LINE || decoder->state == DATA_AFTER_CR)
        end_line(decoder, '\0', out);
    decoder->state = DATA_ENDED;
}

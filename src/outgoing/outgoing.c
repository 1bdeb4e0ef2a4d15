#include "outgoing/outgoing.h"

#include <stdlib.h>
#include <string.h>

#include "mail/address.h"

struct outgoing_keys {
    size_t count;
};

struct outgoing {
    const struct spool_file *file;
    struct outgoing_server server;
    struct spool_reader reader;
    struct buffer piece;
    bool mid_line;
    bool at_end;
};

struct outgoing_keys *outgoing_keys_load(const struct config *config, const int *fds,
                                         struct problem *problem)
{
    return mem_alloc(sizeof(struct outgoing_keys));
}

void outgoing_keys_free(struct outgoing_keys *keys)
{
    free(keys);
}

char *outgoing_sender(const struct config *config, const struct envelope *envelope,
                      const char *sender)
{
    return address_qualify(sender, config->origin);
}

struct outgoing *outgoing_new(const struct config *config, const struct outgoing_keys *keys,
                              const struct spool_file *file, struct outgoing_server server)
{
    struct outgoing *outgoing = mem_alloc(sizeof *outgoing);

    *outgoing = (struct outgoing){.file = file, .server = server};
    spool_reader_start(&outgoing->reader, file);
    return outgoing;
}

bool outgoing_is_slow(const struct outgoing *outgoing)
{
    return false;
}

enum outgoing_status outgoing_prepare(struct outgoing *outgoing, struct problem *problem)
{
    if (outgoing->server.eight_bit || !(outgoing->file->facts.traits & TRAIT_EIGHT_BIT_BODY))
        return OUTGOING_OK;
    problem_set(problem, "the server takes no 8-bit mail");
    return OUTGOING_UNFIT;
}

uint64_t outgoing_size(const struct outgoing *outgoing)
{
    return outgoing->file->facts.size;
}

bool outgoing_is_eight_bit(const struct outgoing *outgoing)
{
    return outgoing->server.eight_bit &&
           outgoing->file->facts.traits & (TRAIT_EIGHT_BIT_HEADER | TRAIT_EIGHT_BIT_BODY);
}

/* RFC 5321 section 4.5.2. */
static void add_stuffed(struct outgoing *outgoing, const struct buffer *text, struct buffer *out)
{
    const char *at = buffer_text(text);

    for (const char *end = at + text->length; at < end;) {
        const char *newline = memchr(at, '\n', (size_t)(end - at));
        const char *next = newline ? newline + 1 : end;

        if (!outgoing->mid_line && *at == '.')
            buffer_add_char(out, '.');
        buffer_add(out, at, (size_t)(next - at));
        outgoing->mid_line = !newline;
        at = next;
    }
}

enum outgoing_status outgoing_next(struct outgoing *outgoing, struct buffer *out,
                                   struct problem *problem)
{
    bool stuffs = outgoing->file->facts.traits & TRAIT_LEADING_DOT;

    buffer_clear(&outgoing->piece);
    enum spool_status status =
        spool_reader_next(&outgoing->reader, stuffs ? &outgoing->piece : out, problem);
    if (status != SPOOL_OK)
        return status == SPOOL_DAMAGED ? OUTGOING_DAMAGED : OUTGOING_ERROR;
    add_stuffed(outgoing, &outgoing->piece, out);
    outgoing->at_end = spool_reader_at_end(&outgoing->reader);
    if (outgoing->at_end)
        buffer_add_text(out, ".\r\n");
    return OUTGOING_OK;
}

bool outgoing_at_end(const struct outgoing *outgoing)
{
    return outgoing->at_end;
}

void outgoing_free(struct outgoing *outgoing)
{
    if (!outgoing)
        return;
    spool_reader_end(&outgoing->reader);
    buffer_free(&outgoing->piece);
    free(outgoing);
}

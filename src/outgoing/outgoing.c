/*
 * Chooses the steps that a message needs, and drives them. A message that is changed is read up
 * to three times: to plan its conversion, to measure and sign the result, and to send it.
 */
#include "outgoing/outgoing.h"

#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "mail/address.h"
#include "outgoing/dkim.h"
#include "outgoing/mime.h"
#include "outgoing/rewrite.h"
#include "route/sender.h"

enum {
    EIGHT_BIT = TRAIT_EIGHT_BIT_HEADER | TRAIT_EIGHT_BIT_BODY
};

#define NO_AUTHOR "its header is neither rewritten nor signed"

/* One reading of the message. */
struct pass {
    struct spool_reader reader;
    struct mime *mime; /* NULL if the content is only copied */
    struct buffer piece;
};

struct outgoing {
    const struct config *config;
    const struct outgoing_keys *keys;
    const struct spool_file *file;
    struct outgoing_server server;

    struct author author;
    struct mime_plan plan;
    struct buffer signatures; /* until they are sent */
    uint64_t size;

    struct pass pass;
    struct buffer unstuffed;
    bool mid_line;
    bool at_end;
};

/* Mail that only passes through must not go out under our names and keys. */
static bool is_ours(const struct envelope *envelope)
{
    return envelope->origin != ORIGIN_STRANGER;
}

char *outgoing_sender(const struct config *config, const struct envelope *envelope,
                      const char *sender)
{
    char *rewritten = is_ours(envelope) ? sender_rewrite(config, sender) : NULL;

    return rewritten ? rewritten : address_qualify(sender, config->origin);
}

char *outgoing_sender_for(const struct config *config, const struct outgoing_keys *keys,
                          const struct envelope *envelope, unsigned traits, size_t index,
                          time_t now)
{
    const char *given = envelope_sender(envelope, index);
    char *sender = outgoing_sender(config, envelope, given);

    if (!srs_applies(config, envelope, traits, index) || !text_equal(sender, given))
        return sender;
    free(sender);
    if (!keys->srs)
        return NULL;
    /* Greylisting needs the same sender in each try, so the date moves on only once a week. */
    time_t date = now < envelope->arrived ? now : now - (now - envelope->arrived) % WEEK;

    sender = srs_forward(keys->srs, given, srs_domain(config), date);
    return sender ? sender : mem_strdup(given);
}

static bool has_trait(const struct outgoing *outgoing, unsigned traits)
{
    return outgoing->file->facts.traits & traits;
}

static bool has_keys(const struct outgoing *outgoing)
{
    return outgoing->keys && outgoing->keys->count > 0;
}

static bool needs_author(const struct outgoing *outgoing)
{
    return (outgoing->config->rewrite.count > 0 || has_keys(outgoing)) && !outgoing->server.final &&
           is_ours(&outgoing->file->envelope);
}

/* The MIME parser may take part of a malformed header for body, so both traits count. */
static bool needs_conversion(const struct outgoing *outgoing)
{
    return has_trait(outgoing, EIGHT_BIT) && !outgoing->server.eight_bit;
}

static void pass_start(struct pass *pass, const struct spool_file *file, struct mime *mime)
{
    *pass = (struct pass){.mime = mime};
    spool_reader_start(&pass->reader, file);
}

static void pass_end(struct pass *pass)
{
    spool_reader_end(&pass->reader);
    mime_free(pass->mime);
    buffer_free(&pass->piece);
}

static enum outgoing_status read_piece(struct pass *pass, struct buffer *out,
                                       struct problem *problem)
{
    enum spool_status status = spool_reader_next(&pass->reader, out, problem);

    if (status == SPOOL_OK)
        return OUTGOING_OK;
    return status == SPOOL_DAMAGED ? OUTGOING_DAMAGED : OUTGOING_ERROR;
}

/* How much of a piece that starts at `position` in the message comes before `offset`. */
static size_t bytes_before(uint64_t offset, uint64_t position, const struct buffer *piece)
{
    if (offset <= position)
        return 0;
    return offset - position < piece->length ? offset - position : piece->length;
}

/* Adds what becomes of the next piece of the stored content. */
static enum outgoing_status pass_next(struct pass *pass, const struct author *author,
                                      struct buffer *out, struct problem *problem)
{
    struct buffer *piece = &pass->piece;
    uint64_t position = pass->reader.position;

    if (!pass->mime)
        return read_piece(pass, out, problem);
    buffer_clear(piece);
    enum outgoing_status status = read_piece(pass, piece, problem);
    if (status != OUTGOING_OK)
        return status;
    size_t before = bytes_before(author->start, position, piece);
    size_t skipped = bytes_before(author->end, position, piece);
    mime_add(pass->mime, buffer_text(piece), before, out);
    if (position <= author->start && before < piece->length)
        mime_add(pass->mime, buffer_text(&author->text), author->text.length, out);
    mime_add(pass->mime, buffer_text(piece) + skipped, piece->length - skipped, out);
    if (spool_reader_at_end(&pass->reader))
        mime_end(pass->mime, out);
    return OUTGOING_OK;
}

struct outgoing *outgoing_new(const struct config *config, const struct outgoing_keys *keys,
                              const struct spool_file *file, struct outgoing_server server)
{
    struct outgoing *outgoing = mem_alloc(sizeof *outgoing);

    *outgoing = (struct outgoing){config, keys, file, server, .size = file->facts.size};
    pass_start(&outgoing->pass, file, NULL);
    return outgoing;
}

bool outgoing_is_slow(const struct outgoing *outgoing)
{
    return has_trait(outgoing, TRAIT_LONG_LINE) || needs_conversion(outgoing) ||
           needs_author(outgoing);
}

static void warn(const struct outgoing *outgoing, const char *what, const char *why)
{
    log_warning("%s: %s: %s", queue_id_text(outgoing->file->id).text, what, why);
}

static void take_author(struct outgoing *outgoing, const struct header_reader *reader,
                        const struct header_field *field)
{
    struct problem problem;

    if (reader->size > FIELD_SIZE_MAX)
        warn(outgoing, NO_AUTHOR, "its From field is too large");
    else if (!author_read(&outgoing->author, outgoing->config, field, reader->offset, &problem))
        warn(outgoing, NO_AUTHOR, problem.text);
}

static enum outgoing_status find_author(struct outgoing *outgoing, struct problem *problem)
{
    uint64_t size = outgoing->file->facts.header_size;
    enum outgoing_status status = OUTGOING_OK;
    struct header_reader reader = {0};
    struct header_field field;
    struct pass pass;
    size_t count = 0;

    pass_start(&pass, outgoing->file, NULL);
    for (uint64_t position; (position = pass.reader.position) < size; buffer_clear(&pass.piece)) {
        if ((status = read_piece(&pass, &pass.piece, problem)) != OUTGOING_OK)
            break;
        buffer_set_length(&pass.piece, bytes_before(size, position, &pass.piece));
        buffer_add_text(&pass.piece, pass.reader.position >= size ? "\r\n" : "");
        for (const char *at = pass.piece.data, *end = at + pass.piece.length;
             header_read(&reader, &at, end, &field);)
            if (header_is(&field, "From") && count++ == 0)
                take_author(outgoing, &reader, &field);
    }
    if (status == OUTGOING_OK && count == 0)
        warn(outgoing, NO_AUTHOR, "it has no From field");
    else if (count > 1)
        warn(outgoing, "only its first From field counts", "it has several");
    buffer_free(&reader.text);
    pass_end(&pass);
    return status;
}

/* Reads the whole message without sending it. `dkim` may be NULL. */
static enum outgoing_status dry_run(struct outgoing *outgoing, bool planning, struct dkim *dkim,
                                    struct problem *problem)
{
    enum outgoing_status status = OUTGOING_OK;
    struct buffer result = {0};
    struct pass pass;

    pass_start(&pass, outgoing->file, mime_new(&outgoing->plan, planning));
    outgoing->size = 0;
    while (status == OUTGOING_OK && !spool_reader_at_end(&pass.reader)) {
        buffer_clear(&result);
        status = pass_next(&pass, &outgoing->author, &result, problem);
        outgoing->size += result.length;
        if (dkim)
            dkim_add(dkim, result.data, result.length);
    }
    pass_end(&pass);
    buffer_free(&result);
    return status;
}

static enum outgoing_status plan_conversion(struct outgoing *outgoing, struct problem *problem)
{
    enum origin origin = outgoing->file->envelope.origin;
    struct mime_plan *plan = &outgoing->plan;
    enum outgoing_status status = dry_run(outgoing, true, NULL, problem);

    /* A report must travel even where the message that it returns could not. */
    if (status == OUTGOING_OK && (plan->unconvertible || plan->has_raw_header) &&
        (origin == ORIGIN_REPORT || origin == ORIGIN_POSTMASTER)) {
        buffer_free(&plan->treatments);
        *plan = (struct mime_plan){.encodes_messages = true};
        status = dry_run(outgoing, true, NULL, problem);
    }
    /* Nearly every server takes 8-bit bytes unannounced, and one that does not will say so. */
    if (status == OUTGOING_OK && plan->unconvertible) {
        buffer_free(&plan->treatments);
        warn(outgoing, "sent in 8 bits to a server without 8BITMIME", "conversion would harm it");
    }
    return status;
}

static enum outgoing_status measure_and_sign(struct outgoing *outgoing, struct problem *problem)
{
    const char *domain = outgoing->author.domain;
    struct dkim *dkim = domain && has_keys(outgoing) ? dkim_new(outgoing->keys, domain) : NULL;

    if (!dkim && !outgoing->author.end && !needs_conversion(outgoing) &&
        !has_trait(outgoing, TRAIT_LONG_LINE))
        return OUTGOING_OK;
    enum outgoing_status status = dry_run(outgoing, false, dkim, problem);
    if (status == OUTGOING_OK && dkim &&
        !dkim_sign(dkim, clock_now(), &outgoing->signatures, problem))
        status = OUTGOING_ERROR;
    if (status == OUTGOING_OK && dkim && dkim_omitted(dkim))
        log_warning("%s: %s: its %s field is too large", queue_id_text(outgoing->file->id).text,
                    outgoing->signatures.length ? "signed in part" : "not signed",
                    dkim_omitted(dkim));
    dkim_free(dkim);
    outgoing->size += outgoing->signatures.length;
    outgoing->pass.mime = mime_new(&outgoing->plan, false);
    return status;
}

enum outgoing_status outgoing_prepare(struct outgoing *outgoing, struct problem *problem)
{
    enum outgoing_status status = OUTGOING_OK;

    /*
     * RFC 6531 section 3.2. Raw bytes in a header that never claimed to be UTF-8 just pass, and so
     * does all that goes no further than a mailbox.
     */
    if (outgoing->file->envelope.smtputf8 && !outgoing->server.smtputf8 &&
        !outgoing->server.final && has_trait(outgoing, TRAIT_EIGHT_BIT_HEADER)) {
        problem_set(problem, "the message has UTF-8 headers, and the server lacks SMTPUTF8");
        return OUTGOING_UNFIT;
    }
    if (needs_author(outgoing))
        status = find_author(outgoing, problem);
    if (status == OUTGOING_OK && needs_conversion(outgoing))
        status = plan_conversion(outgoing, problem);
    return status == OUTGOING_OK ? measure_and_sign(outgoing, problem) : status;
}

uint64_t outgoing_size(const struct outgoing *outgoing)
{
    return outgoing->size;
}

bool outgoing_is_eight_bit(const struct outgoing *outgoing)
{
    return outgoing->server.eight_bit && has_trait(outgoing, EIGHT_BIT);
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
    struct pass *pass = &outgoing->pass;
    struct buffer *unstuffed = &outgoing->unstuffed;
    bool stuffs = pass->mime || has_trait(outgoing, TRAIT_LEADING_DOT);

    buffer_add(out, outgoing->signatures.data, outgoing->signatures.length);
    buffer_free(&outgoing->signatures);
    buffer_clear(unstuffed);
    enum outgoing_status status =
        pass_next(pass, &outgoing->author, stuffs ? unstuffed : out, problem);
    if (status != OUTGOING_OK)
        return status;
    add_stuffed(outgoing, unstuffed, out);
    outgoing->at_end = spool_reader_at_end(&pass->reader);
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
    pass_end(&outgoing->pass);
    author_free(&outgoing->author);
    buffer_free(&outgoing->plan.treatments);
    buffer_free(&outgoing->signatures);
    buffer_free(&outgoing->unstuffed);
    free(outgoing);
}

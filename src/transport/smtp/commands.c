#include "transport/smtp/commands.h"

#include <stdlib.h>
#include <string.h>

#include "base/idn.h"
#include "mail/address.h"
#include "smtp/xtext.h"
#include "transport/smtp/reply.h"

enum {
    LOCAL_PART_LENGTH_MAX = 64 /* RFC 5321 section 4.5.3.1.1 */
};

struct writer {
    const struct commands_input *in;
    struct commands *commands;
    bool utf8; /* MAIL says SMTPUTF8 */
    bool dsn;
};

static void add_step(struct writer *writer, enum verb verb, size_t recipient, struct buffer *line)
{
    struct commands *commands = writer->commands;

    commands->steps = mem_grow(commands->steps, commands->count, sizeof *commands->steps);
    commands->steps[commands->count++] = (struct step){verb, buffer_take(line), recipient};
}

static void add_bare_step(struct writer *writer, enum verb verb, const char *text)
{
    struct buffer line = {0};

    buffer_add_text(&line, text);
    add_step(writer, verb, 0, &line);
}

static const struct recipient *recipient_at(const struct commands_input *in, size_t place)
{
    return &in->envelope->recipients.items[in->job->recipients[place]];
}

static bool local_part_needs_utf8(const char *address)
{
    char *local_part = address_local_part(address);
    bool needed = text_needs_utf8(local_part);

    free(local_part);
    return needed;
}

static bool wants_utf8(const struct commands_input *in, const char *sender)
{
    bool wanted = in->envelope->smtputf8 || local_part_needs_utf8(sender);

    for (size_t i = 0; i < in->job->recipient_count && !wanted; i++)
        wanted = local_part_needs_utf8(recipient_at(in, i)->address);
    return wanted;
}

/*
 * Without SMTPUTF8 a domain has its ASCII form, but a local part has none (RFC 6531 section 3.2).
 * Mail that never claimed SMTPUTF8 goes on as it came, and the server may take it or refuse it.
 */
static bool add_path(const struct writer *writer, const char *address, struct buffer *line,
                     struct outcome *failure)
{
    if (strpbrk(address, "\r\n")) {
        outcome_set(failure, OUTCOME_FAILED, "5.1.3", "an address has a line break in it");
        return false;
    }
    const char *domain = address_domain(address);
    char *ascii = !writer->utf8 && text_needs_utf8(domain) ? idn_to_ascii(domain) : NULL;
    char *path = mem_format("<%.*s%s>", (int)(domain - address), address, ascii ? ascii : domain);
    bool is_fit = writer->utf8 || !writer->in->envelope->smtputf8 || !text_needs_utf8(path);

    if (is_fit)
        buffer_add_text(line, path);
    else
        outcome_set(failure, OUTCOME_FAILED, "5.6.7",
                    "%s does not offer SMTPUTF8, which the address %s needs", writer->in->place,
                    address);
    free(path);
    free(ascii);
    return is_fit;
}

static void add_mail_parameters(const struct writer *writer, struct buffer *line)
{
    const struct commands_input *in = writer->in;
    const struct envelope *envelope = in->envelope;

    if (in->outgoing && in->extensions & EXTENSION_SIZE)
        buffer_format(line, " SIZE=%llu", (unsigned long long)outgoing_size(in->outgoing));
    if (in->outgoing && in->extensions & EXTENSION_8BITMIME && outgoing_is_eight_bit(in->outgoing))
        buffer_add_text(line, " BODY=8BITMIME");
    if (writer->utf8)
        buffer_add_text(line, " SMTPUTF8");
    if (!writer->dsn) /* RFC 3461 section 5.2.1 */
        return;
    if (envelope->dsn_return != RETURN_DEFAULT)
        buffer_add_text(line, envelope->dsn_return == RETURN_FULL ? " RET=FULL" : " RET=HDRS");
    if (envelope->envid && xtext_is_valid(envelope->envid) &&
        (writer->utf8 || text_is_ascii(envelope->envid)))
        buffer_format(line, " ENVID=%s", envelope->envid);
}

static void add_notify(unsigned notify, struct buffer *line)
{
    static const char *const names[] = {"NEVER", "SUCCESS", "FAILURE", "DELAY"}; /* by their bits */
    const char *before = " NOTIFY=";

    for (size_t i = 0; i < COUNT_OF(names); i++) {
        if (notify & 1U << i) {
            buffer_format(line, "%s%s", before, names[i]);
            before = ",";
        }
    }
}

/* The 7-bit form of a UTF-8 address (RFC 6533 section 3). */
static void add_escaped(const char *text, struct buffer *line)
{
    for (const char *end = text + strlen(text); text < end;) {
        size_t length = text_utf8_length(text, (size_t)(end - text));

        if (length <= 1) {
            buffer_add_char(line, *text++);
            continue;
        }
        unsigned code = (unsigned char)*text++ & 0x7FU >> length;
        while (--length > 0)
            code = code << 6 | ((unsigned char)*text++ & 0x3FU);
        buffer_format(line, "\\x{%X}", code);
    }
}

static void add_orcpt(const struct writer *writer, const char *orcpt, struct buffer *line)
{
    const char *address = orcpt ? strchr(orcpt, ';') : NULL;

    if (!address || !xtext_is_valid(orcpt))
        return;
    bool is_utf8 = text_needs_utf8(orcpt);

    if (is_utf8 && !writer->utf8) {
        buffer_add_text(line, " ORCPT=utf-8");
        add_escaped(address, line);
        return;
    }
    buffer_add_text(line, " ORCPT=");
    for (const unsigned char *at = (const unsigned char *)orcpt; *at; at++)
        buffer_format(line, is_utf8 || *at < 0x80 ? "%c" : "+%02X", *at);
}

static bool add_mail(struct writer *writer, const char *sender, struct outcome *failure)
{
    struct buffer line = {0};

    buffer_add_text(&line, "MAIL FROM:");
    bool named = add_path(writer, sender, &line, failure);
    if (named) {
        add_mail_parameters(writer, &line);
        add_step(writer, VERB_MAIL, 0, &line);
    }
    buffer_free(&line);
    return named;
}

static bool add_rcpt(struct writer *writer, size_t place, struct outcome *failure)
{
    const struct commands_input *in = writer->in;
    const struct recipient *recipient = recipient_at(in, place);
    char *address = in->job->bare_names
                        ? mem_strndup(recipient->address, address_local_length(recipient->address))
                        : address_qualify(recipient->address, in->config->hostname);
    struct buffer line = {0};

    buffer_add_text(&line, "RCPT TO:");
    bool named = add_path(writer, address, &line, failure);
    if (named && writer->dsn) {
        add_notify(recipient->notify, &line);
        add_orcpt(writer, recipient->orcpt, &line);
    }
    if (named)
        add_step(writer, VERB_RCPT, place, &line);
    buffer_free(&line);
    free(address);
    return named;
}

/* Mail for LMTP does not leave this host, so its sender is not rewritten. */
static char *find_sender(const struct commands_input *in, size_t place)
{
    size_t index = in->job->recipients[place];

    return in->protocol == PROTOCOL_LMTP || in->without_srs
               ? address_qualify(envelope_sender(in->envelope, index), in->config->origin)
               : outgoing_sender_for(in->config, in->keys, in->envelope, in->traits, index,
                                     clock_now());
}

static bool needs_srs(const struct commands_input *in, size_t place)
{
    return srs_applies(in->config, in->envelope, in->traits, in->job->recipients[place]);
}

/* With SRS, the recipients that we forward to have another sender than those that we relay to. */
static bool leave_for_later(const struct commands_input *in, size_t place, bool has_sender,
                            struct result *result)
{
    if (needs_srs(in, place) != needs_srs(in, 0)) {
        outcome_set(&result->outcome, OUTCOME_DEFERRED, "4.5.3", "it needs its own transaction");
        result->blame = BLAME_NONE;
        return true;
    }
    if (!has_sender) {
        outcome_set(&result->outcome, OUTCOME_DEFERRED, "4.3.5", "srs_secret cannot be read");
        result->blame = BLAME_US;
    }
    return !has_sender;
}

void commands_write(struct commands *commands, const struct commands_input *input,
                    struct result *results)
{
    char *sender = find_sender(input, 0);
    struct writer writer = {
        .in = input,
        .commands = commands,
        .utf8 = sender && input->extensions & EXTENSION_SMTPUTF8 && wants_utf8(input, sender),
        /* The report of a delivery by LMTP is ours to send. */
        .dsn = input->extensions & EXTENSION_DSN && input->protocol == PROTOCOL_SMTP,
    };
    struct outcome failure = {0};
    size_t named = 0;

    commands->has_long_srs = sender && !input->without_srs && input->protocol == PROTOCOL_SMTP &&
                             address_local_length(sender) > LOCAL_PART_LENGTH_MAX &&
                             needs_srs(input, 0);
    if (input->reset)
        add_bare_step(&writer, VERB_RSET, "RSET");
    bool has_sender = sender && add_mail(&writer, sender, &failure);
    for (size_t i = 0; i < input->job->recipient_count; i++) {
        if (leave_for_later(input, i, sender != NULL, &results[i]))
            continue;
        if (has_sender)
            named += add_rcpt(&writer, i, &results[i].outcome);
        else
            outcome_copy(&results[i].outcome, &failure);
    }
    if (named == 0)
        commands_free(commands);
    else if (input->outgoing)
        add_bare_step(&writer, VERB_DATA, "DATA");
    outcome_free(&failure);
    free(sender);
}

void commands_free(struct commands *commands)
{
    for (size_t i = 0; i < commands->count; i++)
        free(commands->steps[i].line);
    free(commands->steps);
    *commands = (struct commands){0};
}

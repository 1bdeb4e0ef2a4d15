#include "cmd/sendmail/message.h"

#include <inttypes.h>
#include <pwd.h>
#include <stdlib.h>
#include <string.h>
#include <sysexits.h>
#include <syslog.h>
#include <unistd.h>

#include "base/log.h"
#include "base/random.h"
#include "mail/address.h"
#include "mail/submitted.h"

enum {
    TEXT_IN_MEMORY_MAX = 256 << 10,
    REJECTED_SHOWN_MAX = 20, /* of one list */
};

void message_format_line(struct buffer *line, const char *format, va_list arguments)
{
    struct buffer text = {0};

    buffer_vformat(&text, format, arguments);
    text_add_printable(line, buffer_text(&text));
    buffer_free(&text);
}

void message_warn(const char *format, ...)
{
    struct buffer line = {0};
    va_list arguments;

    va_start(arguments, format);
    message_format_line(&line, format, arguments);
    va_end(arguments);
    log_warning("%s", line.data);
    syslog(LOG_MAIL | LOG_WARNING, "uid=%u: %s", getuid(), line.data);
    buffer_free(&line);
}

/* If the origin is uncertain, the daemon adds it later: a wrong one could send root's mail away. */
static char *qualify(const char *address, const char *domain, const struct config *config)
{
    return config->origin_in_doubt ? mem_strdup(address) : address_qualify(address, domain);
}

/* A user whom the system does not know, as in many containers, goes by number. */
char *message_caller(const struct config *config)
{
    const struct passwd *user = getpwuid(getuid());
    struct problem ignored;

    if (user && address_check(user->pw_name, &ignored))
        return qualify(user->pw_name, config->origin, config);
    char *number = mem_format("%u", getuid());
    char *address = qualify(number, config->origin, config);
    free(number);
    return address;
}

void message_start(struct message *message, const struct options *options,
                   const struct config *config, const char *sender)
{
    *message = (struct message){
        .options = options,
        .config = config,
        .envelope = {.origin = ORIGIN_LOCAL},
        .collector = {.drops_mbox_lines = options->mode == MODE_MAIL},
        .text = SCRATCH_EMPTY,
    };
    message->envelope.sender =
        sender ? qualify(sender, config->origin, config) : message_caller(config);
    message->envelope.smtputf8 = config->smtputf8 && text_needs_utf8(message->envelope.sender);
}

struct recipient *message_add_recipient(struct message *message, const char *address)
{
    char *qualified = qualify(address, message->config->recipient_domain, message->config);
    struct recipient *recipient =
        recipients_add(&message->envelope.recipients, RECIPIENT_ADDRESS, qualified);

    recipient->notify = message->options->notify;
    message->envelope.smtputf8 |= message->config->smtputf8 && text_needs_utf8(qualified);
    free(qualified);
    return recipient;
}

/* One bad address must not keep the message from the others. Frees the list. */
static void take_mailboxes(struct message *message, struct mailboxes *list)
{
    for (size_t i = 0; i < list->count; i++)
        if (*list->items[i].address)
            message_add_recipient(message, list->items[i].address);
    for (size_t i = 0; i < list->rejected.count && i < REJECTED_SHOWN_MAX; i++)
        message_warn("not sent to %s", list->rejected.items[i]);
    if (list->rejected.count > REJECTED_SHOWN_MAX)
        message_warn("not sent to %zu more", list->rejected.count - REJECTED_SHOWN_MAX);
    message->has_rejected |= list->rejected.count > 0;
    mailboxes_free(list);
}

void message_add_recipients(struct message *message, const char *text)
{
    struct mailboxes list = {0};
    struct problem ignored;

    (void)mailboxes_parse(&list, text, strlen(text), &ignored);
    take_mailboxes(message, &list);
}

/* The account's name is used only with the account's own address. */
static char *full_name(const struct options *options)
{
    const char *given = options->full_name ? options->full_name : getenv("NAME");
    bool own = !given && !options->sender && options->mode == MODE_MAIL;
    const struct passwd *user = own ? getpwuid(getuid()) : NULL;

    if (user && user->pw_gecos)
        return mem_strndup(user->pw_gecos, strcspn(user->pw_gecos, ","));
    return mem_strdup(given ? given : "");
}

static void complete_header(const struct message *message, struct buffer *out)
{
    char *name = full_name(message->options);
    char *unique = mem_format("%016" PRIx64, random_bits());
    struct submission submission = {message->config, message->envelope.sender, name, clock_now(),
                                    unique};

    submitted_complete(&message->collector.header, &submission, out, out);
    free(unique);
    free(name);
}

static int store_text(struct message *message, const struct buffer *text)
{
    uint64_t size_max = message->config->message_size_max;
    struct buffer *unwritten = &message->text.unwritten;
    bool flush_failed = unwritten->length >= TEXT_IN_MEMORY_MAX;
    struct problem ignored;

    if (size_max && scratch_size(&message->text) + text->length > size_max) {
        problem_set(&message->problem,
                    "the message is larger than message_size_max (%" PRIu64 " bytes)", size_max);
        return EX_DATAERR;
    }
    buffer_add(unwritten, buffer_text(text), text->length);
    /* If no temporary file can be written, the rest stays in memory: the mail must still go. */
    if (!flush_failed && unwritten->length >= TEXT_IN_MEMORY_MAX)
        (void)scratch_flush(&message->text, SCRATCH_TMPDIR, &ignored);
    return EX_OK;
}

static int store_header(struct message *message)
{
    const struct buffer *header = &message->collector.header;
    struct problem *problem = &message->problem;
    uint64_t hops = message->options->hops + submitted_hops(header);
    struct mailboxes list = {0};
    struct buffer completed = {0};

    if (message->options->header_recipients && message->options->mode == MODE_MAIL) {
        submitted_recipients(header, &list);
        take_mailboxes(message, &list);
    }
    recipients_drop_repeats(&message->envelope.recipients);
    if (message->envelope.recipients.count == 0) {
        problem_set(problem,
                    message->has_rejected
                        ? "no recipient has a valid address"
                        : "no recipients were found in the header; add a To, Cc or Bcc line");
        return EX_DATAERR;
    }
    if (hops >= message->config->hops_max) {
        problem_set(problem, "the message is in a loop: %" PRIu64 " hops reach hops_max", hops);
        return EX_DATAERR;
    }
    complete_header(message, &completed);
    int status = store_text(message, &completed);
    buffer_free(&completed);
    return status;
}

static void store_new_text(struct message *message)
{
    struct collector *collector = &message->collector;
    uint64_t size_max = message->config->header_size_max;

    if (message->status == EX_OK && size_max && collector->header.length > size_max) {
        problem_set(&message->problem,
                    "the header is larger than header_size_max (%" PRIu64 " bytes)", size_max);
        message->status = EX_DATAERR;
    }
    if (message->status == EX_OK && collector->state == COLLECT_BODY && !message->has_header) {
        message->status = store_header(message);
        message->has_header = true;
    }
    if (message->status == EX_OK)
        message->status = store_text(message, &collector->body);
    buffer_clear(&collector->body);
}

size_t message_add_text(struct message *message, struct data_decoder *decoder, const char *bytes,
                        size_t length)
{
    struct buffer decoded = {0};
    size_t used = decoder ? data_decode(decoder, bytes, length, &decoded) : length;

    if (message->status == EX_OK)
        collect_add(&message->collector, decoder ? decoded.data : bytes,
                    decoder ? decoded.length : length);
    store_new_text(message);
    buffer_free(&decoded);
    return used;
}

bool message_end(struct message *message)
{
    collect_end(&message->collector);
    store_new_text(message);
    return message->status == EX_OK;
}

void message_free(struct message *message)
{
    scratch_free(&message->text);
    collect_free(&message->collector);
    envelope_free(&message->envelope);
}

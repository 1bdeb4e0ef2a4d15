#include "import/queue/message.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "mail/address.h"
#include "route/router.h"
#include "smtp/xtext.h"

enum {
    LOAD_PIECE = 16 << 10,
    LOAD_MAX = 64 << 20,
    SHOWN_LENGTH_MAX = 100,
    OLD_ADDRESS_LENGTH_MAX = 2048, /* Postfix takes no longer command */
};

bool old_message_load(const struct old_message *message, enum old_part part, struct buffer *out,
                      struct problem *problem)
{
    FILE *file = message->parts[part];

    buffer_add(out, "", 0);
    while (file && !feof(file)) {
        size_t length = fread(buffer_reserve(out, LOAD_PIECE), 1, LOAD_PIECE, file);

        buffer_set_length(out, out->length + length);
        if (ferror(file))
            return problem_errno(problem, "cannot read it");
        if (out->length > LOAD_MAX)
            return problem_set(problem, "its envelope and header exceed %d MiB", LOAD_MAX >> 20);
    }
    return true;
}

void old_message_set_origin(struct old_message *message, const char *client, bool logged_in)
{
    struct envelope *envelope = &message->envelope;
    struct ip ip;

    if (logged_in)
        envelope->origin = ORIGIN_AUTHENTICATED;
    else if (!client)
        envelope->origin = ORIGIN_LOCAL;
    else if (ip_parse(client, &ip) && config_trusts_client(message->config, &ip))
        envelope->origin = ORIGIN_RELAY_NETWORK;
    else
        envelope->origin = ORIGIN_STRANGER;
    if (envelope->origin != ORIGIN_LOCAL)
        envelope->uid = 0;
}

void old_message_doubt(struct old_message *message, const char *why)
{
    message->envelope.start = START_HELD;
    message->doubt = why;
}

struct recipient *old_message_add_finished(struct old_message *message, enum recipient_kind kind,
                                           const char *address, enum outcome_kind outcome)
{
    struct recipient *recipient = recipients_add(&message->envelope.recipients, kind, address);

    recipient->outcome.kind = outcome;
    recipient->finished = true;
    return recipient;
}

size_t old_message_count_waiting(const struct old_message *message)
{
    const struct recipients *all = &message->envelope.recipients;
    size_t count = 0;

    for (size_t i = 0; i < all->count; i++)
        count += !all->items[i].finished;
    return count;
}

/* The next server would refuse the whole command for a bad parameter. */
static void drop_if_invalid(char **parameter, size_t length_max)
{
    if (*parameter && (strlen(*parameter) > length_max || !xtext_is_valid(*parameter)))
        mem_replace(parameter, NULL);
}

/* Whether it would stay one word within the brackets of a command. */
static bool is_harmless_domain(const char *domain)
{
    for (; *domain; domain++)
        if (iscntrl((unsigned char)*domain) || strchr(" <>\"\\", *domain))
            return false;
    return true;
}

/*
 * The old servers pass on much that we would not take from a client, and leave the verdict to the
 * next host. So do we, with the local part in plain quotes. It fails if no command can carry it.
 */
static bool mend(char **address, struct problem *problem)
{
    if (address_check(*address, problem))
        return true;
    const char *domain = address_domain(*address);

    if (!**address || strlen(*address) > OLD_ADDRESS_LENGTH_MAX || strpbrk(*address, "\r\n") ||
        !is_harmless_domain(domain))
        return false;
    char *local = address_local_part(*address);
    bool has_last_dot = strlen(domain) > 1 && text_ends_nocase(domain, ".");
    struct buffer mended = {0};

    address_add_local_part(&mended, local);
    if (*domain)
        buffer_format(&mended, "@%.*s", (int)strlen(domain) - has_last_dot, domain);
    free(local);
    free(*address);
    *address = buffer_take(&mended);
    return true;
}

/* What "a@b.test", b.test!a or a%b.test stands for as a local part; allocated, or NULL. */
static char *next_step(const char *address)
{
    char *local = address_local_part(address);
    const char *bang = strchr(local, '!');
    char *percent = strrchr(local, '%');

    if (!strchr(local, '@') && bang) {
        char *swapped = mem_format("%s@%.*s", bang + 1, (int)(bang - local), local);

        free(local);
        local = swapped;
    } else if (!strchr(local, '@') && percent) {
        *percent = '@';
    }
    const char *at = strrchr(local, '@');
    char *next = at && strchr(at, '.') ? address_quote(local) : NULL;

    free(local);
    return next;
}

/* We follow no route in new mail. But this was accepted from a client that may relay anyway. */
static void follow_route(const struct old_message *message, char **address)
{
    if (!message->follows_routes || message->envelope.origin == ORIGIN_STRANGER ||
        strlen(*address) > ADDRESS_LENGTH_MAX)
        return;
    for (char *next; config_domain_is_local(message->config, address_domain(*address)) &&
                     (next = next_step(*address));) {
        free(*address);
        *address = next;
    }
}

/* Replaces an invalid address by a valid one that shows what it was. */
static void make_harmless(struct old_message *message, char **address)
{
    struct buffer shown = {0};

    text_add_printable(&shown, *address);
    char *plain = mem_format("%.*s@invalid", SHOWN_LENGTH_MAX, buffer_text(&shown));

    free(*address);
    *address = address_quote(plain);
    free(plain);
    buffer_free(&shown);
    message->invalid++;
}

/* Only a bounce needs the sender, so a bad one does not keep the message from its recipients. */
static void settle_sender(struct old_message *message, char **sender)
{
    struct problem unused;

    if (*sender && **sender && !mend(sender, &unused))
        make_harmless(message, sender);
}

static void settle_recipient(struct old_message *message, struct recipient *recipient)
{
    struct problem problem;

    if (recipient->notify & NOTIFY_NEVER)
        recipient->notify = NOTIFY_NEVER;
    if (recipient->orcpt && !strchr(recipient->orcpt, ';'))
        mem_replace(&recipient->orcpt, NULL);
    drop_if_invalid(&recipient->orcpt, ORCPT_LENGTH_MAX);
    settle_sender(message, &recipient->sender);
    if (recipient->kind == RECIPIENT_ADDRESS)
        follow_route(message, &recipient->address);
    if (!recipient_is_named(recipient->kind) || mend(&recipient->address, &problem))
        return;
    outcome_set(&recipient->outcome, OUTCOME_FAILED, "5.1.3", "%s", problem.text);
    make_harmless(message, &recipient->address);
}

/*
 * Only an address of ours can be expanded, and so lead to someone who has the message. But the
 * virtual aliases can make any domain ours.
 */
static bool needs_finished(const struct old_message *message)
{
    const struct config *config = message->config;
    const struct recipients *all = &message->envelope.recipients;

    for (size_t i = 0; i < all->count; i++) {
        const struct recipient *recipient = &all->items[i];

        if (!recipient->finished &&
            (recipient->parent != RECIPIENT_NO_PARENT ||
             (!message->is_submission &&
              (config->virtual_aliases || router_is_ours(config, recipient->address)))))
            return true;
    }
    return false;
}

/* No recipient that waits has a parent, so no index needs to change. */
static void drop_finished(struct recipients *all)
{
    size_t kept = 0;

    for (size_t i = 0; i < all->count; i++) {
        struct recipient recipient = all->items[i];

        if (!recipient.finished) {
            all->items[i] = all->items[kept];
            all->items[kept++] = recipient;
        }
    }
    recipients_truncate(all, kept);
}

bool old_message_settle(struct old_message *message, struct problem *problem)
{
    struct envelope *envelope = &message->envelope;
    struct recipients *all = &envelope->recipients;

    if (!envelope->sender || envelope->arrived == 0)
        return problem_set(problem, "it has no %s", envelope->sender ? "arrival time" : "sender");
    envelope->arrived = time_min(envelope->arrived, clock_now());
    if (!*address_domain(envelope->sender))
        follow_route(message, &envelope->sender);
    address_complete(&envelope->sender, message->config->origin);
    settle_sender(message, &envelope->sender);
    drop_if_invalid(&envelope->envid, ENVID_LENGTH_MAX);
    for (size_t i = 0; i < all->count; i++) {
        struct recipient *recipient = &all->items[i];

        if (!recipient->finished)
            settle_recipient(message, recipient);
        else if (recipient_is_named(recipient->kind))
            text_blank_controls(recipient->address);
    }
    if (!needs_finished(message))
        drop_finished(all);
    return true;
}

void old_message_free(struct old_message *message)
{
    envelope_free(&message->envelope);
    buffer_free(&message->header);
    free(message->full_name);
}

const char *old_file_name(const char *path)
{
    const char *slash = strrchr(path, '/');

    return slash ? slash + 1 : path;
}

char *old_next_line(char **at, const char *end)
{
    char *line = *at;
    char *stop = line < end ? strchr(line, '\n') : NULL;

    if (!stop)
        return NULL;
    *stop = '\0';
    *at = stop + 1;
    return line;
}

const char *old_number(const char *text, uint64_t max, uint64_t *value)
{
    uint64_t number = 0;

    text += strspn(text, " ");
    if (!isdigit((unsigned char)*text))
        return NULL;
    for (; isdigit((unsigned char)*text); text++) {
        unsigned digit = (unsigned)(*text - '0');

        if (digit > max || number > (max - digit) / 10)
            return NULL;
        number = number * 10 + digit;
    }
    *value = number;
    return text;
}

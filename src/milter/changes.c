#include "milter/changes.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "mail/address.h"
#include "smtp/parameters.h"

enum {
    CHANGES_SIZE_MAX = 1 << 20
};

static bool check_address(const char *text, bool may_be_empty, struct problem *problem)
{
    char *address = address_unbracket(text);
    bool valid = (may_be_empty && !*address) || address_check(address, problem);

    free(address);
    return valid || problem_prefix(problem, "it names %.100s", text);
}

static bool check_field_name(const char *name, struct problem *problem)
{
    const char *at = name;

    while (*at > ' ' && *at <= '~' && *at != ':')
        at++;
    return (*name && !*at) || problem_set(problem, "\"%.100s\" is no name for a header", name);
}

static bool check(const struct packet *packet, struct problem *problem)
{
    switch (packet->code) {
    case REPLY_ADD_RECIPIENT:
    case REPLY_ADD_RECIPIENT_WITH:
    case REPLY_CHANGE_SENDER:
        return check_address(packet->texts[0], packet->code == REPLY_CHANGE_SENDER, problem);
    case REPLY_ADD_FIELD:
    case REPLY_INSERT_FIELD:
    case REPLY_CHANGE_FIELD:
        return check_field_name(packet->texts[0], problem);
    case REPLY_DELETE_RECIPIENT:
    case REPLY_QUARANTINE:
        return true;
    default:
        return problem_set(problem, "its reply '%c' is out of turn", packet->code);
    }
}

bool changes_add(struct changes *changes, const struct packet *packet, const char *bytes,
                 struct staged_message *message, struct problem *problem)
{
    if (packet->code == REPLY_BODY) {
        if (!changes->new_body) {
            scratch_clear(&message->new_body);
            changes->lines = (struct lines){0};
            changes->new_body = true;
        }
        lines_add(&changes->lines, packet->rest, packet->rest_length, &message->new_body.unwritten);
        return true;
    }
    if (changes->packets.length + packet->length > CHANGES_SIZE_MAX)
        return problem_set(problem, "it makes more than %d bytes of changes", CHANGES_SIZE_MAX);
    if (!check(packet, problem))
        return false;
    buffer_add(&changes->packets, bytes, packet->length);
    return true;
}

/* However the value is broken into lines, the result is one field. */
static char *format_field(const char *name, const char *value, bool leading_space)
{
    struct buffer field = {0};

    buffer_format(&field, "%s:%s", name, leading_space ? "" : " ");
    while (*value) {
        size_t length = strcspn(value, "\r\n");

        buffer_add(&field, value, length);
        value += length + strspn(value + length, "\r\n");
        if (*value)
            buffer_add_text(&field, isblank((unsigned char)*value) ? "\r\n" : "\r\n\t");
    }
    buffer_add_text(&field, "\r\n");
    return buffer_take(&field);
}

static void change_header(struct staged_message *message, const struct packet *packet,
                          bool leading_space)
{
    const char *name = packet->texts[0];
    const char *value = packet->texts[1];
    char *field = format_field(name, value, leading_space);

    if (packet->code == REPLY_CHANGE_FIELD)
        staged_replace_field(message, name, packet->numbers[0], *value ? field : "");
    else if (packet->code == REPLY_INSERT_FIELD)
        staged_insert_field(message, packet->numbers[0], field);
    else
        buffer_add_text(&message->header, field);
    free(field);
}

/* Moves the deleted recipients to the end, and keeps the order of the others. */
static void delete_recipient(struct recipients *list, const char *address)
{
    size_t kept = 0;

    for (size_t i = 0; i < list->count; i++) {
        struct recipient recipient = list->items[i];

        if (!address_equal(recipient.address, address)) {
            list->items[i] = list->items[kept];
            list->items[kept++] = recipient;
        }
    }
    recipients_truncate(list, kept);
}

/* Parameters that we would refuse from a client are left out; the recipient matters more. */
static void add_recipient(struct recipients *list, const char *address, const char *parameters)
{
    struct problem problem;

    if (parameters_of_rcpt(parameters, recipients_add(list, RECIPIENT_ADDRESS, address), &problem))
        return;
    recipients_truncate(list, list->count - 1);
    recipients_add(list, RECIPIENT_ADDRESS, address);
}

static void change_envelope(struct envelope *envelope, const struct packet *packet)
{
    char *address = address_unbracket(packet->texts[0]);

    if (packet->code == REPLY_DELETE_RECIPIENT)
        delete_recipient(&envelope->recipients, address);
    else if (packet->code == REPLY_CHANGE_SENDER)
        mem_replace(&envelope->sender, address);
    else
        add_recipient(&envelope->recipients, address, packet->texts[1]);
    envelope->smtputf8 |= text_needs_utf8(address);
    free(address);
}

void changes_apply(struct changes *changes, struct envelope *envelope,
                   struct staged_message *message, bool leading_space, const char *id)
{
    const char *bytes = buffer_text(&changes->packets);
    size_t left = changes->packets.length;
    struct packet packet;

    for (; packet_parse(bytes, left, &packet) == PACKET_COMPLETE; left -= packet.length) {
        bytes += packet.length;
        if (packet.code == REPLY_QUARANTINE) {
            log_info("%s: quarantined by a filter: %s", id, packet.texts[0]);
            envelope->start = START_HELD;
        } else if (packet.code == REPLY_ADD_FIELD || packet.code == REPLY_INSERT_FIELD ||
                   packet.code == REPLY_CHANGE_FIELD) {
            change_header(message, &packet, leading_space);
        } else {
            change_envelope(envelope, &packet);
        }
    }
    if (changes->new_body) {
        struct scratch old_body = message->body;

        lines_end(&changes->lines, &message->new_body.unwritten);
        message->body = message->new_body;
        message->new_body = old_body;
    }
}

void changes_free(struct changes *changes)
{
    buffer_free(&changes->packets);
    *changes = (struct changes){0};
}

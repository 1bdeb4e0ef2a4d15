#include "mail/submitted.h"

#include "mail/address.h"
#include "mail/header.h"

enum {
    HAS_ADDRESSES = 1,
    NAMES_RECIPIENTS = 2,
    RESENT = 4,
    REMOVED = 8,
};

static const struct {
    const char *name;
    unsigned roles;
} known_fields[] = {
    {"From", HAS_ADDRESSES},
    {"Sender", HAS_ADDRESSES},
    {"Reply-To", HAS_ADDRESSES},
    {"To", HAS_ADDRESSES | NAMES_RECIPIENTS},
    {"Cc", HAS_ADDRESSES | NAMES_RECIPIENTS},
    {"Bcc", REMOVED | NAMES_RECIPIENTS},
    {"Resent-Date", RESENT},
    {"Resent-From", RESENT | HAS_ADDRESSES},
    {"Resent-Sender", RESENT | HAS_ADDRESSES},
    {"Resent-To", RESENT | HAS_ADDRESSES | NAMES_RECIPIENTS},
    {"Resent-Cc", RESENT | HAS_ADDRESSES | NAMES_RECIPIENTS},
    {"Resent-Bcc", RESENT | REMOVED | NAMES_RECIPIENTS},
    {"Return-Path", REMOVED}, /* the final delivery adds it (RFC 5321 section 4.4) */
};

static unsigned roles_of(const struct header_field *field)
{
    for (size_t i = 0; i < COUNT_OF(known_fields); i++)
        if (header_is(field, known_fields[i].name))
            return known_fields[i].roles;
    return 0;
}

static size_t count_fields(const struct buffer *header, const char *name)
{
    const char *at = buffer_text(header);
    const char *end = at + header->length;
    struct header_field field;
    size_t count = 0;

    while (header_next(&at, end, &field))
        count += header_is(&field, name);
    return count;
}

size_t submitted_hops(const struct buffer *header)
{
    return count_fields(header, "Received");
}

/* Finds the end of the newest block: a Received or a second Resent-From. NULL if there is none. */
static const char *resent_block_end(const char *at, const char *end)
{
    struct header_field field;
    const char *block_end = NULL;
    unsigned authors = 0;

    while (header_next(&at, end, &field)) {
        authors += header_is(&field, "Resent-From");
        if (block_end && (authors > 1 || header_is(&field, "Received")))
            break;
        if (roles_of(&field) & RESENT)
            block_end = at;
    }
    return block_end;
}

bool submitted_recipients(const struct buffer *header, struct mailboxes *list,
                          struct problem *problem)
{
    const char *at = buffer_text(header);
    const char *end = at + header->length;
    const char *block_end = resent_block_end(at, end);
    unsigned wanted = NAMES_RECIPIENTS | (block_end ? RESENT : 0);
    struct header_field field;

    while (header_next(&at, block_end ? block_end : end, &field))
        if ((roles_of(&field) & wanted) == wanted &&
            !mailboxes_parse(list, field.value, field.value_length, problem))
            return problem_prefix(problem, "%.*s", (int)field.name_length, field.start);
    return true;
}

static void add_qualified(struct buffer *out, const struct header_field *field, const char *domain)
{
    struct mailboxes list = {0};
    struct problem ignored;
    bool parsed = mailboxes_parse(&list, field->value, field->value_length, &ignored);
    const char *copied = field->start;

    for (size_t i = 0; parsed && i < list.count; i++) {
        const struct mailbox *mailbox = &list.items[i];
        const char *end = field->value + mailbox->offset + mailbox->length;

        if (!*mailbox->address || *address_domain(mailbox->address))
            continue;
        buffer_add(out, copied, (size_t)(end - copied));
        buffer_format(out, "@%s", domain);
        copied = end;
    }
    buffer_add(out, copied, (size_t)(field->start + field->length - copied));
    mailboxes_free(&list);
}

static void add_if_missing(struct buffer *out, const struct buffer *header, const char *name,
                           const char *value)
{
    if (count_fields(header, name) == 0)
        buffer_format(out, "%s: %s\r\n", name, value);
}

void submitted_complete(const struct buffer *header, const struct submitted_defaults *defaults,
                        struct buffer *out)
{
    const char *at = buffer_text(header);
    const char *end = at + header->length;
    struct header_field field;

    while (header_next(&at, end, &field)) {
        unsigned roles = roles_of(&field);

        if (roles & HAS_ADDRESSES)
            add_qualified(out, &field, defaults->domain);
        else if (!(roles & REMOVED))
            buffer_add(out, field.start, field.length);
    }
    add_if_missing(out, header, "From", defaults->from);
    add_if_missing(out, header, "Date", defaults->date);
    add_if_missing(out, header, "Message-ID", defaults->message_id);
}

#include "mail/submitted.h"

#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "mail/address.h"
#include "mail/display_name.h"
#include "mail/header.h"

enum {
    HAS_ADDRESSES = 1,
    NAMES_RECIPIENTS = 2,
    RESENT = 4,
    REMOVED = 8,
};

static void supply_from(struct buffer *out, const struct submission *submission)
{
    const char *sender = *submission->sender ? submission->sender : "MAILER-DAEMON";
    char *address = address_qualify(sender, submission->config->origin);

    display_name_add(out, submission->full_name, address);
    free(address);
}

static void supply_date(struct buffer *out, const struct submission *submission)
{
    buffer_add_text(out, clock_mail_date(submission->time).text);
}

static void supply_message_id(struct buffer *out, const struct submission *submission)
{
    buffer_format(out, "<%s.%s@%s>", clock_text("%Y%m%d%H%M%S", submission->time).text,
                  submission->unique, submission->config->hostname);
}

/* Those that are supplied come first. A set of fields has a bit for each row. */
static const struct known_field {
    const char *name;
    unsigned roles;
    void (*supply)(struct buffer *out, const struct submission *submission);
} known_fields[] = {
    {"From", HAS_ADDRESSES, supply_from},
    {"Date", 0, supply_date},
    {"Message-ID", 0, supply_message_id},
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
    {NULL},                   /* any other */
};

static size_t row_of(const struct header_field *field)
{
    size_t row = 0;

    while (known_fields[row].name && !header_is(field, known_fields[row].name))
        row++;
    return row;
}

static unsigned roles_of(const struct header_field *field)
{
    return known_fields[row_of(field)].roles;
}

size_t submitted_hops(const struct buffer *header)
{
    const char *at = buffer_text(header);
    const char *end = at + header->length;
    struct header_field field;
    size_t count = 0;

    while (header_next(&at, end, &field))
        count += header_is(&field, "Received");
    return count;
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

void submitted_recipients(const struct buffer *header, struct mailboxes *list)
{
    const char *at = buffer_text(header);
    const char *end = at + header->length;
    const char *block_end = resent_block_end(at, end);
    unsigned wanted = NAMES_RECIPIENTS | (block_end ? RESENT : 0);
    struct header_field field;
    struct problem ignored;

    while (header_next(&at, block_end ? block_end : end, &field))
        if ((roles_of(&field) & wanted) == wanted)
            (void)mailboxes_parse(list, field.value, field.value_length, &ignored);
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

/* The set that a signature's h= tag names (RFC 6376 section 3.5). They need not be present. */
static unsigned fields_signed_by(const struct header_field *signature)
{
    char *text = mem_strndup(signature->value, signature->value_length);
    unsigned set = 0;

    for (char *tags = text, *value; (value = strsep(&tags, ";"));) {
        if (!text_equal(text_trim(strsep(&value, "=")), "h"))
            continue;
        for (const char *name; (name = strsep(&value, ": \t\r\n"));)
            set |= 1U << row_of(&(struct header_field){.start = name, .name_length = strlen(name)});
    }
    free(text);
    return set;
}

static unsigned signed_fields(const char *at, const char *end)
{
    struct header_field field;
    unsigned set = 0;

    while (header_next(&at, end, &field))
        if (header_is(&field, "DKIM-Signature"))
            set |= fields_signed_by(&field);
    return set;
}

void submitted_complete(const struct buffer *header, const struct submission *submission,
                        struct buffer *kept, struct buffer *added)
{
    const char *at = buffer_text(header);
    const char *end = at + header->length;
    unsigned sealed = signed_fields(at, end);
    unsigned present = 0;
    struct header_field field;

    while (header_next(&at, end, &field)) {
        size_t row = row_of(&field);
        unsigned roles = known_fields[row].roles;
        bool is_blind = (roles & REMOVED) && (roles & NAMES_RECIPIENTS);

        present |= 1U << row;
        if ((sealed & 1U << row) && !is_blind)
            roles = 0;
        if (roles & HAS_ADDRESSES)
            add_qualified(kept, &field, submission->config->origin);
        else if (!(roles & REMOVED))
            buffer_add(kept, field.start, field.length);
    }
    for (size_t row = 0; known_fields[row].supply; row++) {
        if ((present | sealed) & 1U << row)
            continue;
        buffer_format(added, "%s: ", known_fields[row].name);
        known_fields[row].supply(added, submission);
        buffer_add_text(added, "\r\n");
    }
}

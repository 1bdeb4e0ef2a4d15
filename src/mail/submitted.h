/* The header of locally submitted mail: whom it names, and what it lacks (RFC 6409 section 8). */
#pragma once

#include "mail/mailbox.h"

/*
 * Appends the mailboxes of To, Cc and Bcc. If the message is being resent, they are those of the
 * newest Resent- block instead (RFC 5322 section 3.6.6).
 */
bool submitted_recipients(const struct buffer *header, struct mailboxes *list,
                          struct problem *problem);
/* The number of Received fields. */
size_t submitted_hops(const struct buffer *header);

struct submitted_defaults {
    const char *domain; /* for addresses without one */
    const char *from;   /* the values of these three fields */
    const char *date;
    const char *message_id;
};

/*
 * Adds the header to `out` without Bcc and Return-Path, with a domain on every address, and with
 * From, Date and Message-ID. An address field that cannot be parsed is left as it is.
 */
void submitted_complete(const struct buffer *header, const struct submitted_defaults *defaults,
                        struct buffer *out);

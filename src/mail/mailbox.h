/*
 * Address lists, as in From and To (RFC 5322 section 3.4), with the obsolete forms of section 4.4
 * and UTF-8 (RFC 6532). It also takes what programs really write: a name without a domain, <>, a
 * group that is never closed, and full addresses with only a semicolon or a space between them.
 */
#pragma once

#include "base/buffer.h"
#include "base/problem.h"

enum {
    COMMENT_DEPTH_MAX = 50
};

struct mailbox {
    /* Passes address_check(), or is "" for <>. It has no route, comment or needless quotes. */
    char *address;
    /* Where it is in the input, inside any brackets. Another address can be put in that place. */
    size_t offset;
    size_t length;
};

/* Start with {0}. */
struct mailboxes {
    struct mailbox *items;
    size_t count;
};

/* Appends the mailboxes of a field's value, which may be folded. Free the list also on failure. */
bool mailboxes_parse(struct mailboxes *list, const char *text, size_t length,
                     struct problem *problem);
void mailboxes_free(struct mailboxes *list);

/* Adds `Name <address>`, quoted or encoded as needed. The name may be NULL. */
void mailbox_format(struct buffer *out, const char *name, const char *address);

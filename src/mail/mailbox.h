/*
 * Address lists, as in From and To (RFC 5322 section 3.4), with the obsolete forms of section 4.4
 * and UTF-8 (RFC 6532). It also takes what programs really write: a name without a domain, <>, a
 * group that is never closed, a port after the domain, and full addresses with only a semicolon or
 * a space between them.
 */
#pragma once

#include "base/problem.h"
#include "base/text.h"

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
    struct strings rejected; /* each piece that gave no address, in quotes, and the reason */
};

/*
 * Appends the mailboxes of a field's value, which may be folded. If the value is malformed, it
 * fails, but still appends every address that can be made out, and notes the rest as rejected.
 */
bool mailboxes_parse(struct mailboxes *list, const char *text, size_t length,
                     struct problem *problem);
void mailboxes_free(struct mailboxes *list);

/*
 * The address in a text that is to hold just one, allocated: "" for none, or NULL on failure. A
 * local part gets the quotes that it lacks.
 */
char *mailbox_parse_one(const char *text, struct problem *problem);

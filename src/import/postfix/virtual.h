/* The mailboxes that virtual(8) fills. They become files that our virtual aliases name. */
#pragma once

#include "import/postfix/hops.h"

/* Fills postfix->mailboxes, if all can be carried over. Needs the aliases and routes. */
void virtual_load(struct postfix *postfix);
/* Whether that transport stores the domain's mail in mailboxes that can be carried over. */
bool virtual_stores(const struct postfix *postfix, const struct transport *transport,
                    const char *domain);
/* Carries such a domain over, and the user who owns the mailboxes. */
void virtual_carry_domain(struct postfix *postfix, struct source source, const char *domain);
/* The path for an address in a domain that has been carried over, or NULL. */
const char *virtual_mailbox(const struct postfix *postfix, const char *address);

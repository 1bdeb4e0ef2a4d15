/* Whose a domain is, and when two addresses are the same. */
#pragma once

#include "config/config.h"
#include "mail/address.h"
#include "mail/envelope.h"

struct domain_name {
    char text[ADDRESS_LENGTH_MAX + 1];
};

/* The domain of an address as the settings spell it: in lower case and A-labels (RFC 5890). */
struct domain_name domain_of(const char *address);

/* True for config_domain_is_local(), and for the literal of an address that we listen on. */
bool domain_is_local(const struct config *config, const char *domain);
bool domain_is_virtual(const struct config *config, const char *domain);
/* Whether the recipient is a bare name that gets `alias_domain`, and so is no local one. */
bool domain_is_added(const struct config *config, const struct recipient *recipient);
/*
 * Whether the recipient is tried as an alias before it is tried as a virtual one. As in Postfix,
 * that holds for the local names in aliases and .forward files, but not in `virtual_domains`.
 */
bool domain_skips_virtual(const struct config *config, const struct recipient *recipient);
/* Whether such a recipient is the name of `address` again, in whichever local domain. */
bool domain_repeats_name(const struct config *config, const struct recipient *recipient,
                         const char *address);
/*
 * Whether the recipient is a virtual alias's target in another domain than `address`. Even in local
 * domains that had no entries when the settings were read, each may have its own by now.
 */
bool domain_sets_apart(const struct recipient *recipient, const char *address);
/* An allocated text that is equal for the spellings of one address, and in all local domains. */
char *domain_mailbox(const struct config *config, const char *address);
/* The same, but our own names ignore case, as aliases do. Two users can share one such text. */
char *domain_canonical(const struct config *config, const char *address);

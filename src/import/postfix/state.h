/* What the parts of the reader share. postfix/postfix.c has the order in which they run. */
#pragma once

#include "import/postfix/tables.h"

struct postfix {
    struct postfix_files *files;
    struct plan *plan;

    const char *origin;
    const char *only_sender; /* the address to which every sender is rewritten, or NULL */

    struct lookup_table transports; /* transport_maps */
    struct lookup_table policies;   /* smtp_tls_policy_maps */
    struct lookup_table passwords;  /* smtp_sasl_password_maps */
    struct lookup_table aliases;    /* virtual_alias_maps, and the canonical tables of recipients */
    struct lookup_table verdicts;   /* virtual aliases that are in our own words, such as :fail: */

    struct lookup_table local_domains; /* as written to the settings */
    struct lookup_table virtual_domains;
    bool domains_unknown; /* some that Postfix took mail for are in a table that we cannot read */

    struct lookup_table mailboxes;       /* of virtual(8), with their whole paths */
    struct lookup_table mailbox_domains; /* virtual_mailbox_domains */
    struct table stored_domains;         /* those of them whose mail goes to `mailboxes` */
    uint64_t mailbox_uid;

    struct lookup_table logins; /* "HOST USER" of the lines written, and the first HOST alone */
    struct table used_passwords;
    struct table password_hosts; /* the keys of `passwords`, without brackets and ports */
    bool hop_lacks_login;
    bool verifies; /* some mail goes only to a server with a verified certificate */

    const char *certificate;      /* of our ports, as Postfix named it; or NULL */
    struct lookup_table filters;  /* the names of the `milter` lines */
    struct words login_overrides; /* the lists of restrictions that a port with AUTH replaces */
};

/*
 * What `ringtwice check` finds. An error stops mail now, and a warning may do so later. The checks
 * change nothing, send no mail, and contact only what the settings name.
 */
#pragma once

#include "base/log.h"
#include "config/config.h"
#include "net/mx_lookup.h"

#define SHELL_CHARACTERS "\"'`$~\\(){}<>|&;=*?[!"

struct check {
    const struct config *config;
    size_t errors;
    size_t warnings;
    bool is_mail_user; /* this process has that user's rights, and no more */
    int ca_file;       /* `tls_ca_file`, opened while we had the caller's rights; or -1 */
};

#define check_error(check, ...) ((check)->errors++, log_error(__VA_ARGS__))
#define check_warning(check, ...) ((check)->warnings++, log_warning(__VA_ARGS__))
/* Reports a file that did not open or load: as an error, unless only root could have read it. */
void check_unusable(struct check *check, const struct problem *problem);
/* Whether these are the installed settings, with which root starts the daemon. */
bool check_is_installed(const struct check *check);

/* These run with the caller's rights, as root opens those files and ports for the daemon. */

/* check_modes.c: who can read and write the files. */
void check_modes(struct check *check);
/* check_access.c: the access lines and their lists. */
void check_access(struct check *check);
/* check_sending.c: the source addresses, and who can use which login. */
void check_sending(struct check *check);
/* check_keys.c: certificates, keys and passwords. */
void check_keys(struct check *check);
/* check_paths.c: the log, the folders of mailboxes, and files that are named but missing. */
void check_paths(struct check *check);
/* check_daemon.c: the ports, and what the running daemon has not loaded. */
void check_daemon(struct check *check);
/* check_values.c: limits that are hardly meant, and lines without effect. */
void check_values(struct check *check);
/* check_delivery.c: the mail user, and who runs commands. */
void check_users(struct check *check);

/* These run as the mail user, if the caller may become that. */

/* check_paths.c: the spool, and the files that the mail user reads. */
void check_own_paths(struct check *check);
/* check_delivery.c: the commands. */
void check_commands(struct check *check);
/* check_token.c: the files of ringtwice-token, whose command line is `words`. */
void check_token(struct check *check, const struct strings *words);
/* check_addresses.c: the aliases, and the other addresses that must lead somewhere. */
void check_addresses(struct check *check);
/* check_sockets.c: filters, Dovecot, Redis, resolvers, and the next hops of the settings. */
void check_sockets(struct check *check);
/* The hosts of this one hop, without those that stand in for it. Use location_free(). */
void check_locate(const struct check *check, const struct nexthop *hop, struct location *location);
/* check_tls.c: whether a host that answers has the TLS and AUTH that its next hop demands. */
void check_tls(struct check *check, const char *setting, const struct nexthop *hop,
               const struct host *host);

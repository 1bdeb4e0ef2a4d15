/* A TRANSPORT:NEXTHOP of Postfix as one of our next hops, with its TLS policy and its login. */
#pragma once

#include "import/postfix/state.h"

/* No such host exists, and a next hop from the settings never bounces mail for that. */
#define WAITING_HOP "not-imported.invalid"
#define DOVECOT_LMTP "/run/dovecot/lmtp"
#define WITH_DOVECOT                                                                               \
    ". If Dovecot has these mailboxes, install dovecot-lmtpd and use \"" DOVECOT_LMTP " lmtp\""

enum transport_kind {
    TRANSPORT_SMTP,
    TRANSPORT_LMTP,
    TRANSPORT_LOCAL,
    TRANSPORT_ERROR,
    TRANSPORT_DISCARD,
    TRANSPORT_VIRTUAL,
    TRANSPORT_OTHER, /* such as a pipe */
};

struct transport {
    enum transport_kind kind;
    const char *name;
    const char *nexthop; /* "" for the recipient's domain */
    const struct service *service;
    struct source source;
};

struct transport transport_parse(struct postfix *postfix, const char *text, struct source source);
/* That of a parameter such as relay_transport. Without a next hop, SMTP goes to the relayhost. */
struct transport transport_of_class(struct postfix *postfix, const char *name);

/*
 * What follows the domain in a `route` line. A transport that we lack is listed, and gets a hop at
 * which its mail waits. `sender` is a key for the table of passwords, or NULL.
 */
const char *hop_of(struct postfix *postfix, const struct transport *transport, const char *sender);
/* The host in a hop of either server. */
const char *hop_host(struct plan *plan, const char *hop);
/* A service's smtp_tls_security_level, or what the older flags make of it. */
const char *hop_tls_level(struct postfix_files *files, const struct service *service);
/* Our word for the TLS policy of a service, or with `entry` for a line of the policy table. */
const char *hop_tls_policy(struct postfix *postfix, const struct service *service,
                           const struct pair *entry, bool by_mx);
/* The full path of a Unix socket that a service uses. */
const char *socket_path(struct postfix *postfix, const struct service *service, const char *path);
bool socket_is_in_queue(struct postfix *postfix, const char *path);
/* Lists a socket in the queue's folder, as a serious omission unless every user may reach it. */
void socket_check(struct postfix *postfix, struct source source, const char *path);

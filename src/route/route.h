/* One step of a recipient's way, as the router has decided it. */
#pragma once

#include "config/config.h"
#include "mail/envelope.h"

enum route_kind {
    ROUTE_REMOTE, /* SMTP or LMTP, to `nexthop` */
    ROUTE_LOCAL,  /* the local transport, which may in turn expand it (.forward, :include:) */
    ROUTE_EXPAND, /* an alias: `targets` replace it */
    ROUTE_REFUSE, /* `outcome` says why; it is OUTCOME_FAILED or OUTCOME_DEFERRED */
};

/* What the router lacks for a decision. */
enum route_need {
    NEED_NOTHING,
    NEED_ACCOUNT, /* the answer for the name in the route's `mailbox` */
    NEED_PAUSE,   /* ALIASES_PAUSE_MS, for an alias file */
};

struct route {
    enum route_kind kind;
    struct nexthop nexthop; /* with its own texts, a port, and no TLS_DEFAULT */
    char *mailbox;          /* what a local delivery writes to, such as the user's name */
    bool may_go_bare; /* to the LMTP server, the name without its domain can mean nobody else */
    bool is_refused_by_alias; /* the outcome is in the administrator's words, for the sender */
    bool is_our_trouble;      /* the deferral is no failure, and counts toward no cutoff */
    struct recipients targets;
    struct outcome outcome;
};

void route_free(struct route *route);

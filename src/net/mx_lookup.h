/* Finds the hosts of one next hop (RFC 5321 section 5.1). net/locate.h adds the fallback relay. */
#pragma once

#include "mail/envelope.h"
#include "net/dns.h"
#include "net/hosts.h"
#include "net/sts.h"
#include "retry/error.h"

struct location {
    struct hosts hosts;
    time_t ttl;
    bool needs_verified_tls; /* an MTA-STS policy is enforced, or may be */
    bool is_backup;          /* this host is one of the domain's MX hosts */
    /* The rest is set if there are no hosts. */
    struct outcome failure; /* OUTCOME_FAILED or OUTCOME_DEFERRED */
    struct retry_error error;
    bool our_fault; /* we could not ask, so nothing is known of the destination */
};

void location_free(struct location *location);

struct mx_lookup;

/* Fills `location`, which starts as {0}, and then calls `done`, which may be before it returns. */
struct mx_lookup *mx_lookup_start(struct dns *dns, struct sts *sts, const struct config *config,
                                  const struct nexthop *nexthop, struct location *location,
                                  void (*done)(void *context), void *context);
/* Makes the queries for the hosts time out now. */
void mx_lookup_hurry(struct mx_lookup *lookup);
/* Also ends one that is under way. Harmless for NULL. */
void mx_lookup_free(struct mx_lookup *lookup);

#include "net/locate.h"

#include <stdlib.h>

#include "net/ranking.h"
#include "net/tls_policy.h"

enum {
    FALLBACK_HOSTS_MAX = 8,         /* of one hop */
    OWN_HOSTS_MIN = 8,              /* that the fallbacks leave room for */
    FALLBACK_RANK = UINT16_MAX + 1, /* after every MX preference */
    FALLBACK_WAIT_MILLISECONDS = 2000,
    TTL_INCOMPLETE = 10,
};

/* A further hop in the next hop's own list, or one of the fallback relay's. */
struct fallback {
    struct mx_lookup *lookup; /* NULL if it may not have this mail */
    struct location location;
    bool is_relay;
    bool is_verified;
};

struct locator {
    struct mx_lookup *own_lookup;
    struct location own;
    unsigned pending;
    struct event *timer; /* ends the wait for the fallbacks, and is the way back to the loop */
    locate_callback *callback;
    void *context;
    unsigned count;
    struct fallback fallbacks[];
};

static bool is_smarthost(const struct config *config, const struct nexthop *nexthop)
{
    const struct nexthop *smarthost = &config->smarthost;

    return smarthost->host && text_equal_nocase(nexthop->host, smarthost->host) &&
           nexthop->port == smarthost->port && nexthop->mx == smarthost->mx &&
           nexthop->protocol == smarthost->protocol;
}

/* The relay must not be a way around a policy that demands TLS. */
static bool may_fall_back(const struct config *config, const struct nexthop *nexthop,
                          const struct nexthop *relay)
{
    if (nexthop->configured && !(config->fallback_for_smarthost && is_smarthost(config, nexthop)))
        return false;
    enum tls_policy policy = tls_policy_of(config, nexthop);
    return !tls_policy_covers(policy, TLS_REQUIRED) ||
           tls_policy_covers(tls_policy_of(config, relay), policy);
}

/* A backup MX keeps the mail, as a relay would only send it back. */
static bool may_use(const struct location *own, const struct fallback *fallback)
{
    return fallback->lookup && own->failure.kind != OUTCOME_FAILED && !own->is_backup &&
           (!fallback->is_relay || !own->needs_verified_tls || fallback->is_verified);
}

static void append_fallbacks(struct locator *locator)
{
    struct location *own = &locator->own;
    struct hosts all = {0};

    for (unsigned number = 1; number <= locator->count; number++) {
        struct location *found = &locator->fallbacks[number - 1].location;
        size_t share = (HOSTS_MAX - OWN_HOSTS_MIN) / locator->count;

        if (!may_use(own, &locator->fallbacks[number - 1]))
            continue;
        ranking_cut(&found->hosts, share < FALLBACK_HOSTS_MAX ? share : FALLBACK_HOSTS_MAX);
        for (size_t i = 0; i < found->hosts.count; i++) {
            struct host host = found->hosts.items[i];

            host.rank += number * FALLBACK_RANK;
            host.fallback = (uint8_t)number;
            hosts_add(&all, &host);
        }
        /* A relay whose name is mistyped is missing too, and mail must not bounce for that. */
        own->hosts.incomplete |= found->hosts.incomplete || found->hosts.count == 0;
        own->ttl = time_min(own->ttl, found->ttl);
    }
    ranking_cut(&own->hosts, HOSTS_MAX - all.count);
    for (size_t i = 0; i < all.count; i++)
        hosts_add(&own->hosts, &all.items[i]);
    hosts_free(&all);
}

static void on_timer(evutil_socket_t fd, short what, void *context)
{
    struct locator *locator = context;
    struct location *own = &locator->own;

    if (locator->pending > 0) {
        for (unsigned i = 0; i < locator->count; i++)
            if (locator->fallbacks[i].lookup)
                mx_lookup_hurry(locator->fallbacks[i].lookup);
        return;
    }
    append_fallbacks(locator);
    if (own->hosts.count == 0)
        own->ttl = 0;
    else if (own->hosts.incomplete)
        own->ttl = time_min(own->ttl, TTL_INCOMPLETE);
    locator->callback(locator->context, own);
}

static void on_looked_up(void *context)
{
    struct locator *locator = context;

    if (--locator->pending == 0)
        loop_soon(locator->timer);
}

/* All domains share the relay, so one that has its answer does not wait long for the relay's. */
static void on_own_looked_up(void *context)
{
    struct locator *locator = context;

    if (locator->own.hosts.count > 0 || locator->own.failure.kind == OUTCOME_FAILED)
        loop_set_timer(locator->timer, FALLBACK_WAIT_MILLISECONDS);
    on_looked_up(locator);
}

struct locator *locate_start(struct event_base *loop, struct dns *dns, struct sts *sts,
                             const struct config *config, const struct nexthop *nexthop,
                             locate_callback *callback, void *context)
{
    unsigned count = 0;
    const struct nexthop *hop;
    bool is_relay = false;

    while (config_hop_at(config, nexthop, count + 1))
        count++;
    struct locator *locator = mem_alloc(sizeof *locator + count * sizeof *locator->fallbacks);

    *locator = (struct locator){.pending = 1,
                                .timer = loop_timer(loop, on_timer, locator),
                                .callback = callback,
                                .context = context,
                                .count = count};
    for (unsigned i = 0; (hop = config_hop_at(config, nexthop, i + 1)); i++) {
        struct fallback *fallback = &locator->fallbacks[i];

        is_relay |= hop == &config->fallback_relay;
        if (is_relay && !may_fall_back(config, nexthop, hop))
            continue;
        locator->pending++;
        fallback->is_relay = is_relay;
        fallback->is_verified = tls_policy_of(config, hop) == TLS_VERIFIED;
        fallback->lookup =
            mx_lookup_start(dns, sts, config, hop, &fallback->location, on_looked_up, locator);
    }
    locator->own_lookup =
        mx_lookup_start(dns, sts, config, nexthop, &locator->own, on_own_looked_up, locator);
    return locator;
}

void locate_free(struct locator *locator)
{
    mx_lookup_free(locator->own_lookup);
    location_free(&locator->own);
    for (unsigned i = 0; i < locator->count; i++) {
        mx_lookup_free(locator->fallbacks[i].lookup);
        location_free(&locator->fallbacks[i].location);
    }
    event_free(locator->timer);
    free(locator);
}

static void stop_waiting(void *loop, const struct location *location)
{
    loop_stop(loop);
}

void locate_now(const struct config *config, const struct nexthop *nexthop,
                struct location *location)
{
    struct event_base *loop = loop_new();
    struct dns *dns = dns_new(loop, config);
    struct sts *sts = sts_new(loop, dns, config, (struct sts_helper){sts_helper_fork}, STS_COMMAND);
    struct locator *locator = locate_start(loop, dns, sts, config, nexthop, stop_waiting, loop);

    loop_run(loop);
    *location = locator->own;
    locator->own = (struct location){0};
    locate_free(locator);
    sts_free(sts);
    dns_free(dns);
    event_base_free(loop);
}

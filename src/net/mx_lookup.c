#include "net/mx_lookup.h"

#include <stdlib.h>

#include "base/idn.h"
#include "net/hosts_file.h"
#include "net/ranking.h"
#include "net/self.h"
#include "net/tls_policy.h"

enum {
    TTL_MAX = HOUR,
    TTL_HOSTS_FILE = MINUTE,
};

#define NO_RANK UINT32_MAX

/* The question for one family of addresses of one name. */
struct address_query {
    struct mx_lookup *lookup;
    const struct host *exchange;
    struct dns_query *query;
};

struct mx_lookup {
    struct dns *dns;
    struct sts *sts;
    const struct config *config;
    struct nexthop nexthop; /* with the host in ASCII, and its policy */
    struct location *location;
    void (*done)(void *context);
    void *context;

    struct sts_lookup *sts_lookup;                  /* for TLS_AUTO, beside the other queries */
    const struct sts_result *sts_result;            /* once it has come */
    void (*after_policy)(struct mx_lookup *lookup); /* the last step, if that waits for it */

    struct dns_query *mx_query;
    struct hosts exchanges; /* hosts that lack an address as yet */
    struct address_query *address_queries;
    size_t query_count;
    size_t unanswered;
    bool asks_unused;     /* for the IP version that `ip_versions` leaves out */
    uint32_t own_rank;    /* the best that this host has */
    uint32_t failed_rank; /* the best whose lookup failed; the location tells how */
};

void location_free(struct location *location)
{
    hosts_free(&location->hosts);
    outcome_free(&location->failure);
}

/* A permanent failure. For a next hop from the settings it defers, as the operator can fix it. */
static void refuse(struct mx_lookup *lookup, const char *status, const char *why)
{
    struct location *location = lookup->location;

    outcome_set(&location->failure, OUTCOME_FAILED, status, "%s %s", lookup->nexthop.host, why);
    location->error.cause = CAUSE_LOOKUP;
    location->our_fault = false;
    if (lookup->nexthop.configured)
        outcome_set(&location->failure, OUTCOME_DEFERRED, "4.4.4", "the next hop %s %s",
                    lookup->nexthop.host, why);
}

/* A relay may have another view of the DNS. The mail is deferred only if that fails too. */
static void refuse_unknown(struct mx_lookup *lookup, const char *status, const char *why)
{
    const struct config *config = lookup->config;

    refuse(lookup, status, why);
    if (config->fallback_for_unknown && config->fallback_relay.host && !lookup->nexthop.configured)
        outcome_set(&lookup->location->failure, OUTCOME_DEFERRED, "4.4.4", "%s %s",
                    lookup->nexthop.host, why);
}

static void defer(struct mx_lookup *lookup, const char *what, const char *name,
                  const struct dns_answer *answer)
{
    struct location *location = lookup->location;

    outcome_set(&location->failure, OUTCOME_DEFERRED, "4.4.3", "cannot look up the %s of %s: %s",
                what, name, answer->cause);
    location->error.cause = answer->status == DNS_TIMED_OUT ? CAUSE_TIMEOUT_DNS : CAUSE_LOOKUP;
    location->our_fault = answer->status == DNS_NOT_ASKED;
}

static void limit_ttl(struct mx_lookup *lookup, time_t ttl)
{
    lookup->location->ttl = time_min(lookup->location->ttl, ttl);
}

static void explain_lack_of_hosts(struct mx_lookup *lookup)
{
    const struct host *best = lookup->exchanges.count > 0 ? lookup->exchanges.items : NULL;

    if (!best || best->rank >= lookup->own_rank)
        refuse(lookup, "5.4.6", "leads back to this host, which does not take its mail as local");
    else if (lookup->own_rank != NO_RANK) /* a backup MX keeps the mail meanwhile */
        defer(lookup, "address", best->name,
              &(struct dns_answer){DNS_NO_DATA, "this better MX has none"});
    else if (best->via_mx)
        refuse_unknown(lookup, "5.4.4",
                       "has MX records, but none that names another host with an address");
    else
        refuse_unknown(lookup, "5.4.4",
                       lookup->nexthop.mx ? "has no MX record and no address" : "has no address");
}

static void on_policy(void *context, const struct sts_result *result)
{
    struct mx_lookup *lookup = context;

    lookup->sts_result = result;
    lookup->location->needs_verified_tls =
        result->trouble || result->policy->mode == STS_MODE_ENFORCE;
    limit_ttl(lookup, result->ttl);
    if (lookup->after_policy)
        lookup->after_policy(lookup);
}

static bool awaits_policy(struct mx_lookup *lookup, void (*step)(struct mx_lookup *lookup))
{
    lookup->after_policy = step;
    return lookup->sts_lookup && !lookup->sts_result;
}

/* Even without hosts the policy matters: it says whether the fallback relay may have the mail. */
static void finish_without_hosts(struct mx_lookup *lookup)
{
    if (lookup->location->failure.kind == OUTCOME_FAILED ||
        !awaits_policy(lookup, finish_without_hosts))
        lookup->done(lookup->context);
}

/* A host that the policy forbids stays in the list, to fail in its turn (RFC 8461 section 8.4). */
static void apply_policy(struct mx_lookup *lookup)
{
    const struct sts_result *result = lookup->sts_result;
    struct hosts *hosts = &lookup->location->hosts;

    for (size_t i = 0; i < hosts->count; i++)
        hosts->items[i].sts = sts_policy_judge(result->policy, hosts->items[i].name);
    if (!result->trouble || hosts->count == 0)
        return;
    hosts_free(hosts);
    lookup->failed_rank = 0;
    defer(lookup, "MTA-STS policy", lookup->nexthop.host,
          &(struct dns_answer){DNS_NOT_ASKED, result->trouble});
}

static void drop_unused_version(struct mx_lookup *lookup)
{
    struct location *location = lookup->location;
    struct hosts *hosts = &location->hosts;
    size_t kept = 0;

    for (size_t i = 0; i < hosts->count; i++) {
        if (config_uses_family(lookup->config, hosts->items[i].ip.family))
            hosts->items[kept++] = hosts->items[i];
        else
            free(hosts->items[i].name);
    }
    if (kept == 0 && hosts->count > 0) {
        outcome_set(&location->failure, OUTCOME_DEFERRED, "4.4.4",
                    "%s has only IPv%d addresses, which ip_versions leaves out",
                    lookup->nexthop.host, lookup->config->ip_versions == AF_INET ? 6 : 4);
        location->error.cause = CAUSE_LOOKUP;
    }
    hosts->count = kept;
}

/* Drops this host and all that rank no better, which would loop (RFC 5321 section 5.1). */
static void finish(struct mx_lookup *lookup)
{
    struct hosts *hosts = &lookup->location->hosts;

    if (awaits_policy(lookup, finish))
        return;
    if (lookup->sts_result)
        apply_policy(lookup);
    ranking_sort(hosts);
    uint32_t own_rank = self_rank(lookup->config, hosts, lookup->nexthop.configured);
    if (own_rank < lookup->own_rank)
        lookup->own_rank = own_rank;
    ranking_drop_from(hosts, lookup->own_rank);
    lookup->location->is_backup = !lookup->nexthop.configured && lookup->own_rank != NO_RANK;
    ranking_merge_addresses(hosts);
    hosts->incomplete = lookup->failed_rank < lookup->own_rank;
    if (hosts->count == 0 && !hosts->incomplete)
        explain_lack_of_hosts(lookup);
    drop_unused_version(lookup);
    ranking_cut(hosts, HOSTS_MAX);
    lookup->done(lookup->context);
}

static void add_address(struct hosts *hosts, const struct host *exchange, const struct ip *ip)
{
    struct host host = *exchange;

    host.ip = *ip;
    hosts_add(hosts, &host);
}

static void take_addresses(struct mx_lookup *lookup, struct host exchange,
                           const struct dns_answer *answer)
{
    struct hosts found = {0};

    /* A signed name keeps its TLSA records when its CNAME leads out (RFC 7672 section 2.2.2). */
    exchange.secure &= answer->secure || (answer->aliases > 0 && dns_is_trusted(lookup->dns));
    for (size_t i = 0; i < answer->count; i++)
        add_address(&found, &exchange, &answer->records[i].ip);
    ranking_sort(&found);
    for (size_t i = 0; i < found.count && i < HOSTS_MAX; i++)
        hosts_add(&lookup->location->hosts, &found.items[i]);
    hosts_free(&found);
    limit_ttl(lookup, answer->ttl);
}

static void ask_for_addresses(struct mx_lookup *lookup);

static void on_addresses(void *context, const struct dns_answer *answer)
{
    struct address_query *address = context;
    struct mx_lookup *lookup = address->lookup;

    address->query = NULL;
    if (lookup->nexthop.tls == TLS_DANE || lookup->nexthop.tls == TLS_AUTO)
        dns_expect_validation(lookup->dns, answer);
    if (!dns_answer_failed(answer)) {
        take_addresses(lookup, *address->exchange, answer);
    } else if (address->exchange->rank < lookup->failed_rank) {
        lookup->failed_rank = address->exchange->rank;
        defer(lookup, "address", address->exchange->name, answer);
    }
    if (--lookup->unanswered > 0)
        return;
    /* Mail is not to bounce for want of an address that we have not asked for. */
    lookup->asks_unused = !lookup->asks_unused && lookup->config->ip_versions != AF_UNSPEC &&
                          lookup->location->hosts.count == 0 && lookup->failed_rank == NO_RANK;
    if (lookup->asks_unused)
        ask_for_addresses(lookup);
    else
        finish(lookup);
}

static void ask_for_addresses(struct mx_lookup *lookup)
{
    lookup->query_count = 2 * lookup->exchanges.count;
    if (lookup->query_count == 0) {
        finish(lookup);
        return;
    }
    lookup->address_queries =
        mem_resize(lookup->address_queries, lookup->query_count, sizeof *lookup->address_queries);
    for (size_t i = 0; i < lookup->query_count; i++) {
        struct address_query *address = &lookup->address_queries[i];

        *address = (struct address_query){lookup, &lookup->exchanges.items[i / 2]};
        if (config_uses_family(lookup->config, i % 2 ? AF_INET6 : AF_INET) == lookup->asks_unused)
            continue;
        lookup->unanswered++;
        address->query = dns_ask(lookup->dns, address->exchange->name, i % 2 ? DNS_AAAA : DNS_A,
                                 on_addresses, address);
    }
}

static void add_exchange(struct mx_lookup *lookup, struct host exchange)
{
    exchange.port = lookup->nexthop.port;
    if (!lookup->nexthop.configured && exchange.rank < lookup->own_rank &&
        text_equal_nocase(exchange.name, lookup->config->hostname))
        lookup->own_rank = exchange.rank;
    hosts_add(&lookup->exchanges, &exchange);
}

static void take_exchanges(struct mx_lookup *lookup, const struct dns_answer *answer)
{
    for (size_t i = 0; i < answer->count; i++)
        if (*answer->records[i].target)
            add_exchange(lookup, (struct host){.name = answer->records[i].target,
                                               .rank = answer->records[i].preference,
                                               .via_mx = true,
                                               .secure = answer->secure});
    if (answer->status == DNS_NO_DATA) /* the implicit MX */
        add_exchange(lookup, (struct host){.name = lookup->nexthop.host, .secure = answer->secure});
}

/* /etc/hosts may know a next hop that the DNS does not. */
static bool find_in_hosts_file(struct mx_lookup *lookup)
{
    struct host host = {.name = lookup->nexthop.host, .port = lookup->nexthop.port};
    struct problem unused; /* the mail is deferred either way */

    return hosts_file_find(&host, &lookup->location->hosts, &unused) &&
           lookup->location->hosts.count > 0;
}

static void on_mx(void *context, const struct dns_answer *answer)
{
    struct mx_lookup *lookup = context;

    lookup->mx_query = NULL;
    if (lookup->nexthop.tls == TLS_DANE || lookup->nexthop.tls == TLS_AUTO)
        dns_expect_validation(lookup->dns, answer);
    take_exchanges(lookup, answer);
    if (lookup->exchanges.count > 0) {
        limit_ttl(lookup, answer->ttl);
        ranking_sort(&lookup->exchanges);
        ranking_drop_from(&lookup->exchanges, lookup->own_rank);
        ranking_cut(&lookup->exchanges, HOSTS_MAX);
        ask_for_addresses(lookup);
        return;
    }
    if (answer->status == DNS_NO_NAME && lookup->nexthop.configured && find_in_hosts_file(lookup)) {
        limit_ttl(lookup, TTL_HOSTS_FILE);
        finish(lookup);
        return;
    }
    lookup->location->hosts.incomplete = dns_answer_failed(answer);
    if (dns_answer_failed(answer))
        defer(lookup, "MX records", lookup->nexthop.host, answer);
    else if (answer->status == DNS_NO_NAME)
        refuse_unknown(lookup, "5.1.2", "does not exist in the DNS");
    else /* RFC 7505 section 4.1 */
        refuse(lookup, "5.1.10", "takes no mail: it has a null MX");
    finish_without_hosts(lookup);
}

/* /etc/hosts comes first. If it cannot be read we defer, as the DNS may give another address. */
static void look_up_configured_name(struct mx_lookup *lookup)
{
    const struct host *exchange = lookup->exchanges.items;
    struct problem problem;

    if (!hosts_file_find(exchange, &lookup->location->hosts, &problem)) {
        defer(lookup, "address", exchange->name, &(struct dns_answer){DNS_NOT_ASKED, problem.text});
        finish_without_hosts(lookup);
    } else if (lookup->location->hosts.count > 0) {
        limit_ttl(lookup, TTL_HOSTS_FILE);
        finish(lookup);
    } else {
        ask_for_addresses(lookup);
    }
}

static void look_up_name(struct mx_lookup *lookup)
{
    char *ascii = idn_to_ascii(lookup->nexthop.host);

    if (!ascii || !*ascii || *ascii == '[') {
        free(ascii);
        refuse(lookup, "5.1.2", "is not a valid domain");
        lookup->done(lookup->context);
        return;
    }
    free(lookup->nexthop.host);
    lookup->nexthop.host = ascii;
    if (lookup->nexthop.tls == TLS_AUTO && sts_is_domain(ascii))
        lookup->sts_lookup = sts_lookup_start(lookup->sts, ascii, on_policy, lookup);
    if (lookup->nexthop.mx) {
        lookup->mx_query = dns_ask(lookup->dns, ascii, DNS_MX, on_mx, lookup);
        return;
    }
    add_exchange(lookup, (struct host){.name = ascii, .secure = true});
    if (lookup->nexthop.configured)
        look_up_configured_name(lookup);
    else
        ask_for_addresses(lookup);
}

/* The domain of ann@192.0.2.1 is a name; only that of ann@[192.0.2.1] comes without `mx`. */
static bool is_literal(const struct nexthop *nexthop, struct ip *ip)
{
    if (!nexthop->configured)
        return !nexthop->mx && ip_parse(nexthop->host, ip);
    return nexthop->host[0] == '/' || ip_parse(nexthop->host, ip);
}

struct mx_lookup *mx_lookup_start(struct dns *dns, struct sts *sts, const struct config *config,
                                  const struct nexthop *nexthop, struct location *location,
                                  void (*done)(void *context), void *context)
{
    struct mx_lookup *lookup = mem_alloc(sizeof *lookup);
    struct host literal = {.name = nexthop->host, .ip.family = AF_UNIX, .port = nexthop->port};

    *lookup = (struct mx_lookup){dns,
                                 sts,
                                 config,
                                 *nexthop,
                                 location,
                                 done,
                                 context,
                                 .own_rank = NO_RANK,
                                 .failed_rank = NO_RANK};
    lookup->nexthop.host = mem_strdup(nexthop->host);
    lookup->nexthop.tls = tls_policy_of(config, nexthop);
    location->ttl = TTL_MAX;
    if (is_literal(nexthop, &literal.ip)) {
        hosts_add(&location->hosts, &literal);
        finish(lookup);
    } else {
        look_up_name(lookup);
    }
    return lookup;
}

void mx_lookup_hurry(struct mx_lookup *lookup)
{
    dns_hurry(lookup->mx_query);
    for (size_t i = 0; i < lookup->query_count; i++)
        dns_hurry(lookup->address_queries[i].query);
}

void mx_lookup_free(struct mx_lookup *lookup)
{
    if (!lookup)
        return;
    sts_lookup_free(lookup->sts_lookup);
    dns_cancel(lookup->mx_query);
    for (size_t i = 0; i < lookup->query_count; i++)
        dns_cancel(lookup->address_queries[i].query);
    free(lookup->address_queries);
    hosts_free(&lookup->exchanges);
    free(lookup->nexthop.host);
    free(lookup);
}

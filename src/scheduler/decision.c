#include "scheduler/decision.h"

#include <stdlib.h>
#include <string.h>

#include "ipc/terms.h"
#include "mail/address.h"
#include "mail/scan.h"
#include "scheduler/hold.h"

enum {
    LATE_START_MIN = 2,
    LATE_START_SHARE = 8, /* of the last cutoff */
};

_Static_assert((int)HOSTS_MAX <= (int)RETRY_PATHS_MAX, "every host is a path");

static const char *protocol_name(const struct nexthop *nexthop)
{
    return nexthop->protocol == PROTOCOL_LMTP ? "lmtp" : "smtp";
}

static void add_place(struct buffer *key, const struct nexthop *nexthop, const struct host *host)
{
    if (host->ip.family == AF_UNIX)
        buffer_format(key, "%s:%s", protocol_name(nexthop), host->name);
    else
        buffer_format(key, host->ip.family == AF_INET ? "%s:%s:%u" : "%s:[%s]:%u",
                      protocol_name(nexthop), ip_text(&host->ip).text, host->port);
    if (nexthop->login) /* a provider limits each account by itself */
        buffer_format(key, "/%s", nexthop->login);
}

static void add_terms(struct buffer *key, const struct config *config,
                      const struct candidate *candidate, const struct host *host)
{
    struct buffer demands = {0};

    if (terms_add_demands(config, candidate->nexthop, host, &demands)) {
        buffer_add_text(key, "host:");
        add_place(key, candidate->nexthop, host);
        buffer_add_text(key, demands.data);
    }
    buffer_free(&demands);
}

static void add_local(struct buffer *key, const struct config *config,
                      const struct candidate *candidate)
{
    char *address = address_qualify(candidate->address, config->hostname);

    text_lower(address + strlen(address) - strlen(address_domain(address))); /* Bob is not bob */
    buffer_format(key, "local:%s",
                  config->retry_use_local_part ? address : address_domain(address));
    if (config->retry_use_local_part && candidate->target)
        buffer_format(key, ":%s", candidate->target);
    free(address);
}

void decision_hint_key(const struct config *config, const struct candidate *candidate,
                       enum hint_kind kind, const struct host *host, struct buffer *key)
{
    buffer_clear(key);
    switch (kind) {
    case HINT_HOST:
        buffer_add_text(key, "host:");
        add_place(key, candidate->nexthop, host);
        break;
    case HINT_TERMS:
        add_terms(key, config, candidate, host);
        break;
    case HINT_STRUGGLE:
        buffer_add_text(key, "struggling:");
        add_place(key, candidate->nexthop, host);
        break;
    case HINT_MESSAGE:
        buffer_format(key, "message:%s:", queue_id_text(candidate->id).text);
        add_place(key, candidate->nexthop, host);
        break;
    case HINT_RECIPIENT:
        buffer_format(key, "recipient:%s:%s", candidate->address, candidate->sender);
        break;
    case HINT_DOMAIN:
        buffer_format(key, "domain:%s", candidate->nexthop->host);
        break;
    case HINT_LOCAL:
        add_local(key, config, candidate);
        break;
    case HINT_PACED:
        buffer_format(key, "paced:%s:%s", queue_id_text(candidate->id).text, candidate->address);
        break;
    case HINT_FLEET:
        buffer_add_text(key, "fleet:");
        add_place(key, candidate->nexthop, host);
        break;
    case HINT_NONE:
        break;
    }
}

const struct retry_rule *decision_rule(const struct retry_context *retry,
                                       const struct candidate *candidate, const struct host *host,
                                       const struct retry_error *error)
{
    char *address = address_qualify(candidate->address, retry->config->hostname);
    bool has_ip = host && host->ip.family != AF_UNIX;
    struct ip_text ip = has_ip ? ip_text(&host->ip) : (struct ip_text){""};
    struct retry_query query = {
        .host = host ? host->name : NULL,
        .ip = has_ip ? ip.text : NULL,
        .address = address,
        .sender = candidate->sender,
        .local = !candidate->nexthop,
        .error = *error,
    };

    /* The hint may have been made for a domain that reaches this address in the other way. */
    if (host)
        query.error.via_mx = host->via_mx;
    const struct retry_rule *rule = retry_rules_find(retry->rules, &query);
    free(address);
    return rule;
}

static struct path_hint find_hint(const struct retry_context *retry,
                                  const struct candidate *candidate, enum hint_kind kind,
                                  const struct host *host)
{
    struct buffer key = {0};

    if (retry->hints->table.count == 0)
        return (struct path_hint){host};
    decision_hint_key(retry->config, candidate, kind, host, &key);
    const struct hint *hint = hints_find(retry->hints, buffer_text(&key), retry->now);
    buffer_free(&key);
    return (struct path_hint){host, hint ? kind : HINT_NONE, hint};
}

time_t decision_queued_since(const struct retry_context *retry, const struct candidate *candidate)
{
    return time_max(candidate->arrived, hold_end(retry->hints, retry->now));
}

time_t decision_returns_at(const struct retry_context *retry, const struct candidate *candidate)
{
    const struct ages *ages = config_ages(&retry->config->queue_return, candidate->mail_class);

    return candidate->is_dead_letter || ages->count == 0
               ? TIME_NEVER
               : retry_return_time(ages, decision_queued_since(retry, candidate));
}

time_t decision_find_time(const struct retry_context *retry, const struct candidate *candidate,
                          enum hint_kind kind, const struct host *host)
{
    struct buffer key = {0};

    decision_hint_key(retry->config, candidate, kind, host, &key);
    time_t found = hints_find_time(retry->hints, key.data, retry->now);

    buffer_free(&key);
    return found;
}

const struct retry_rule *decision_rule_if_refused(const struct retry_context *retry,
                                                  const struct candidate *candidate,
                                                  const struct host *host)
{
    return decision_rule(retry, candidate, host, &(struct retry_error){CAUSE_REFUSED});
}

bool decision_is_untried(const struct outcome *last)
{
    return last->kind == OUTCOME_NONE ||
           (!last->reply && last->status && text_equal(last->status, "4.4.3"));
}

bool decision_is_late_start(const struct retry_context *retry, const struct candidate *candidate,
                            const struct host *host, time_t when)
{
    time_t age = when - decision_queued_since(retry, candidate);

    return age >= LATE_START_MIN &&
           age >= retry_cutoff(decision_rule_if_refused(retry, candidate, host)) / LATE_START_SHARE;
}

static time_t time_paced(const struct retry_context *retry, const struct candidate *candidate,
                         time_t since)
{
    if (!candidate->nexthop || retry->now - since < LATE_START_MIN)
        return 0;
    time_t ended = time_min(decision_find_time(retry, candidate, HINT_PACED, NULL), retry->now);

    return time_max(0, ended - since);
}

static void start_case(const struct retry_context *retry, const struct candidate *candidate,
                       struct decision *decision)
{
    const struct config *config = retry->config;
    struct retry_case *situation = &decision->situation;

    decision->cause = NULL;
    situation->path_count = 0;
    situation->incomplete = false;
    situation->warned = candidate->warned;
    situation->arrived = decision_queued_since(retry, candidate);
    situation->restarted =
        candidate->is_restarted ? situation->arrived : hold_end(retry->hints, retry->now);
    situation->released = candidate->released;
    situation->paced = time_paced(retry, candidate, situation->arrived);
    situation->returns_at = decision_returns_at(retry, candidate);
    /* All mail depends on a smarthost, so none is bounced without a try at it. */
    situation->delay_after_cutoff =
        config->delay_after_cutoff && !(candidate->nexthop && candidate->nexthop->configured);
}

/* A host gets one forced connection: its failure then counts for all other mail. */
static bool is_forced(const struct retry_context *retry, const struct candidate *candidate,
                      const struct path_hint *found)
{
    bool is_of_host = found->kind == HINT_HOST || found->kind == HINT_TERMS;

    return candidate->forced && (!is_of_host || found->hint->sequence <= retry->forced_at);
}

/* The retry time that another message's last try has left holds up no new mail. */
static struct retry_history history_for(const struct retry_context *retry,
                                        const struct candidate *candidate, const struct hint *hint)
{
    struct retry_history history = hint->history;
    /* Mail that has failed in the second of its arrival is not new. */
    bool is_new = candidate->arrived > history.last ||
                  (candidate->arrived == history.last && candidate->fresh);

    if (hint->released && (retry->in_run || is_new))
        history.next = time_min(history.next, retry->now);
    return history;
}

static void add_path(const struct retry_context *retry, const struct candidate *candidate,
                     struct decision *decision, struct path_hint found, bool tried)
{
    size_t index = decision->situation.path_count++;
    struct retry_path *path = &decision->situation.paths[index];

    decision->hints[index] = found;
    *path = (struct retry_path){.tried = tried};
    if (found.host)
        path->scope = found.kind == HINT_MESSAGE ? SCOPE_MESSAGE : SCOPE_HOST;
    if (!found.hint)
        return;
    path->rule = decision_rule(retry, candidate, found.host, &found.hint->error);
    path->history = history_for(retry, candidate, found.hint);
    /* A last try is over even if it failed at an earlier step than the hint's. */
    if (tried)
        path->history.last = time_max(path->history.last, found.last);
    path->traits = found.hint->error.traits & (found.host ? ERROR_ALL_TRAITS : ERROR_OURS);
    path->forced = is_forced(retry, candidate, &found);
    if (!decision->cause || found.hint->history.last > decision->cause->history.last)
        decision->cause = found.hint;
}

static bool knows_hosts(const struct candidate *candidate)
{
    return candidate->hosts && candidate->hosts->count > 0;
}

/* As retry_next_try(): the clock may have been set back since, or the cap lowered. */
static time_t holds_until(const struct retry_context *retry, const struct candidate *candidate,
                          const struct path_hint *found)
{
    const struct retry_rule cap = {.interval_max = retry->config->retry_interval_max};
    struct retry_history history = history_for(retry, candidate, found->hint);

    return is_forced(retry, candidate, found) ? retry->now
                                              : retry_next_try(&cap, &history, retry->now);
}

/* Of the failures at a host that concern the recipient, the one that holds it back longest. */
static struct path_hint find_host_hint(const struct retry_context *retry,
                                       const struct candidate *candidate, const struct host *host)
{
    enum hint_kind last = candidate->fresh ? HINT_TERMS : HINT_MESSAGE;
    struct path_hint worst = {host};
    time_t latest = 0;

    for (enum hint_kind kind = HINT_HOST; kind <= last; kind++) {
        struct path_hint found = find_hint(retry, candidate, kind, host);

        if (!found.hint)
            continue;
        if (found.hint->history.last <= retry->now) /* the clock may have been set back */
            latest = time_max(latest, found.hint->history.last);
        /* A refusal of our address is always owed a new try, so it must not hide a dead host. */
        if (worst.hint && kind == HINT_MESSAGE && found.hint->error.traits & ERROR_TURNED_AWAY)
            continue;
        if (!worst.hint ||
            holds_until(retry, candidate, &found) > holds_until(retry, candidate, &worst))
            worst = found;
    }
    worst.last = latest;
    return worst;
}

/* The two functions below return whether the verdict is to try. */

static bool judge_hosts(const struct retry_context *retry, const struct candidate *candidate,
                        struct decision *decision)
{
    start_case(retry, candidate, decision);
    for (size_t i = 0; i < candidate->hosts->count; i++)
        add_path(retry, candidate, decision,
                 find_host_hint(retry, candidate, &candidate->hosts->items[i]),
                 candidate->tried >> i & 1);
    decision->situation.incomplete = candidate->hosts->incomplete;
    if (candidate->hosts->incomplete)
        decision->situation.lookup_rule =
            decision_rule(retry, candidate, NULL, &(struct retry_error){CAUSE_LOOKUP});
    decision->verdict = retry_judge(&decision->situation, retry->now);
    return decision->verdict.action == RETRY_TRY;
}

static bool judge_hint(const struct retry_context *retry, const struct candidate *candidate,
                       enum hint_kind kind, struct decision *decision)
{
    bool tried = candidate->failed == kind;
    bool holds_back = tried || (!candidate->fresh && !candidate->tried);
    struct path_hint found =
        holds_back ? find_hint(retry, candidate, kind, NULL) : (struct path_hint){0};

    start_case(retry, candidate, decision);
    add_path(retry, candidate, decision, found, tried);
    /* A failed lookup hides every host, and may mean only that we are offline. */
    decision->situation.incomplete = found.kind == HINT_DOMAIN;
    decision->situation.lookup_rule = decision->situation.paths[0].rule;
    /* As in Exim, a rule for a 4xx to RCPT can name the host. The best one stands for them all. */
    if (found.kind == HINT_RECIPIENT && knows_hosts(candidate))
        decision->situation.paths[0].rule =
            decision_rule(retry, candidate, &candidate->hosts->items[0], &found.hint->error);
    decision->verdict = retry_judge(&decision->situation, retry->now);
    return decision->verdict.action == RETRY_TRY;
}

/*
 * After a failure at RCPT, another host may know better. To ask them all would only annoy a site
 * that greylists, so that is left to the retries, and to those that send no content or password.
 */
static bool may_ask_another_host(const struct retry_context *retry,
                                 const struct candidate *candidate)
{
    const struct hint *hint = find_hint(retry, candidate, HINT_RECIPIENT, NULL).hint;

    return knows_hosts(candidate) &&
           (!candidate->failed_again ||
            (hint && hint->history.tries > 1 && !(hint->error.traits & ERROR_SENT)));
}

/* A recipient that waits for its own retry time is not tried then if its hosts still wait. */
static void await_hosts_too(const struct retry_context *retry, const struct candidate *candidate,
                            struct decision *decision)
{
    struct decision of_hosts;

    judge_hosts(retry, candidate, &of_hosts);
    if (of_hosts.verdict.action == RETRY_WAIT && of_hosts.verdict.until > decision->verdict.until)
        *decision = of_hosts;
}

void decision_make(const struct retry_context *retry, const struct candidate *candidate,
                   struct decision *decision)
{
    if (!candidate->nexthop) {
        judge_hint(retry, candidate, HINT_LOCAL, decision);
    } else if (candidate->failed == HINT_DOMAIN) {
        judge_hint(retry, candidate, HINT_DOMAIN, decision);
    } else if (candidate->failed == HINT_RECIPIENT) {
        if (!may_ask_another_host(retry, candidate) || !judge_hosts(retry, candidate, decision))
            judge_hint(retry, candidate, HINT_RECIPIENT, decision);
    } else if (judge_hint(retry, candidate, HINT_RECIPIENT, decision)) {
        if (knows_hosts(candidate))
            judge_hosts(retry, candidate, decision);
        else
            judge_hint(retry, candidate, HINT_DOMAIN, decision);
    } else if (decision->verdict.action == RETRY_WAIT && knows_hosts(candidate)) {
        await_hosts_too(retry, candidate, decision);
    }
}

void decision_forecast(const struct retry_context *retry, const struct candidate *candidate,
                       const struct retry_error *assumed, struct retry_forecast *forecast)
{
    struct decision decision;

    decision_make(retry, candidate, &decision);
    /* A recipient's own failure that is due again still has its clock running. */
    if (!decision.cause && candidate->nexthop && !candidate->fresh &&
        find_hint(retry, candidate, HINT_RECIPIENT, NULL).hint)
        judge_hint(retry, candidate, HINT_RECIPIENT, &decision);
    const struct retry_error *error = decision.cause ? &decision.cause->error : assumed;
    for (size_t i = 0; i < decision.situation.path_count; i++) {
        if (decision.hints[i].hint)
            continue;
        decision.situation.paths[i].rule =
            decision_rule(retry, candidate, decision.hints[i].host, error);
        decision.situation.paths[i].traits = error->traits & ERROR_SENT;
    }
    *forecast = (struct retry_forecast){decision.situation, retry->now};
}

time_t decision_gives_up(const struct retry_context *retry, const struct candidate *candidate)
{
    struct retry_forecast forecast;

    decision_forecast(retry, candidate, &(struct retry_error){CAUSE_OTHER}, &forecast);
    return retry_promise(forecast);
}

bool decision_yields(const struct decision *decision, size_t path)
{
    const struct retry_path *paths = decision->situation.paths;

    for (size_t i = 0; paths[path].scope == SCOPE_MESSAGE && i < decision->situation.path_count;
         i++)
        if (decision->verdict.paths >> i & 1 && paths[i].history.last < paths[path].history.last)
            return true;
    return false;
}

time_t decision_next_host_due(const struct decision *decision, time_t now)
{
    const struct retry_case *situation = &decision->situation;
    time_t first = decision->verdict.until > now ? decision->verdict.until : TIME_NEVER;

    for (size_t i = 0; i < situation->path_count; i++) {
        time_t due = retry_next_try(situation->paths[i].rule, &situation->paths[i].history, now);

        if (due > now)
            first = time_min(first, due);
    }
    return first;
}

time_t decision_last_offer(const struct retry_context *retry, const struct candidate *candidate,
                           const char *host_key)
{
    if (candidate->fresh)
        return 0;
    char *key = mem_format("message:%s:%s", queue_id_text(candidate->id).text,
                           text_after(host_key, "host:"));
    const struct hint *hint = hints_find(retry->hints, key, retry->now);

    free(key);
    if (!hint)
        hint = find_hint(retry, candidate, HINT_RECIPIENT, NULL).hint;
    return hint ? hint->history.last : 0;
}

bool decision_is_warnable(const char *sender, unsigned traits)
{
    char *local = address_local_part(sender);
    bool warned = *sender && !text_after(local, "owner-") && !text_ends_nocase(local, "-request");

    free(local);
    return warned && !(traits & TRAIT_UNATTENDED);
}

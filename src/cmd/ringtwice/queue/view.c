#include "cmd/ringtwice/queue/view.h"

#include <string.h>

#include "base/log.h"
#include "cmd/ringtwice/command.h"
#include "hints/store.h"
#include "hints/usage.h"
#include "mail/address.h"
#include "net/locate.h"
#include "scheduler/backlog.h"
#include "scheduler/fleet_wait.h"
#include "scheduler/hold.h"

static void load_rules(struct queue_view *view, const struct config *config, time_t queue_interval)
{
    struct problem problem;

    if (!(view->rules = retry_rules_load(config, NULL, queue_interval, &problem)))
        log_warning("the retry rules are left out: %s", problem.text);
    view->router = router_new(config);
    router_open_srs(view->router);
    view->retry = (struct retry_context){config, view->rules, &view->hints, .now = clock_now()};
}

bool queue_view_open(struct queue_view *view, const struct config *config, struct problem *problem)
{
    struct control_answer answer = {0};

    *view = (struct queue_view){.hints.expire = config->retry_data_expire};
    if (!(view->spool = spool_open(config->spool, problem)))
        return false;
    view->runner_is_up =
        command_fetch(config, CONTROL_SAVE, &(struct control_request){0}, &answer, NULL);
    if (!hints_load(&view->hints, config->spool, problem))
        log_warning("the hints are left out: %s", problem->text);
    load_rules(view, config, (time_t)answer.changed);
    return true;
}

bool queue_view_open_with(struct queue_view *view, const struct config *config, struct hints hints,
                          struct problem *problem)
{
    *view = (struct queue_view){.hints = hints, .runner_is_up = true};
    if (!(view->spool = spool_open(config->spool, problem)))
        return false;
    load_rules(view, config, 0);
    return true;
}

void queue_view_close(struct queue_view *view)
{
    router_free(view->router);
    retry_rules_free(view->rules);
    hints_free(&view->hints);
    spool_close(view->spool);
}

static void decide(const struct queue_view *view, struct recipient_status *status)
{
    if (view->rules)
        decision_make(&view->retry, &status->candidate, &status->decision);
    else
        status->decision = (struct decision){{RETRY_TRY}};
}

void queue_view_recipient(struct queue_view *view, const struct spool_file *file, size_t index,
                          struct recipient_status *status)
{
    const struct envelope *envelope = &file->envelope;
    const struct recipient *recipient = &envelope->recipients.items[index];
    struct route *route = &status->route;

    router_route(view->router, envelope, index, route);
    status->known = (struct cached_hosts){0};
    status->candidate = (struct candidate){
        .id = file->id,
        .arrived = envelope->arrived + file->spared_age,
        .is_restarted = file->spared_age > 0,
        .released = file->released_age ? envelope->arrived + file->released_age : 0,
        .mail_class = file->facts.mail_class,
        .is_bulk = backlog_is_bulk(&file->facts),
        .warned = file->warned_age > 0,
        .is_dead_letter = recipient->kind == RECIPIENT_DEAD_LETTER,
        .sender = envelope_sender(envelope, index),
        .address = envelope_address(envelope, index),
        .target = recipient_is_named(recipient->kind) ? NULL : route->mailbox,
        .fresh = recipient->outcome.kind == OUTCOME_NONE,
    };
    if (route->kind == ROUTE_REMOTE) {
        struct buffer key = {0};

        host_cache_key(&route->nexthop, &key);
        status->known = host_cache_load(&view->hints, key.data, view->retry.now);
        status->candidate.nexthop = &route->nexthop;
        status->candidate.hosts = &status->known.hosts;
        buffer_free(&key);
    }
    decide(view, status);
}

bool destination_is_domain(const struct config *config, const char *destination)
{
    return destination[0] == '@' ||
           (!strchr(destination, '@') &&
            (strpbrk(destination, ".[") || config_domain_is_local(config, destination)));
}

char *destination_address(const struct config *config, const char *destination)
{
    return destination_is_domain(config, destination)
               ? mem_format("postmaster@%s", destination + (destination[0] == '@'))
               : address_qualify(destination, config->hostname);
}

void queue_view_new_mail(struct queue_view *view, const char *address, struct spool_file *file,
                         struct recipient_status *status)
{
    *file = (struct spool_file){.fd = -1, .envelope.arrived = view->retry.now};
    file->envelope.origin = ORIGIN_LOCAL;
    file->envelope.sender = mem_format("postmaster@%s", view->retry.config->origin);
    recipients_add(&file->envelope.recipients, RECIPIENT_ADDRESS, address);
    queue_view_recipient(view, file, 0, status);
}

void queue_view_locate(struct queue_view *view, struct recipient_status *status,
                       struct location *location)
{
    *location = (struct location){0};
    if (status->route.kind != ROUTE_REMOTE || status->known.hosts.count > 0)
        return;
    locate_now(view->retry.config, &status->route.nexthop, location);
    hosts_free(&status->known.hosts);
    status->known.hosts = location->hosts;
    location->hosts = (struct hosts){0};
    decide(view, status);
}

void recipient_status_free(struct recipient_status *status)
{
    route_free(&status->route);
    hosts_free(&status->known.hosts);
}

bool recipient_gets_warning(const struct spool_file *file, size_t index)
{
    return decision_is_warnable(file->envelope.sender, file->facts.traits) &&
           recipient_wants(&file->envelope.recipients.items[index], NOTIFY_DELAY);
}

static uint32_t need_of(const struct queue_view *view, const struct candidate *candidate,
                        const char *pace, const struct pace_limits *limits)
{
    if (!limits || candidate->mail_class == CLASS_URGENT)
        return 1;
    if (candidate->is_bulk)
        return usage_need_max(limits);
    uint32_t waiting = backlog_in_hints(&view->hints, pace, candidate->sender, view->retry.now);

    return waiting ? waiting : 1;
}

/* When the `pace` lines let the recipient go to that host, which is NULL if none is known. */
static time_t paces_open(const struct queue_view *view, const struct candidate *candidate,
                         const struct host *host)
{
    const struct config *config = view->retry.config;
    struct strings names =
        config_paces(config, address_domain(candidate->address), candidate->nexthop,
                     host ? host->name : candidate->nexthop->host);
    int64_t now_ms = clock_now_ms();
    int64_t wait_ms = 0;

    for (size_t i = 0; i < names.count; i++) {
        const struct pace_limits *limits = usage_limits(config, names.items[i]);
        uint32_t need = need_of(view, candidate, names.items[i], limits);
        struct usage usage;

        usage_load(&usage, &view->hints, names.items[i], now_ms, now_ms);
        if (limits)
            wait_ms = time_max(wait_ms, usage_wait(&usage, limits, need, now_ms));
        if (config->shared_hints.name)
            wait_ms =
                time_max(wait_ms, time_max(usage.shared_ms[0], usage.shared_ms[need > 1]) - now_ms);
        usage_free(&usage);
    }
    strings_free(&names);
    return wait_ms > 0 ? (now_ms + wait_ms) / 1000 : 0;
}

static bool is_paced(const struct queue_view *view, const struct recipient_status *status)
{
    const struct candidate *candidate = &status->candidate;

    return candidate->nexthop && candidate->fresh && view->retry.config->pace.count > 0 &&
           paces_open(view, candidate,
                      status->known.hosts.count ? status->known.hosts.items : NULL);
}

void queue_view_reason(const struct queue_view *view, const struct recipient_status *status,
                       struct buffer *out)
{
    const struct config *config = view->retry.config;
    const struct candidate *candidate = &status->candidate;
    const struct decision *decision = &status->decision;

    /* A dead host is not the reason while another could be tried. */
    if (hold_applies(config, candidate->nexthop))
        buffer_format(out, HOLD_REASON, config->hold_remote_mail);
    else if (decision->cause && !(decision->verdict.action == RETRY_TRY && is_paced(view, status)))
        outcome_describe(&decision->cause->outcome, out);
    else if (!fleet_wait_explain(&view->retry, candidate, out) && is_paced(view, status))
        buffer_add_text(out, "it waits for its pace");
}

struct opening {
    time_t at;
    enum obstacle obstacle;
    const struct host *host;
};

/* Until when the fleet keeps it from that path's host, or 0. */
static time_t fleet_opens(const struct retry_context *retry, const struct candidate *candidate,
                          const struct decision *decision, size_t path)
{
    if (!retry->config->shared_hints.name)
        return 0;
    return time_min(decision_find_time(retry, candidate, HINT_FLEET, decision->hints[path].host),
                    fleet_wait_end(retry, candidate, decision, path));
}

/* If the fleet calls all hosts dead that are to be tried first, the others have their turn. */
static void add_other_hosts(const struct retry_context *retry, struct candidate candidate,
                            struct decision *decision)
{
    struct decision other;

    for (size_t i = 0; i < decision->situation.path_count && decision->hints[i].host; i++)
        if (fleet_opens(retry, &candidate, decision, i) > retry->now)
            candidate.tried |= UINT32_C(1) << i;
    if (decision->verdict.paths & ~candidate.tried)
        return;
    decision_make(retry, &candidate, &other);
    decision->verdict.paths |= other.verdict.paths;
}

/* When the paces and the fleet let a remote recipient go to a host that the decision allows. */
static struct opening first_opening(const struct queue_view *view,
                                    const struct retry_context *retry,
                                    const struct candidate *candidate,
                                    const struct decision *decision)
{
    struct opening first = {TIME_NEVER};
    uint32_t best_rank = UINT32_MAX;

    if (!decision->hints[0].host)
        return (struct opening){paces_open(view, candidate, NULL), OBSTACLE_PACE};
    /* Mail waits for the pace of the best host that it can go to. The hosts are in that order. */
    for (size_t i = 0;
         i < decision->situation.path_count && decision->hints[i].host->rank <= best_rank; i++) {
        if (!(decision->verdict.paths >> i & 1))
            continue;
        const struct host *host = decision->hints[i].host;
        struct opening own = {paces_open(view, candidate, host), OBSTACLE_PACE, host};
        time_t usable = fleet_opens(retry, candidate, decision, i);

        if (usable > own.at)
            own = (struct opening){usable, OBSTACLE_FLEET, host};
        if (usable <= retry->now && !decision_yields(decision, i))
            best_rank = host->rank;
        if (own.at < first.at)
            first = own;
    }
    return first;
}

/* The same for a try that the rules want at `due`. Mail chooses again whenever a host comes due. */
static struct opening find_opening(const struct queue_view *view, const struct candidate *candidate,
                                   time_t due)
{
    struct retry_context retry = view->retry;
    struct opening opening = {0};
    struct decision decision;

    for (retry.now = due;; retry.now = opening.at) {
        decision_make(&retry, candidate, &decision);
        if (decision.verdict.action != RETRY_TRY)
            return opening;
        add_other_hosts(&retry, *candidate, &decision);
        struct opening first = first_opening(view, &retry, candidate, &decision);

        if (first.at <= retry.now)
            return opening;
        opening = first;
        opening.at = decision_next_host_due(&decision, retry.now);
        if (first.at <= opening.at)
            return first;
    }
}

/* Has the forecast start later, if its first try would have to wait for a pace or the fleet. */
static void await_opening(const struct queue_view *view, const struct recipient_status *status,
                          const struct outcome *last, struct recipient_times *times)
{
    const struct config *config = view->retry.config;
    const struct candidate *candidate = &status->candidate;
    struct retry_case *situation = &times->forecast.situation;

    if (!candidate->nexthop || (config->pace.count == 0 && !config->shared_hints.name))
        return;
    struct retry_forecast trial = times->forecast;

    if (retry_forecast_next(&trial) != RETRY_TRY)
        return;
    struct opening opening = find_opening(view, candidate, trial.now);

    if (opening.at <= trial.now)
        return;
    times->obstacle = opening.obstacle;
    times->forecast.now = time_min(opening.at, time_max(situation->returns_at, trial.now));
    if (opening.obstacle == OBSTACLE_PACE && decision_is_untried(last) &&
        decision_is_late_start(&view->retry, candidate, opening.host, opening.at))
        situation->paced = opening.at - situation->arrived;
}

void queue_view_times(const struct queue_view *view, const struct spool_file *file, size_t index,
                      const struct recipient_status *status, struct recipient_times *times)
{
    const struct retry_context *retry = &view->retry;
    const struct candidate *candidate = &status->candidate;
    struct retry_error assumed = {candidate->nexthop ? CAUSE_REFUSED : CAUSE_OTHER};
    struct retry_forecast *forecast = &times->forecast;
    const struct ages *ages = config_ages(&retry->config->queue_warn, candidate->mail_class);
    time_t delayed_since = hold_concerns(candidate->nexthop)
                               ? decision_queued_since(retry, candidate)
                               : candidate->arrived;
    time_t warning =
        time_max(retry_next_warning(ages, delayed_since, file->warned_age), retry->now);

    *times = (struct recipient_times){TIME_NEVER, OBSTACLE_NONE, TIME_NEVER, TIME_NEVER};
    if (!view->rules)
        return;
    decision_forecast(retry, candidate, &assumed, forecast);
    if (file->held || hold_applies(retry->config, candidate->nexthop))
        return;
    if (status->route.outcome.kind == OUTCOME_FAILED) {
        *times = (struct recipient_times){retry->now, OBSTACLE_NONE, TIME_NEVER, retry->now,
                                          RETRY_GIVE_UP};
        return;
    }
    if (decision_is_warnable(file->envelope.sender, file->facts.traits))
        forecast->warns_at = warning;
    await_opening(view, status, &file->envelope.recipients.items[index].outcome, times);
    while ((times->end = retry_forecast_next(forecast)) == RETRY_TRY)
        times->next_try = time_min(times->next_try, forecast->now);
    if (candidate->is_dead_letter || retry->config->hold_remote_mail) { /* it is not given up */
        if (candidate->is_dead_letter || times->next_try == TIME_NEVER)
            times->next_try = time_min(times->next_try, retry->now + retry->config->retry_interval);
        return;
    }
    times->gives_up = forecast->now;
    if (warning < times->gives_up && recipient_gets_warning(file, index))
        times->warning = warning;
}

bool recipient_awaits_run(const struct spool_file *file, const struct recipient_status *status,
                          const struct recipient_times *times, time_t now)
{
    return file->envelope.start == START_QUEUE_RUN && status->candidate.fresh &&
           times->next_try <= now;
}

/*
 * Hands each event to its module, and works through the lists a bounded piece at a time. The way of
 * a recipient:
 *
 *   agenda ─► routing ─► dispatch ─► attempt ┄ result ─► finish ─► review ─► notify
 *     ▲                                           │
 *     └───────────────── defer ◄──────────────────┘
 *
 * No module calls an earlier one. It puts the work on a list, and scheduler_run() comes round.
 */
#include "scheduler/scheduler.h"

#include <stdlib.h>

#include "ipc/summary.h"
#include "scheduler/blame.h"
#include "scheduler/defer.h"
#include "scheduler/dispatch.h"
#include "scheduler/failure.h"
#include "scheduler/fleet.h"
#include "scheduler/hold.h"
#include "scheduler/lookup.h"
#include "scheduler/notify.h"
#include "scheduler/order.h"
#include "scheduler/pacing.h"
#include "scheduler/quota.h"
#include "scheduler/record.h"
#include "scheduler/result.h"
#include "scheduler/review.h"
#include "scheduler/routing.h"
#include "scheduler/throttle.h"

enum {
    TURN_STEPS = 512,
    /* Timers do not see the time of day change, or the host sleep. This bounds how late we do. */
    SLEEP_MAX = 10,
    TIDY_INTERVAL = 30,
    WATCH_DELAY = 3,   /* seconds for sendmail to come and watch */
    BEHIND_SHARE = 10, /* inflow is slowed when this part of queue_messages_max is in line */
};

struct scheduler {
    struct context context;
    struct queue queue;
    bool has_transport;
    struct timer tidy;
    time_t hints_tidied;
    time_t hosts_refreshed;
};

static struct attempt *attempt_of(struct action *action)
{
    return CONTAINER_OF(action, struct attempt, action);
}

static void tidy(struct scheduler *scheduler)
{
    struct context *context = &scheduler->context;

    if (llabs(context->now - scheduler->hints_tidied) >= time_min(context->hints->expire, HOUR)) {
        scheduler->hints_tidied = context->now;
        hints_tidy(context->hints, context->now);
    }
    counters_store(&context->counters, context->hints, context->now);
    destinations_tidy(&scheduler->queue.destinations);
    lanes_tidy(&scheduler->queue.lanes);
    timer_set(context, &scheduler->tidy, time_min(TIDY_INTERVAL, context->hints->expire) * 1000);
}

static void fire(struct scheduler *scheduler, struct timer *timer)
{
    struct queue *queue = &scheduler->queue;

    timer_cancel(timer);
    switch (timer->kind) {
    case TIMER_TIDY:
        tidy(scheduler);
        break;
    case TIMER_ALIAS_PAUSE:
        routing_end_pause(queue);
        break;
    case TIMER_SLOW_LOOKUPS:
        lookup_release_slots(queue);
        break;
    case TIMER_FLEET:
        fleet_review(queue);
        break;
    case TIMER_QUOTA:
        quota_review(queue, CONTAINER_OF(timer, struct quota, timer));
        break;
    case TIMER_SITE_PAUSE:
        throttle_end_pause(queue, CONTAINER_OF(timer, struct site, pause));
        break;
    case TIMER_PACE:
        lanes_wake(&queue->lanes, CONTAINER_OF(timer, struct pace, opening));
        break;
    case TIMER_SLOW_TURN:
        pacing_pass_turn(queue, CONTAINER_OF(timer, struct lane, slow_turn));
        break;
    case TIMER_SLOW_ATTEMPT: {
        struct attempt *attempt = CONTAINER_OF(timer, struct attempt, slow);

        if (destination_is_remote(attempt->destination))
            blame_connected(queue, attempt);
        else
            attempt_stall(queue, attempt);
    }
    }
}

static struct timer *first_timer(const struct context *context)
{
    return CONTAINER_OF(context->timers.next, struct timer, link); /* there is always TIMER_TIDY */
}

static struct entry *first_due(const struct queue *queue)
{
    struct entry *first = agenda_first(&queue->agenda);

    return first && first->wake <= queue->context->now ? first : NULL;
}

static void start_work(struct scheduler *scheduler)
{
    struct queue *queue = &scheduler->queue;
    time_t now = scheduler->context.now;
    struct destination *destination;

    if (scheduler->context.daemon && llabs(now - scheduler->hosts_refreshed) >= SLEEP_MAX) {
        scheduler->hosts_refreshed = now;
        lookup_refresh(queue, false);
    }
    for (unsigned steps = 0; steps < TURN_STEPS / 2 && first_due(queue); steps++)
        message_wake(queue, message_revive(queue, first_due(queue)));
    for (unsigned steps = 0; steps < TURN_STEPS && !list_empty(&queue->unrouted); steps++)
        routing_route(queue, DELIVERY_OF(queue->unrouted.next));
    queue->waves += !first_due(queue) && list_empty(&queue->unrouted);
    /* A lane moves when no line does, so that the last turn has been used before the next. */
    for (unsigned steps = 0; steps < 2 * TURN_STEPS;) {
        if ((destination = destinations_next(&queue->destinations)))
            steps += dispatch_line(queue, destination);
        else if (pacing_step(queue))
            steps++;
        else
            break;
    }
    review_touched(queue);
    notify_start(queue);
}

static int64_t time_to_sleep(const struct scheduler *scheduler)
{
    const struct context *context = &scheduler->context;
    const struct entry *first = agenda_first(&scheduler->queue.agenda);
    int64_t sleep = first_timer(context)->due - context->steady_ms;

    if (first && !context->stopping)
        sleep = time_min(sleep,
                         time_min(first->wake, context->now + SLEEP_MAX) * 1000 - context->wall_ms);
    return time_max(sleep, 0);
}

int64_t scheduler_run(struct scheduler *scheduler)
{
    struct context *context = &scheduler->context;
    struct queue *queue = &scheduler->queue;

    while (first_timer(context)->due <= context->steady_ms)
        fire(scheduler, first_timer(context));
    if (!context->stopping)
        start_work(scheduler);
    review_touched(queue);
    paces_save(&queue->lanes.paces, false);
    queue->gauge->behind = queue->ready_count > context->config->queue_messages_max / BEHIND_SHARE;
    if (!context->stopping && (first_due(queue) || !list_empty(&queue->unrouted) ||
                               destinations_next(&queue->destinations) ||
                               !list_empty(&queue->lanes.runnable) || notify_can_start(queue)))
        return 0;
    defer_release_hosts(queue);
    return time_to_sleep(scheduler);
}

struct action *scheduler_next_action(struct scheduler *scheduler)
{
    struct context *context = &scheduler->context;
    struct list *first = context->new_actions.next;

    if (list_empty(&context->new_actions))
        return NULL;
    list_remove(first);
    list_append(&context->open_actions, first);
    return CONTAINER_OF(first, struct action, link);
}

void scheduler_flush(struct scheduler *scheduler)
{
    review_touched(&scheduler->queue);
}

void scheduler_set_time(struct scheduler *scheduler, struct moment now)
{
    struct context *context = &scheduler->context;
    time_t before = context->now;

    context->wall_ms = now.wall_ms;
    context->now = now.wall_ms / 1000;
    context->steady_ms = now.steady_ms;
    if (context->now < before - 1) {
        context_log(context, SEVERITY_WARNING, "the clock has gone back by %s",
                    duration_text(before - context->now).text);
        queue_wake_all(&scheduler->queue);
    }
}

void scheduler_set_transport(struct scheduler *scheduler, bool up)
{
    scheduler->has_transport = up;
    destinations_set_limits(&scheduler->queue.destinations, up);
}

void scheduler_set_fleet(struct scheduler *scheduler, struct fleet_link *link)
{
    fleet_set_link(&scheduler->queue, link);
}

void scheduler_fleet_answer(struct scheduler *scheduler, const struct shared_question *question,
                            struct shared_answer answer)
{
    fleet_take_answer(&scheduler->queue, question, answer);
}

void scheduler_configure(struct scheduler *scheduler, const struct config *config,
                         const struct retry_rules *rules)
{
    struct queue *queue = &scheduler->queue;

    scheduler->context.config = config;
    scheduler->context.rules = rules;
    scheduler->context.hints->expire = config->retry_data_expire;
    destinations_set_limits(&queue->destinations, scheduler->has_transport);
    hold_follow_settings(scheduler->context.hints, config, scheduler->context.now);
    failure_retry_terms(queue, TIME_NEVER);
    pacing_configure(queue);
    /* Which addresses are the same depends on which domains are local. */
    list_each (link, &queue->files)
        expansion_free(&CONTAINER_OF(link, struct cached_file, link)->expansion);
    destinations_expire(&queue->destinations);
    table_each (entry, &queue->destinations.by_key)
        list_splice(&queue->unrouted, &CONTAINER_OF(entry, struct destination, entry)->ready);
    index_each (entry, &queue->messages)
        each_delivery (delivery, MESSAGE_OF(entry))
            if (delivery->lane)
                delivery_forget_hosts(delivery);
    queue_wake_all(queue);
}

void scheduler_add_message(struct scheduler *scheduler, struct spool_file *file, bool swept)
{
    time_t now = scheduler->context.now;
    bool watched =
        file->envelope.start == START_WATCHED && file->envelope.arrived + WATCH_DELAY > now;
    struct message *message = record_load(&scheduler->queue, file);

    message->parked &= !swept;
    if (watched)
        message_wake_at(&scheduler->queue, message, now + WATCH_DELAY);
    else
        message_wake(&scheduler->queue, message);
}

void scheduler_count_damaged(struct scheduler *scheduler)
{
    scheduler->context.counters.values[COUNT_DAMAGED]++;
}

void scheduler_sweep(struct scheduler *scheduler)
{
    index_each (entry, &scheduler->queue.messages) {
        struct message *message = MESSAGE_OF(entry);

        if (message->parked)
            message_wake_at(&scheduler->queue, message, 0);
        message->parked = false;
    }
    lookup_refresh(&scheduler->queue, true);
}

void scheduler_share_paces(struct scheduler *scheduler, bool shared)
{
    scheduler->queue.lanes.paces.are_shared = shared;
    pacing_configure(&scheduler->queue);
}

void scheduler_leased(struct scheduler *scheduler, struct action *action, uint32_t granted,
                      int64_t wait_ms)
{
    struct lanes *lanes = &scheduler->queue.lanes;

    lanes_wake(lanes, pace_leased(&lanes->paces, action, granted, wait_ms));
}

void scheduler_trimmed(struct scheduler *scheduler, struct action *action)
{
    quota_trimmed(&scheduler->queue, CONTAINER_OF(action, struct quota, action));
}

void scheduler_user_found(struct scheduler *scheduler, struct action *action)
{
    routing_user_found(&scheduler->queue, action);
}

void scheduler_hosts_found(struct scheduler *scheduler, struct action *action,
                           const struct resolution *resolution)
{
    lookup_finish(&scheduler->queue, action, resolution);
}

void scheduler_connected(struct scheduler *scheduler, struct action *action)
{
    blame_connected(&scheduler->queue, attempt_of(action));
}

void scheduler_results(struct scheduler *scheduler, struct action *action,
                       const struct result *results)
{
    result_take(&scheduler->queue, attempt_of(action), results, NULL);
}

void scheduler_local_result(struct scheduler *scheduler, struct action *action, size_t count,
                            const struct result *result, struct recipients *targets)
{
    result_take_alike(&scheduler->queue, attempt_of(action), count, result, targets);
}

void scheduler_abandon(struct scheduler *scheduler, struct action *action, enum blame blame,
                       const char *reason)
{
    result_missing(&scheduler->queue, attempt_of(action), blame, reason);
}

void scheduler_report_written(struct scheduler *scheduler, struct action *action,
                              enum spool_status status, struct queue_id id,
                              const struct problem *problem)
{
    notify_written(&scheduler->queue, action, status, id, problem);
}

bool scheduler_order(struct scheduler *scheduler, struct order *order)
{
    return order_apply(&scheduler->queue, order);
}

bool scheduler_order_is_done(const struct scheduler *scheduler, struct order *order)
{
    return order_is_done(&scheduler->queue, order);
}

bool scheduler_knows(const struct scheduler *scheduler, struct queue_id id)
{
    const struct queue *queue = &scheduler->queue;

    return index_find(&queue->messages, id) || index_find(&queue->dormants.index, id);
}

const struct message *scheduler_find(struct scheduler *scheduler, struct queue_id id)
{
    return queue_find(&scheduler->queue, id);
}

bool scheduler_count(struct scheduler *scheduler, struct summary *summary)
{
    struct context *context = &scheduler->context;
    struct queue *queue = &scheduler->queue;

    if (!census_take(&queue->census, &queue->messages, &queue->dormants, &summary->totals))
        return false;
    counters_store(&context->counters, context->hints, context->now);
    summary_add_hints(summary, context->hints);
    return true;
}

bool scheduler_is_in_run(const struct scheduler *scheduler)
{
    return scheduler->queue.run_count > 0;
}

size_t scheduler_active_count(const struct scheduler *scheduler)
{
    return scheduler->queue.active_count;
}

bool scheduler_holds_connections(const struct scheduler *scheduler)
{
    return scheduler->queue.fleet.quota_count > 0;
}

void scheduler_stop(struct scheduler *scheduler)
{
    if (scheduler->context.stopping)
        return;
    scheduler->context.stopping = true;
    quotas_give_back(&scheduler->queue);
}

void scheduler_close(struct scheduler *scheduler)
{
    struct context *context = &scheduler->context;

    index_each (entry, &scheduler->queue.messages) {
        struct message *message = MESSAGE_OF(entry);

        if (message->file || message->pending + message->ended == 0)
            message_touch(&scheduler->queue, message);
    }
    review_touched(&scheduler->queue);
    paces_save(&scheduler->queue.lanes.paces, true);
    counters_store(&context->counters, context->hints, context->now);
}

struct scheduler *scheduler_new(const struct scheduler_setup *setup, struct moment now)
{
    struct scheduler *scheduler = mem_alloc(sizeof *scheduler);
    struct context *context = &scheduler->context;
    struct queue *queue = &scheduler->queue;

    *context = (struct context){.config = setup->config,
                                .rules = setup->rules,
                                .backend = setup->backend,
                                .daemon = setup->daemon,
                                .random_state = setup->seed,
                                .hints = setup->hints};
    list_init(&context->timers);
    list_init(&context->new_actions);
    list_init(&context->open_actions);
    *queue = (struct queue){.context = context, .gauge = setup->gauge};
    destinations_init(&queue->destinations, context);
    list_init(&queue->unrouted);
    list_init(&queue->awaiting_alias);
    list_init(&queue->files);
    timer_init(&queue->alias_pause, TIMER_ALIAS_PAUSE);
    timer_init(&queue->fleet.timer, TIMER_FLEET);
    timer_init(&scheduler->tidy, TIMER_TIDY);
    gauge_reset(queue->gauge);
    scheduler_set_time(scheduler, now);
    context->hints->expire = context->config->retry_data_expire;
    hold_follow_settings(context->hints, context->config, context->now);
    lanes_init(&queue->lanes, context);
    if (context->config->logins_changed)
        failure_retry_terms(queue, context->config->logins_changed);
    context->counters = counters_load(context->hints, context->now);
    tidy(scheduler);
    return scheduler;
}

static void free_action(struct action *action)
{
    if (action->kind == ACTION_LOOK_UP_USER)
        routing_free_action(action);
    else if (action->kind == ACTION_LOOK_UP_HOSTS)
        lookup_free_action(action);
    else if (action->kind == ACTION_WRITE_REPORT)
        notify_free_action(action);
    else if (action->kind == ACTION_LEASE || action->kind == ACTION_TRIM)
        list_remove(&action->link);
    else
        attempt_free(attempt_of(action));
}

void scheduler_free(struct scheduler *scheduler)
{
    struct queue *queue = &scheduler->queue;

    fleet_set_link(queue, NULL);
    list_splice(&scheduler->context.open_actions, &scheduler->context.new_actions);
    list_each (link, &scheduler->context.open_actions)
        free_action(CONTAINER_OF(link, struct action, link));
    index_each (entry, &queue->messages) {
        record_drop_file(queue, MESSAGE_OF(entry), true);
        message_free(queue, MESSAGE_OF(entry));
    }
    lanes_free(&queue->lanes);
    dormants_free(&queue->dormants);
    destinations_free(&queue->destinations);
    index_free(&queue->messages);
    agenda_free(&queue->agenda);
    free(queue->touched.items);
    free(queue->reporting.items);
    config_free(queue->run_config);
    free(scheduler);
}

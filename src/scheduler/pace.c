#include "scheduler/pace.h"

#include <stdlib.h>
#include <string.h>

enum {
    LATENESS_MILLISECONDS = 20, /* of a timer, which the next messages may make up for */
    SETTLING_MILLISECONDS = 3000,
    LEASES_A_SECOND = 10,
    LEASE_SHARE = 60, /* a lease lasts for this part of the shortest period, or for a second */
    /* A refused lease outlasts Redis by this, or one hiccup would let out every server's backlog.
     */
    REFUSAL_GRACE_MILLISECONDS = 10000,
};

struct pace *pace_find(const struct paces *all, const char *name)
{
    struct table_entry *entry = table_find(&all->by_name, name);

    return entry ? CONTAINER_OF(entry, struct pace, entry) : NULL;
}

void pace_touch(struct paces *all, struct pace *pace)
{
    if (list_empty(&pace->unsaved))
        list_append(&all->unsaved, &pace->unsaved);
}

static void follow_settings(const struct paces *all, struct pace *pace)
{
    const struct pace_limits *limits = usage_limits(all->context->config, pace->name);

    pace->limits = limits ? *limits : (struct pace_limits){0};
}

struct pace *pace_for(struct paces *all, const char *name)
{
    const struct context *context = all->context;
    struct pace *pace = pace_find(all, name);
    size_t size = strlen(name) + 1;

    if (pace)
        return pace;
    pace = mem_alloc(sizeof *pace + size);
    table_add(&all->by_name, &pace->entry, memcpy(pace->name, name, size));
    list_init(&pace->waiters);
    list_init(&pace->unsaved);
    list_init(&pace->lease.action.link);
    timer_init(&pace->opening, TIMER_PACE);
    timer_init(&pace->quota.timer, TIMER_QUOTA);
    follow_settings(all, pace);
    usage_load(&pace->usage, context->hints, name, context->wall_ms, context->steady_ms);
    pace->usage.waiting = 0;
    pace->slowdown.cut_ms = context->steady_ms;
    pace_touch(all, pace);
    return pace;
}

/* A sender whose messages come further apart than the limits' own must not be held up by this. */
static int64_t settling_time_ms(const struct pace *pace)
{
    int64_t gap = 0;

    for (enum pace_unit unit = PER_HOUR; unit < PACE_UNITS; unit++)
        if (pace->limits.per[unit])
            gap = time_max(gap, pace->usage.meters[unit].period_ms / pace->limits.per[unit]);
    return time_min(gap, SETTLING_MILLISECONDS);
}

/* To wake them at once would have every waiting sender passed over for each new message. */
void pace_note_change(struct paces *all, struct pace *pace, struct backlog *backlog)
{
    int64_t settling = settling_time_ms(pace);

    backlog->changed_ms = all->context->steady_ms;
    if (!list_empty(&pace->waiters) &&
        (!timer_is_set(&pace->opening) || pace->opening.due > backlog->changed_ms + settling))
        timer_set(all->context, &pace->opening, settling);
}

struct pace_demand pace_demand(const struct paces *all, const struct pace *pace, const char *sender,
                               bool is_counted)
{
    uint32_t most = usage_need_max(&pace->limits);
    const struct backlog *backlog =
        most > 1 ? backlog_find(&all->backlogs, pace->name, sender) : NULL;

    if (!backlog)
        return (struct pace_demand){1};
    uint32_t need = backlog->waiting + backlog->earlier + !is_counted;
    int64_t settling = backlog->changed_ms + settling_time_ms(pace) - all->context->steady_ms;

    return need >= most ? (struct pace_demand){most}
                        : (struct pace_demand){need ? need : 1, time_max(0, settling)};
}

int64_t pace_wait(const struct paces *all, const struct pace *pace, struct pace_demand demand)
{
    const struct pace_limits *limits = &pace->limits;
    int64_t now = all->context->steady_ms;
    int64_t pause_ends = pace->slowdown.paused_ms + pace->slowdown.pause_ms;
    int64_t wait = time_max(usage_wait(&pace->usage, limits, demand.need, now),
                            time_max((int64_t)pace->next_ms, pause_ends) - now);

    if (wait < demand.settling_ms)
        wait =
            time_max(wait, time_min(demand.settling_ms,
                                    usage_wait(&pace->usage, limits, usage_need_max(limits), now)));
    if (wait == 0 && pace->limits.connections && pace->active >= pace->limits.connections)
        return PACE_UNTIL_EVENT;
    return wait;
}

/* That of its shortest limit, or 0 if it has none. */
static int64_t shortest_period_ms(const struct pace *pace)
{
    for (enum pace_unit unit = 0; unit < PACE_UNITS; unit++)
        if (pace->limits.per[unit])
            return pace->usage.meters[unit].period_ms;
    return 0;
}

static bool has_some_left(const struct paces *all, const struct lease *lease)
{
    return lease->left > 0 && lease->until_ms > all->context->steady_ms;
}

static void ask_for_lease(struct paces *all, struct pace *pace, uint32_t need)
{
    struct lease *lease = &pace->lease;
    time_t wanted =
        time_min(pace->limits.per[PER_SECOND] / LEASES_A_SECOND, (time_t)pace->usage.waiting);

    if (lease->refused_ms > all->context->steady_ms) /* most of those that wait may not use it */
        wanted = time_min(wanted, need);
    lease->request =
        (struct lease_request){pace->name, .wanted = (uint32_t)time_max(1, wanted), .need = need};
    memcpy(lease->request.messages, pace->limits.per, sizeof lease->request.messages);
    lease->action = (struct action){ACTION_LEASE, .lease = &lease->request};
    context_act(all->context, &lease->action);
}

int64_t pace_lease_wait(struct paces *all, struct pace *pace, struct pace_demand demand, bool ask)
{
    const struct lease *lease = &pace->lease;
    uint32_t need = demand.settling_ms ? usage_need_max(&pace->limits) : demand.need;
    int64_t refused_for = lease->refused_ms - all->context->steady_ms;

    if (has_some_left(all, lease) && need <= lease->need)
        return 0;
    if (refused_for > 0 && need >= lease->refused_need)
        return demand.need < lease->refused_need ? time_min(refused_for, demand.settling_ms)
                                                 : refused_for;
    if (!all->are_shared || !shortest_period_ms(pace))
        return 0;
    if (ask && list_empty(&lease->action.link))
        ask_for_lease(all, pace, need);
    return PACE_UNTIL_EVENT;
}

static void add_to_lease(struct paces *all, struct pace *pace, uint32_t messages, uint32_t need)
{
    struct lease *lease = &pace->lease;

    lease->left = messages + (has_some_left(all, lease) ? lease->left : 0);
    lease->need = need;
    lease->until_ms =
        all->context->steady_ms + time_max(1000, shortest_period_ms(pace) / LEASE_SHARE);
    pace->usage.shared_ms[0] = 0;
    if (need >= lease->refused_need)
        lease->refused_ms = pace->usage.shared_ms[1] = 0;
}

struct pace *pace_leased(struct paces *all, struct action *action, uint32_t granted,
                         int64_t wait_ms)
{
    struct pace *pace = CONTAINER_OF(action, struct pace, lease.action);
    struct lease *lease = &pace->lease;
    uint32_t need = lease->request.need;

    list_remove(&action->link);
    if (granted > 0) {
        add_to_lease(all, pace, granted, need);
    } else if (!has_some_left(all, lease) || need > lease->need) {
        lease->refused_need = need;
        lease->refused_ms = all->context->steady_ms + time_max(1, wait_ms);
        pace->usage.shared_ms[need > 1] = lease->refused_ms;
    }
    pace_touch(all, pace);
    return pace;
}

void pace_begin(struct paces *all, struct pace *pace)
{
    struct lease *lease = &pace->lease;
    int64_t now = all->context->steady_ms;
    double rate = pace->usage.rate > 0 ? pace->usage.rate : pace->limits.per[PER_SECOND];

    pace->active++;
    pace->begun++;
    if (pace->next_ms < (double)(now - LATENESS_MILLISECONDS))
        pace->next_ms = (double)now;
    if (rate > 0)
        pace->next_ms += 1000 / rate;
    for (enum pace_unit unit = 0; unit < PACE_UNITS; unit++)
        if (pace->limits.per[unit])
            meter_add(&pace->usage.meters[unit], now);
    if (lease->left > 0)
        lease->left--;
    pace_touch(all, pace);
}

void pace_end(struct paces *all, struct pace *pace, int64_t began_ms, bool has_offered)
{
    pace->active--;
    if (has_offered)
        return;
    for (enum pace_unit unit = 0; unit < PACE_UNITS; unit++)
        meter_refund(&pace->usage.meters[unit], began_ms);
    if (all->are_shared)
        add_to_lease(all, pace, 1, pace->lease.need ? pace->lease.need : 1);
    pace_touch(all, pace);
}

void paces_save(struct paces *all, bool every)
{
    const struct context *context = all->context;

    backlogs_save(&all->backlogs);
    if (every)
        table_each (entry, &all->by_name)
            pace_touch(all, CONTAINER_OF(entry, struct pace, entry));
    list_each (link, &all->unsaved) {
        const struct pace *pace = CONTAINER_OF(link, struct pace, unsaved);

        usage_store(&pace->usage, context->hints, pace->name, context->wall_ms, context->steady_ms);
        list_remove(link);
    }
}

static void free_pace(struct paces *all, struct pace *pace)
{
    list_remove(&pace->unsaved);
    timer_cancel(&pace->opening);
    table_remove(&all->by_name, &pace->entry);
    usage_free(&pace->usage);
    free(pace);
}

void paces_tidy(struct paces *all)
{
    const struct context *context = all->context;
    int64_t now = context->steady_ms;

    backlogs_tidy(&all->backlogs);
    table_each (entry, &all->by_name) {
        struct pace *pace = CONTAINER_OF(entry, struct pace, entry);
        struct usage *usage = &pace->usage;
        bool is_slowed =
            usage_is_of_host(pace->name) && now - usage->slowed_ms < USAGE_SLOWED_MILLISECONDS;

        if (!is_slowed && usage->rate > 0) {
            usage->rate = 0;
            pace_touch(all, pace);
        }
        if (pace->users > 0 || is_slowed || usage_matters(usage, now) ||
            !list_empty(&pace->lease.action.link))
            continue;
        usage_store(usage, context->hints, pace->name, context->wall_ms, now);
        free_pace(all, pace);
    }
}

void paces_configure(struct paces *all)
{
    const struct context *context = all->context;
    bool is_alone = context->config->shared_hints.name && !all->are_shared;
    int64_t refusals_end = is_alone ? context->steady_ms + REFUSAL_GRACE_MILLISECONDS : 0;

    table_each (entry, &all->by_name) {
        struct pace *pace = CONTAINER_OF(entry, struct pace, entry);

        follow_settings(all, pace);
        if (!context->stopping) {
            pace->lease.left = 0;
            pace->lease.refused_ms = time_min(pace->lease.refused_ms, refusals_end);
            for (size_t i = 0; i < COUNT_OF(pace->usage.shared_ms); i++)
                pace->usage.shared_ms[i] =
                    time_min(pace->usage.shared_ms[i], pace->lease.refused_ms);
        }
        pace_touch(all, pace);
    }
}

void paces_init(struct paces *all, struct context *context)
{
    *all = (struct paces){context};
    list_init(&all->unsaved);
    backlogs_init(&all->backlogs, context);
    table_each (entry, &context->hints->table)
        if (text_after(entry->key, USAGE_PREFIX))
            pace_for(all, text_after(entry->key, USAGE_PREFIX));
}

void paces_free(struct paces *all)
{
    table_each (entry, &all->by_name)
        free_pace(all, CONTAINER_OF(entry, struct pace, entry));
    table_free(&all->by_name);
    backlogs_free(&all->backlogs);
}

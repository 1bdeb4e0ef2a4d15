#include "scheduler/pace.h"

#include <stdlib.h>
#include <string.h>

enum {
    LATENESS_MILLISECONDS = 20, /* of a timer, which the next messages may make up for */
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
    for (size_t i = 0; i < COUNT_OF(pace->leases); i++) {
        list_init(&pace->leases[i].action.link);
        pace->leases[i].pace = pace;
    }
    timer_init(&pace->opening, TIMER_PACE);
    timer_init(&pace->quota.timer, TIMER_QUOTA);
    follow_settings(all, pace);
    usage_load(&pace->usage, context->hints, name, context->wall_ms, context->steady_ms);
    pace->usage.waiting = 0;
    pace->slowdown.cut_ms = context->steady_ms;
    pace_touch(all, pace);
    return pace;
}

int64_t pace_wait(const struct paces *all, const struct pace *pace, bool is_bulk)
{
    int64_t now = all->context->steady_ms;
    int64_t pause_ends = pace->slowdown.paused_ms + pace->slowdown.pause_ms;
    int64_t wait = time_max(usage_wait(&pace->usage, &pace->limits, is_bulk, now),
                            time_max((int64_t)pace->next_ms, pause_ends) - now);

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

int64_t pace_lease_wait(struct paces *all, struct pace *pace, bool is_bulk, bool ask)
{
    struct lease *lease = &pace->leases[is_bulk];
    int64_t time_left = lease->until_ms - all->context->steady_ms;
    time_t wanted = pace->limits.per[PER_SECOND] / LEASES_A_SECOND;

    if (time_left > 0)
        return lease->left > 0 ? 0 : time_left;
    if (!all->are_shared || !shortest_period_ms(pace))
        return 0;
    if (ask && list_empty(&lease->action.link)) {
        lease->request.name = pace->name;
        for (enum pace_unit unit = 0; unit < PACE_UNITS; unit++)
            lease->request.messages[unit] = usage_allowance(&pace->limits, unit, is_bulk);
        lease->request.wanted =
            (uint32_t)time_max(1, time_min(wanted, (time_t)pace->usage.waiting));
        lease->action = (struct action){ACTION_LEASE, .lease = &lease->request};
        context_act(all->context, &lease->action);
    }
    return PACE_UNTIL_EVENT;
}

static bool has_some_left(const struct paces *all, const struct lease *lease)
{
    return lease->left > 0 && lease->until_ms > all->context->steady_ms;
}

static void add_to_lease(struct paces *all, struct lease *lease, uint32_t messages)
{
    struct pace *pace = lease->pace;

    lease->left = messages + (has_some_left(all, lease) ? lease->left : 0);
    lease->until_ms =
        all->context->steady_ms + time_max(1000, shortest_period_ms(pace) / LEASE_SHARE);
    pace->usage.shared_ms[lease - pace->leases] = 0;
}

struct pace *pace_leased(struct paces *all, struct action *action, uint32_t granted,
                         int64_t wait_ms)
{
    struct lease *lease = CONTAINER_OF(action, struct lease, action);
    struct pace *pace = lease->pace;

    list_remove(&action->link);
    if (granted > 0) {
        add_to_lease(all, lease, granted);
    } else if (!has_some_left(all, lease)) {
        lease->left = 0;
        lease->until_ms = all->context->steady_ms + time_max(1, wait_ms);
        pace->usage.shared_ms[lease - pace->leases] = lease->until_ms;
    }
    pace_touch(all, pace);
    return pace;
}

void pace_begin(struct paces *all, struct pace *pace, bool is_bulk)
{
    struct lease *lease = &pace->leases[is_bulk];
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
    if (lease->left > 0 && --lease->left == 0)
        lease->until_ms = now;
    pace_touch(all, pace);
}

void pace_end(struct paces *all, struct pace *pace, bool is_bulk, int64_t began_ms,
              bool has_offered)
{
    pace->active--;
    if (has_offered)
        return;
    for (enum pace_unit unit = 0; unit < PACE_UNITS; unit++)
        meter_refund(&pace->usage.meters[unit], began_ms);
    if (all->are_shared)
        add_to_lease(all, &pace->leases[is_bulk], 1);
    pace_touch(all, pace);
}

void paces_save(struct paces *all, bool every)
{
    const struct context *context = all->context;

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
            !list_empty(&pace->leases[0].action.link) || !list_empty(&pace->leases[1].action.link))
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
        for (size_t i = 0; i < COUNT_OF(pace->leases) && !context->stopping; i++) {
            struct lease *lease = &pace->leases[i];

            lease->until_ms = lease->left > 0 ? 0 : time_min(lease->until_ms, refusals_end);
            lease->left = 0;
            pace->usage.shared_ms[i] = lease->until_ms;
        }
        pace_touch(all, pace);
    }
}

void paces_init(struct paces *all, struct context *context)
{
    *all = (struct paces){context};
    list_init(&all->unsaved);
    table_each (entry, &context->hints->table)
        if (text_after(entry->key, USAGE_PREFIX))
            pace_for(all, text_after(entry->key, USAGE_PREFIX));
}

void paces_free(struct paces *all)
{
    table_each (entry, &all->by_name)
        free_pace(all, CONTAINER_OF(entry, struct pace, entry));
    table_free(&all->by_name);
}

#include "scheduler/quota.h"

#include <stdlib.h>

/* In milliseconds. */
enum {
    TURN = 2000,             /* from its first job; then the server goes to the back of the line */
    UNUSED_TURN_MAX = 30000, /* for mail that has to wait for something else as well */
    WANTED_FOR = 1000,       /* so that the gaps between a backlog's jobs do not cost its turn */
    NOTE_FOR = 60000,
};

static bool is_shared(const struct queue *queue, const struct pace *pace)
{
    return queue->fleet.link && pace->limits.connections;
}

static void set_state(struct queue *queue, struct pace *pace, enum quota_state state)
{
    int step = (state != QUOTA_UNUSED) - (pace->quota.state != QUOTA_UNUSED);

    pace->users += step;
    queue->fleet.quota_count += step;
    pace->quota.state = state;
    timer_cancel(&pace->quota.timer);
}

/* For `why` and `status`. The note lapses by itself, in case this runner is killed. */
static void note_shortage(const struct context *context, const struct pace *pace, bool is_short)
{
    char *key = mem_format(SHARED_CONNECTIONS_PREFIX "%s", pace->name);
    time_t end = (context->wall_ms + NOTE_FOR) / 1000;

    if (!is_short && (!context->stopping || pace->usage.waiting == 0))
        hints_forget(context->hints, key);
    else if (is_short &&
             llabs(end - hints_find_time(context->hints, key, context->now)) > NOTE_FOR / 2000)
        hints_set_time(context->hints, key, end, context->now);
    free(key);
}

static int64_t demand(const struct context *context, const struct pace *pace)
{
    const struct quota *quota = &pace->quota;
    bool has_backlog =
        pace->usage.waiting > 0 && context->steady_ms < quota->wanted_ms + WANTED_FOR;
    int64_t wanted =
        time_max((int64_t)pace->active + (pace->turns > 0), has_backlog * quota->wanted);

    return context->stopping ? 0 : time_min(wanted, pace->limits.connections);
}

static void claim(struct queue *queue, struct pace *pace, int64_t wanted)
{
    struct quota *quota = &pace->quota;
    int64_t now = queue->context->steady_ms;
    bool has_had_turn = quota->share > 0 && now >= quota->turn_ends_ms;
    char *key = mem_format(SHARED_CONNECTIONS_PREFIX "%s", pace->name);

    if (has_had_turn || quota->share == 0)
        quota->turn_ends_ms = now + UNUSED_TURN_MAX;
    quota->asked = wanted;
    quota->claimed_ms = now;
    set_state(queue, pace, QUOTA_CLAIMING);
    queue->fleet.link->ask(queue->fleet.link, &(struct shared_question){
                                                  SHARED_CONNECTIONS,
                                                  key,
                                                  {pace->limits.connections, (uint64_t)quota->held,
                                                   (uint64_t)wanted, has_had_turn}});
    free(key);
}

static void trim(struct queue *queue, struct pace *pace, int64_t keep)
{
    struct quota *quota = &pace->quota;

    quota->held = keep;
    quota->trim.idle_max = (uint32_t)(keep - (int64_t)pace->active);
    quota->action = (struct action){ACTION_TRIM, .trim = &quota->trim};
    set_state(queue, pace, QUOTA_TRIMMING);
    context_act(queue->context, &quota->action);
}

static void forget(struct queue *queue, struct pace *pace)
{
    struct quota *quota = &pace->quota;

    if (quota->state != QUOTA_UNUSED)
        note_shortage(queue->context, pace, false);
    if (quota->state != QUOTA_TRIMMING)
        set_state(queue, pace, QUOTA_UNUSED);
    quota->share = quota->held = quota->asked = quota->refused_ms = 0;
}

/* Takes the next step, unless one is under way. With `is_due`, Redis must hear from us anyway. */
static void advance(struct queue *queue, struct pace *pace, bool is_due)
{
    const struct context *context = queue->context;
    struct quota *quota = &pace->quota;
    int64_t wanted = demand(context, pace);
    int64_t idle_ms = pace->active > 0 ? 0 : context->steady_ms - quota->used_ms;

    if (quota->state == QUOTA_CLAIMING || quota->state == QUOTA_TRIMMING)
        return;
    if (wanted == 0 && (context->stopping || idle_ms >= context->config->connection_idle * 1000))
        quota->share = 0;
    quota->held = time_max(quota->held, (int64_t)pace->active);
    int64_t keep = time_max(quota->share, (int64_t)pace->active);

    if (!is_shared(queue, pace) || (!is_due && quota->held + quota->asked + wanted == 0))
        forget(queue, pace);
    else if (quota->held > keep)
        trim(queue, pace, keep);
    else if (is_due || wanted > quota->asked)
        claim(queue, pace, wanted);
}

int64_t quota_wait(struct queue *queue, struct pace *pace, bool ask)
{
    struct quota *quota = &pace->quota;
    int64_t now = queue->context->steady_ms;
    int64_t wanted = (int64_t)pace->active + 1;

    if (!is_shared(queue, pace))
        return 0;
    if (ask && (wanted >= quota->wanted || now >= quota->wanted_ms + WANTED_FOR)) {
        quota->wanted = wanted;
        quota->wanted_ms = now;
    }
    if (wanted <= quota->share && now < quota->lapses_ms)
        return 0;
    if (ask)
        advance(queue, pace, false);
    return quota->refused_ms ? now - quota->refused_ms + 1 : PACE_UNTIL_EVENT;
}

uint32_t quota_begin(struct queue *queue, struct pace *pace)
{
    struct quota *quota = &pace->quota;
    int64_t active = (int64_t)pace->active;

    if (!is_shared(queue, pace))
        return pace->limits.connections - (uint32_t)active;
    quota->turn_ends_ms = time_min(quota->turn_ends_ms, queue->context->steady_ms + TURN);
    if (active > quota->held) { /* mail that is about to be returned goes without a lease */
        quota->held = active;
        advance(queue, pace, true);
    }
    return (uint32_t)time_max(0, time_min(quota->share, pace->limits.connections) - active);
}

void quota_end(struct queue *queue, struct pace *pace)
{
    pace->quota.used_ms = queue->context->steady_ms;
    if (pace->quota.state != QUOTA_UNUSED)
        advance(queue, pace, false);
}

void quota_take_answer(struct queue *queue, const char *key, struct shared_answer answer)
{
    struct context *context = queue->context;
    struct pace *pace = pace_find(&queue->lanes.paces, text_after(key, SHARED_CONNECTIONS_PREFIX));
    struct quota *quota = &pace->quota;

    quota->share = time_min((int64_t)answer.value, pace->limits.connections);
    quota->held = time_max(quota->held, quota->share);
    /* With a long `timeout`, every answer might come too late to be used. */
    quota->lapses_ms = time_max(quota->claimed_ms + SHARED_LEASE_MILLISECONDS,
                                context->steady_ms + SHARED_POLL_MILLISECONDS);
    if (quota->share > 0 || quota->asked == 0)
        quota->refused_ms = 0;
    else if (!quota->refused_ms)
        quota->refused_ms = context->steady_ms;
    note_shortage(context, pace, quota->share < quota->asked);
    set_state(queue, pace, QUOTA_RESTING);
    timer_set(context, &quota->timer,
              time_min(time_max((int64_t)answer.wait_ms, SHARED_POLL_MILLISECONDS),
                       SHARED_RENEW_MILLISECONDS));
    advance(queue, pace, false);
    lanes_wake(&queue->lanes, pace);
}

void quota_review(struct queue *queue, struct quota *quota)
{
    advance(queue, CONTAINER_OF(quota, struct pace, quota), true);
}

void quota_trimmed(struct queue *queue, struct quota *quota)
{
    list_remove(&quota->action.link);
    quota->state = QUOTA_RESTING;
    quota_review(queue, quota);
}

void quotas_restart(struct queue *queue)
{
    table_each (entry, &queue->lanes.paces.by_name) {
        struct pace *pace = CONTAINER_OF(entry, struct pace, entry);

        forget(queue, pace);
        /* While it was alone, it may have opened as many as its own limit allows. */
        if (pace->begun > 0)
            pace->quota.held = pace->limits.connections;
        advance(queue, pace, false);
    }
}

void quotas_give_back(struct queue *queue)
{
    table_each (entry, &queue->lanes.paces.by_name) {
        struct pace *pace = CONTAINER_OF(entry, struct pace, entry);

        if (pace->quota.state != QUOTA_UNUSED)
            advance(queue, pace, true);
    }
}

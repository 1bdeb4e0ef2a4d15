/* What all of the scheduler rests on: settings, hints, the time, and the ways out. */
#pragma once

#include "scheduler/decision.h"
#include "scheduler/types.h"

/* It tells scheduler.c what the timer is embedded in. */
enum timer_kind {
    TIMER_TIDY,
    TIMER_ALIAS_PAUSE,
    TIMER_SLOW_LOOKUPS,
    TIMER_SITE_PAUSE,
    TIMER_SLOW_ATTEMPT,
    TIMER_PACE,
    TIMER_SLOW_TURN,
    TIMER_FLEET,
    TIMER_QUOTA,
};

/* For short waits, on the steady clock. Mail waits on the agenda, by the time of day. */
struct timer {
    struct list link;
    enum timer_kind kind;
    int64_t due;
};

struct context {
    const struct config *config;
    const struct retry_rules *rules;
    struct backend *backend;
    bool daemon;
    bool stopping;

    time_t now;
    int64_t wall_ms;
    int64_t steady_ms;
    struct list timers; /* soonest first */
    uint64_t random_state;

    struct hints *hints;
    uint64_t sequence;  /* of the latest failure */
    uint64_t forced_at; /* the sequence number when retry times were last overridden */
    struct counters counters;

    struct list new_actions;
    struct list open_actions; /* taken, and not yet answered */
};

uint64_t context_random(struct context *context);
/* Has the action handed out. Its answer takes it off the list again. */
void context_act(struct context *context, struct action *action);
PRINTF_LIKE(3)
void context_log(const struct context *context, enum severity severity, const char *format, ...);

void timer_init(struct timer *timer, enum timer_kind kind);
/* Sets or moves it. */
void timer_set(struct context *context, struct timer *timer, int64_t milliseconds);

static inline void timer_cancel(struct timer *timer)
{
    list_remove(&timer->link);
}

static inline bool timer_is_set(const struct timer *timer)
{
    return !list_empty(&timer->link);
}

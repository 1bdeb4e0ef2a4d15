/*
 * Whether a recipient is tried, waits or is given up. The runner asks before and after every
 * attempt, and a forecast asks the same questions on a clock of its own. No I/O.
 */
#pragma once

#include "retry/schedule.h"

enum {
    RETRY_PATHS_MAX = 32
};

/* One way to the recipient: an address of a host, or else the lookup or the mailbox that failed. */
struct retry_path {
    const struct retry_rule *rule; /* for its last error */
    struct retry_history history;
    bool shared; /* a host: one failure counts for all messages that were owed a try there */
    bool tried;  /* it has failed for this recipient in the present attempt */
    bool forced; /* its retry time is to be ignored */
};

struct retry_case {
    time_t arrived;
    time_t returns_at; /* from retry_return_time() */
    bool delay_after_cutoff;
    size_t path_count;
    struct retry_path paths[RETRY_PATHS_MAX];
};

enum retry_action {
    RETRY_TRY,
    RETRY_WAIT,
    RETRY_GIVE_UP, /* every path is past its cutoff, or permanent */
    RETRY_TOO_OLD, /* the ultimate timeout: the message is as old as the last cutoff */
    RETRY_RETURN,  /* queue_return */
};

struct retry_verdict {
    enum retry_action action;
    uint32_t paths; /* RETRY_TRY: a bit for each that may be tried */
    time_t until;   /* RETRY_WAIT: when to ask again; always after now */
};

struct retry_verdict retry_judge(const struct retry_case *situation, time_t now);

/* The life of a recipient whose every try fails at once. */
struct retry_forecast {
    struct retry_case situation; /* every path needs its rule, even if it has not failed yet */
    time_t now;
};

/* Advances to the next RETRY_TRY, which it counts as failed, or to the end. */
enum retry_action retry_forecast_next(struct retry_forecast *forecast);

/*
 * Whether a recipient is tried, waits or is given up. The runner asks before and after every
 * attempt, and a forecast asks the same questions on a clock of its own. No I/O.
 */
#pragma once

#include "retry/schedule.h"

enum {
    RETRY_PATHS_MAX = 32
};

/* Whose failures a path counts. */
enum retry_scope {
    SCOPE_RECIPIENT, /* those of its lookup, mailbox or RCPT: each message gets its own last try */
    SCOPE_MESSAGE,   /* those of this message at one host */
    SCOPE_HOST,      /* one failure counts for all messages that were owed a try there */
};

/* One way to the recipient: an address of a host, or else the lookup or the mailbox that failed. */
struct retry_path {
    const struct retry_rule *rule; /* for its last error */
    struct retry_history history;
    unsigned traits; /* of that error */
    enum retry_scope scope;
    bool tried;  /* it has failed for this recipient in the present attempt */
    bool forced; /* its retry time is to be ignored */
};

struct retry_case {
    time_t arrived;
    time_t returns_at; /* from retry_return_time() */
    bool delay_after_cutoff;
    bool incomplete;                      /* a DNS failure may have hidden further paths, */
    const struct retry_rule *lookup_rule; /* and this says for how long to hope for them */
    bool warned;                          /* the sender has been told until when we will try */
    size_t path_count;
    struct retry_path paths[RETRY_PATHS_MAX];
    time_t paced;     /* how much of its age went by in waiting for a pace, before any try */
    time_t restarted; /* no cutoff counts from before this: the end of a hold of all remote mail */
    time_t released;  /* from a hold of its own, or 0: a cutoff that was near then counts anew */
};

enum retry_action {
    RETRY_TRY,
    RETRY_WAIT,
    RETRY_GIVE_UP,     /* every path is past its cutoff, or permanent */
    RETRY_TOO_OLD,     /* the ultimate timeout: the message is as old as the last cutoff */
    RETRY_RETURN,      /* queue_return */
    RETRY_TURNED_AWAY, /* every host greets with 5xx */
};

struct retry_verdict {
    enum retry_action action;
    uint32_t paths; /* RETRY_TRY: a bit for each that may be tried */
    time_t until;   /* RETRY_WAIT: when to ask again; always after now */
};

/* When the message is as old as the rule's last cutoff. */
time_t retry_too_old_at(const struct retry_case *situation, const struct retry_rule *rule);
/* The same for a path that has failed, or else the earlier end that a warning has named. */
time_t retry_last_try_at(const struct retry_case *situation, const struct retry_path *path);
struct retry_verdict retry_judge(const struct retry_case *situation, time_t now);

/* The life of a recipient whose every try fails at once. */
struct retry_forecast {
    /* Every path needs a rule and traits, even if it has not failed yet. */
    struct retry_case situation;
    time_t now;
    time_t warns_at; /* when the sender will first be warned, which fixes the end; or 0 */
};

/* Advances to the next RETRY_TRY, which it counts as failed, or to the end. */
enum retry_action retry_forecast_next(struct retry_forecast *forecast);
/* The earliest end, which a warning can name. It does not count on our own outage to last. */
time_t retry_promise(struct retry_forecast forecast);

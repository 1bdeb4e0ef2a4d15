/*
 * Joins the rules, the hints and one recipient into a question for the retry engine. The scheduler
 * acts on the answer and the admin commands explain it, so the two cannot differ. No I/O.
 */
#pragma once

#include "hints/hints.h"
#include "retry/verdict.h"
#include "scheduler/host_cache.h"
#include "spool/id.h"

/* What all decisions of one moment rest on. */
struct retry_context {
    const struct config *config;
    const struct retry_rules *rules;
    const struct hints *hints;
    uint64_t forced_at; /* a forced try ignores the hosts' failures up to this sequence number */
    time_t now;
    bool in_run; /* the message is part of a queue run */
};

/* The kinds of failure that have hints of their own. */
enum hint_kind {
    HINT_NONE,
    HINT_HOST,
    HINT_TERMS,
    HINT_MESSAGE,
    HINT_RECIPIENT,
    HINT_DOMAIN,
    HINT_LOCAL,
    HINT_STRUGGLE, /* the engine does not look at this one */
    HINT_PACED,    /* these two are notes of a time, and no failures */
    HINT_FLEET,
};

/* A recipient, as far as retrying goes. */
struct candidate {
    struct queue_id id;
    time_t arrived;
    bool is_restarted; /* an import has moved `arrived`, to leave it time for retries */
    time_t released;   /* from a hold of its own, or 0 */
    enum mail_class mail_class;
    bool is_bulk; /* for a forecast: see backlog_is_bulk() */
    bool warned;
    bool is_dead_letter; /* it has nowhere to return to */
    const char *sender;
    const char *address;           /* envelope_address() */
    const char *target;            /* the route's mailbox, for a pipe, file or list; else NULL */
    const struct nexthop *nexthop; /* NULL for a local delivery */
    const struct hosts *hosts;     /* NULL, or none, if they are not known */
    bool fresh;                    /* it has no outcome yet: only a dead host holds it back */

    /* The attempt under way, if any. */
    bool forced;
    uint32_t tried;        /* a bit for each host */
    enum hint_kind failed; /* HINT_RECIPIENT, _DOMAIN or _LOCAL, once that has failed */
    bool failed_again;     /* HINT_RECIPIENT, at a second host */
};

/* One path to the recipient, and the failure that is on record for it. */
struct path_hint {
    const struct host *host; /* NULL for a failure that is not a host's */
    enum hint_kind kind;
    const struct hint *hint; /* NULL with HINT_NONE */
    time_t last;             /* the latest failure there, which may be another hint's */
};

struct decision {
    /* For RETRY_TRY with known hosts, `paths` has a bit for each that may be tried. */
    struct retry_verdict verdict;
    const struct hint *cause; /* the latest failure in the way, or NULL */
    /* What was judged: hints[i] explains situation.paths[i]. */
    struct retry_case situation;
    struct path_hint hints[RETRY_PATHS_MAX];
};

/* From when its age counts: its arrival, or the end of a later hold of remote mail. */
time_t decision_queued_since(const struct retry_context *retry, const struct candidate *candidate);
/* When queue_return ends its wait, or TIME_NEVER. */
time_t decision_returns_at(const struct retry_context *retry, const struct candidate *candidate);
void decision_make(const struct retry_context *retry, const struct candidate *candidate,
                   struct decision *decision);
/* The start of the recipient's future if all fails as it did last, or else with `assumed`. */
void decision_forecast(const struct retry_context *retry, const struct candidate *candidate,
                       const struct retry_error *assumed, struct retry_forecast *forecast);
/* The end of that future, for a warning to promise. */
time_t decision_gives_up(const struct retry_context *retry, const struct candidate *candidate);

/*
 * A long wait for a pace can end a try after its first host. So that the others are ever reached, a
 * paced host that has refused the message yields to those that it has been away from for longer.
 */
bool decision_yields(const struct decision *decision, size_t path);
/* When the next of the hosts that are not due will be, or TIME_NEVER. */
time_t decision_next_host_due(const struct decision *decision, time_t now);
/* The time in its note of that kind, or 0. */
time_t decision_find_time(const struct retry_context *retry, const struct candidate *candidate,
                          enum hint_kind kind, const struct host *host);
/*
 * Whether a recipient whose last outcome is `last` still waits for a try at a host. A DNS failure
 * is none: it strikes all mail that waits for a pace at once, and takes no turn.
 */
bool decision_is_untried(const struct outcome *last);
/* Whether a first try at `when` would leave it noticeably less time for retries than the rule's. */
bool decision_is_late_start(const struct retry_context *retry, const struct candidate *candidate,
                            const struct host *host, time_t when);

/* When the host with that hint's key last failed the recipient after MAIL, or 0. */
time_t decision_last_offer(const struct retry_context *retry, const struct candidate *candidate,
                           const char *host_key);

/*
 * Sets `key` to that of a hint. `host` is for the kinds that are about one. For terms that demand
 * nothing, the key is empty.
 */
void decision_hint_key(const struct config *config, const struct candidate *candidate,
                       enum hint_kind kind, const struct host *host, struct buffer *key);
/* The rule for a failure. `host` is NULL for one that is not a host's. */
const struct retry_rule *decision_rule(const struct retry_context *retry,
                                       const struct candidate *candidate, const struct host *host,
                                       const struct retry_error *error);
/* The rule that is assumed for a host that has not failed. */
const struct retry_rule *decision_rule_if_refused(const struct retry_context *retry,
                                                  const struct candidate *candidate,
                                                  const struct host *host);
/* Whether a message from that sender, with those traits of mail/scan.h, gets delay warnings. */
bool decision_is_warnable(const char *sender, unsigned traits);

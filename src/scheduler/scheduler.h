/*
 * The core of the queue runner. It decides what happens to each queued message and when, and does
 * no I/O: it reads no clock, opens no file and owns no socket. The runner drives it with real ones,
 * and tests/sim with made-up ones:
 *
 *   1. Tell it the time, and then an event.
 *   2. Call scheduler_run(), which tells how long it can sleep.
 *   3. Carry out each scheduler_next_action(). Each action is answered by one later event.
 *
 * What it needs at once, it asks of `struct backend`, which never calls back into it.
 */
#pragma once

#include "ipc/gauge.h"
#include "scheduler/types.h"

struct scheduler;
struct message;
struct summary;

/* All that these point to must outlive the scheduler, or its next scheduler_configure(). */
struct scheduler_setup {
    const struct config *config;
    const struct retry_rules *rules;
    struct backend *backend;
    struct hints *hints; /* as loaded; the scheduler changes them, and the caller saves them */
    struct gauge *gauge;
    bool daemon; /* without one, only the messages of a queue run are worked on */
    uint64_t seed;
};

struct moment {
    int64_t wall_ms;   /* clock_now_ms() */
    int64_t steady_ms; /* clock_steady_ms() */
};

struct scheduler *scheduler_new(const struct scheduler_setup *setup, struct moment now);
/* Forgets everything and writes nothing, as a kill does. Unanswered actions are freed too. */
void scheduler_free(struct scheduler *scheduler);

/* Actions */

/*
 * Does a bounded share of the work that is due, and returns the milliseconds until there is more:
 * 0 if there is more now.
 */
int64_t scheduler_run(struct scheduler *scheduler);
/* NULL if there is none. Take them all after each run, before any event but an answer to one. */
struct action *scheduler_next_action(struct scheduler *scheduler);
/* Writes what the events so far have brought. Only then may a result be confirmed as recorded. */
void scheduler_flush(struct scheduler *scheduler);

/* Events */

/* Comes before any other event, and before scheduler_run(), unless no time has passed. */
void scheduler_set_time(struct scheduler *scheduler, struct moment now);
/* New settings and rules. All mail is routed again. */
void scheduler_configure(struct scheduler *scheduler, const struct config *config,
                         const struct retry_rules *rules);
/* Takes over a file that has no descriptor. With `swept`, -odq does not hold it back. */
void scheduler_add_message(struct scheduler *scheduler, struct spool_file *file, bool swept);
/* A file has been set aside before the scheduler heard of it. */
void scheduler_count_damaged(struct scheduler *scheduler);
/* A daemon's own queue run, at its start and at each -q interval, once the spool is scanned. */
void scheduler_sweep(struct scheduler *scheduler);
/* Whether an SMTP transport takes lookups and jobs. At first none does. */
void scheduler_set_transport(struct scheduler *scheduler, bool up);
/* Whether each message under a pace needs a lease as well. At first none does. */
void scheduler_share_paces(struct scheduler *scheduler, bool shared);
/* How to reach the fleet, or NULL, as at first. No earlier question is answered after this. */
void scheduler_set_fleet(struct scheduler *scheduler, struct fleet_link *link);
void scheduler_fleet_answer(struct scheduler *scheduler, const struct shared_question *question,
                            struct shared_answer answer);

void scheduler_user_found(struct scheduler *scheduler, struct action *action);
/* Takes over the hosts. With NULL there was no answer, and it asks again. */
void scheduler_hosts_found(struct scheduler *scheduler, struct action *action,
                           const struct resolution *resolution);
/* A job's new connection is ready for MAIL. This does not answer the action. */
void scheduler_connected(struct scheduler *scheduler, struct action *action);
/* A result for each recipient of a job. */
void scheduler_results(struct scheduler *scheduler, struct action *action,
                       const struct result *results);
/* The first `count` of a batch have this result. `targets` are those of an OUTCOME_EXPANDED. */
void scheduler_local_result(struct scheduler *scheduler, struct action *action, size_t count,
                            const struct result *result, struct recipients *targets);
/* There will be no results. The blame is BLAME_US or BLAME_FILE. */
void scheduler_abandon(struct scheduler *scheduler, struct action *action, enum blame blame,
                       const char *reason);
/* With SPOOL_OK the report is on disk as `id`, and has been through scheduler_add_message(). */
void scheduler_report_written(struct scheduler *scheduler, struct action *action,
                              enum spool_status status, struct queue_id id,
                              const struct problem *problem);
/* So many messages may go. With none, it asks again after `wait_ms`. */
void scheduler_leased(struct scheduler *scheduler, struct action *action, uint32_t granted,
                      int64_t wait_ms);
/* Those idle connections are closed, or there is no transport. */
void scheduler_trimmed(struct scheduler *scheduler, struct action *action);

/* From now on it starts no work. It takes answers, and gives back the fleet's connections. */
void scheduler_stop(struct scheduler *scheduler);
/* The last event: tries once more to write what the disk has refused, and counts into the hints. */
void scheduler_close(struct scheduler *scheduler);

/* Orders */

/* Carries it out and fills in the answer. Returns false if it must wait for an earlier run. */
bool scheduler_order(struct scheduler *scheduler, struct order *order);
/* Whether all that it started has an outcome. That may change the answer. */
bool scheduler_order_is_done(const struct scheduler *scheduler, struct order *order);

/* Questions */

/* Whether it has a message in the same file as `id`, whichever use of the file that is. */
bool scheduler_knows(const struct scheduler *scheduler, struct queue_id id);
/* That message, or NULL. It lasts until the next call. */
const struct message *scheduler_find(struct scheduler *scheduler, struct queue_id id);
/*
 * Fills in a summary, a piece at a time, and returns whether it is done. Until then it must be
 * called again with the same summary, and any other waits. The dead hosts last until the next call.
 */
bool scheduler_count(struct scheduler *scheduler, struct summary *summary);
/* Whether a queue run still waits for some message. */
bool scheduler_is_in_run(const struct scheduler *scheduler);
/* Whether it has yet to give connections back to the fleet. */
bool scheduler_holds_connections(const struct scheduler *scheduler);
/* The recipients that are with a transport or a local delivery. */
size_t scheduler_active_count(const struct scheduler *scheduler);

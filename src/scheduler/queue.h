/* All the messages: where each stands, and which are to be looked at next. */
#pragma once

#include "ipc/gauge.h"
#include "scheduler/census.h"
#include "scheduler/dormant.h"
#include "scheduler/lane.h"

/* For fleet.h. */
struct fleet {
    struct fleet_link *link; /* NULL while this server is alone */
    struct table words;
    struct timer timer;
    size_t quota_count; /* those in use */
};

struct queue {
    struct context *context;
    struct destinations destinations;
    struct lanes lanes;
    struct gauge *gauge;
    struct index messages; /* those that are not dormant */
    struct dormants dormants;
    struct census census;
    struct fleet fleet;
    size_t ready_count;  /* deliveries */
    size_t active_count; /* deliveries */

    size_t run_count;          /* messages, sites and lanes that a queue run still waits for */
    uint64_t waves;            /* counts the turns at which all due mail had reached its line */
    size_t option_count;       /* the messages that run_config applies to */
    struct config *run_config; /* with the -O options of the last queue run that had any */

    struct agenda agenda;
    struct list unrouted;       /* deliveries */
    struct list awaiting_alias; /* deliveries that wait for the writer of an alias file */
    struct timer alias_pause;
    struct message_line touched;   /* for a review */
    struct message_line reporting; /* for a report's writer */
    unsigned report_writers;

    struct list files; /* in memory, oldest first */
    size_t file_count;
    bool spool_works;      /* the last write did */
    uint64_t spool_errors; /* writes that failed */
};

/* Adds a message without recipients. Nothing happens to it until it wakes. */
struct message *message_new(struct queue *queue, const struct spool_file *file);
/* Adds a waiting delivery for a recipient of the message's file. */
struct delivery *message_add_delivery(struct message *message, const struct envelope *envelope,
                                      size_t index);
void message_free(struct queue *queue, struct message *message);

/* If it can be dormant, it is from now on, and the pointer is no longer valid. */
void message_make_dormant(struct queue *queue, struct message *message);
/* The message of an entry. One that was dormant is not any more, and its entry is a new one. */
struct message *message_revive(struct queue *queue, struct entry *entry);
/*
 * The message in the same file as `id`, whichever use of the file it is, or NULL. One that was
 * dormant is revived until the next review.
 */
struct message *queue_find(struct queue *queue, struct queue_id id);

/* Puts its waiting deliveries in line to be judged again. */
void message_wake(struct queue *queue, struct message *message);
/* Has that happen at `when` or sooner. With 0, it happens next, the oldest message first. */
void message_wake_at(struct queue *queue, struct message *message, time_t when);
/* Puts it in line for a review. */
void message_touch(struct queue *queue, struct message *message);
void message_join_run(struct queue *queue, struct message *message);
/* The same without a wake. */
void message_stay_in_run(struct queue *queue, struct message *message);
void message_leave_run(struct queue *queue, struct message *message);
/* The settings, hints and time by which it is judged. */
struct retry_context message_retry_context(const struct queue *queue,
                                           const struct message *message);
/* Logs a line under its id, and shows it to whoever watches. */
PRINTF_LIKE(3)
void message_log(const struct queue *queue, const struct message *message, const char *format, ...);

/* Each of these has waiting mail judged again. */
void queue_wake_all(struct queue *queue);
void queue_wake_destination(struct queue *queue, struct destination *destination);
/* At `when` or sooner, and with an `address` only the mail for that. */
void queue_wake_waiting(struct queue *queue, const struct destination *destination,
                        const char *address, time_t when);
/* Mostly `likely` is the only destination that uses the site. */
void queue_wake_site(struct queue *queue, const struct site *site, struct destination *likely);

/* Takes the delivery out of any list, and keeps the counts. */
void delivery_set_state(struct queue *queue, struct delivery *delivery, enum delivery_state state);
/* Ties a delivery to a destination, or with NULL to none. */
void delivery_assign(struct delivery *delivery, struct destination *destination);
/* Puts a waiting delivery in line to be routed. */
void delivery_enqueue(struct queue *queue, struct delivery *delivery);
/* Ends its present try. With TIME_NEVER, something else must wake the message. */
void delivery_wait(struct queue *queue, struct delivery *delivery, time_t until);
/* For a try whose hosts change. A forced one that has begun is not forced anew. */
void delivery_forget_hosts(struct delivery *delivery);
/* Logs "VERB to=<ADDRESS>: OUTCOME", and then the `sequel`. */
void delivery_log(const struct queue *queue, const struct delivery *delivery, const char *verb,
                  const struct outcome *outcome, const char *sequel);
struct candidate delivery_candidate(const struct delivery *delivery);
void delivery_decide(const struct queue *queue, const struct delivery *delivery,
                     struct decision *decision);

#define DELIVERY_OF(member) CONTAINER_OF(member, struct delivery, link)

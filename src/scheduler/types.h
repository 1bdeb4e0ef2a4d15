/* What passes between the scheduler and whoever drives it: the backend, actions and orders. */
#pragma once

#include "hints/counters.h"
#include "hints/shared.h"
#include "ipc/control.h"
#include "ipc/remote.h"
#include "route/router.h"
#include "spool/file.h"

enum severity {
    SEVERITY_INFO,
    SEVERITY_WARNING,
    SEVERITY_ERROR,
    SEVERITY_ALERT,
};

/* Embed one in the state that its functions need, and get back to that with CONTAINER_OF. */
struct backend {
    /* Reads a queued message's envelope and journal. With `verify`, also checks its content. */
    enum spool_status (*read)(struct backend *backend, struct queue_id id, bool verify,
                              struct spool_file *file, struct problem *problem);
    /* journal_reserve() for the record and `spare` bytes more, then journal_write(), if needed. */
    bool (*write)(struct backend *backend, struct spool_file *file, const struct buffer *changes,
                  size_t spare, struct problem *problem);
    /* Whether the file can be overwritten, as `finish` will have to. */
    bool (*test_write)(struct backend *backend, struct queue_id id, struct problem *problem);
    /* Has its journal synced in the background. */
    void (*sync)(struct backend *backend, struct queue_id id);
    /* Takes the message out of the spool. With `reuse`, its file may be kept for other mail. */
    bool (*finish)(struct backend *backend, struct queue_id id, bool reuse,
                   struct problem *problem);
    void (*set_aside)(struct backend *backend, struct queue_id id, const char *reason);
    /* router_decide(), with the alias files. */
    enum route_need (*route)(struct backend *backend, const struct envelope *envelope, size_t index,
                             const struct account_answers *answers, struct route *route);
    /* `in_run` names the message if a queue run waits for it, and is NULL otherwise. */
    void (*log)(struct backend *backend, enum severity severity, const struct queue_id *in_run,
                const char *line);
    /* router_find_declared(). It is asked only if there are virtual aliases. */
    enum lookup (*find_declared)(struct backend *backend, const char *address);
};

/* The way to `shared_hints`. It never calls back at once: see scheduler_fleet_answer(). */
struct fleet_link {
    void (*ask)(struct fleet_link *link, const struct shared_question *question);
};

enum action_kind {
    ACTION_LOOK_UP_USER,   /* answered by scheduler_user_found() */
    ACTION_LOOK_UP_HOSTS,  /* scheduler_hosts_found() */
    ACTION_DELIVER_REMOTE, /* scheduler_results() or scheduler_abandon() */
    ACTION_DELIVER_LOCAL,  /* scheduler_local_result() or scheduler_abandon() */
    ACTION_WRITE_REPORT,   /* scheduler_report_written() */
    ACTION_LEASE,          /* scheduler_leased() */
    ACTION_TRIM,           /* scheduler_trimmed() */
};

struct user_query {
    char *name;
    struct account_answers answers; /* add the one for `name` */
};

struct local_job {
    const struct spool_file *file; /* without a descriptor */
    uint32_t index;                /* in its envelope */
    bool has_twin;                 /* as in struct local_item */
};

/* For one mailbox, oldest first. */
struct local_batch {
    struct local_job *jobs;
    size_t count;
};

struct reported_recipient {
    uint32_t index;
    struct outcome outcome;
    time_t gives_up; /* for a warning */
};

struct report_job {
    struct queue_id about;
    enum counter kind;                     /* COUNT_BOUNCES, COUNT_RECEIPTS or COUNT_WARNINGS */
    struct envelope envelope;              /* of the report itself, but for `smtputf8` */
    struct reported_recipient *recipients; /* in the order of their indexes */
    size_t count;
};

/* For a part of a pace that several servers share. */
struct lease_request {
    const char *name;              /* the same on every server */
    uint32_t messages[PACE_UNITS]; /* the most in any such time, or 0; one at least is set */
    uint32_t wanted;
    uint32_t need; /* as for usage_wait() */
};

/* Has the transport close the idle connections of a pace, but for some. */
struct trim {
    uint64_t pace; /* as in struct job */
    uint32_t idle_max;
};

/* It belongs to the scheduler, and lasts until the event that answers it. */
struct action {
    enum action_kind kind;
    union {
        struct user_query *user;
        const struct nexthop *nexthop;
        const struct job *remote;
        const struct local_batch *local;
        const struct lease_request *lease;
        const struct trim *trim;
        const struct report_job *report; /* a warning's writer must first sync the journal */
    };
    struct list link;
};

/* A request from the control socket. The messages that it names must have been added first. */
struct order {
    enum control_frame type;
    struct control_request request;
    uid_t uid;       /* of whoever gave it */
    bool privileged; /* that is root or the mail user; others may only watch their own mail */
    struct config
        *config; /* for a run with -O options: the settings with them. It is taken over. */
    struct control_answer answer;

    struct queue_id watched; /* these two are the scheduler's */
    uint64_t spool_errors;
};

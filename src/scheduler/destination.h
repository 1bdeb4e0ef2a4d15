/* Where deliveries stand in line: a next hop with its hosts, or a local mailbox. */
#pragma once

#include "scheduler/context.h"
#include "scheduler/slots.h"
#include "scheduler/slowdown.h"

enum {
    STRUGGLE_FAILURES = 3
};

/* One address and port, one mailbox, or all that one alias or .forward names. */
struct site {
    struct table_entry entry;
    struct slots slots;
    size_t users;  /* destinations */
    bool was_used; /* since the last tidying */

    struct accepted accepted;

    /* These are for throttle.h. */
    int64_t greeted_at; /* these two are on the steady clock, or 0 */
    int64_t lowered_at;
    size_t ceiling;    /* for a while after `lowered_at` */
    unsigned failures; /* in a row, after MAIL */
    struct queue_id failed[STRUGGLE_FAILURES - 1];
    struct timer pause;
    struct list paused;                /* deliveries */
    struct queue_id turn;              /* the message that may go although the site is paused, */
    const struct destination *turn_at; /* and where; only for comparing, as it may have gone */
    char *turn_domain;    /* and to which domain: its other recipients may have no pace to pass */
    char *last_sender[2]; /* to have had a turn with new mail, and with a retry */
    unsigned turns;       /* of new mail */
    bool last_was_retry;
    bool holds_run; /* a queue run waits for the pause to end */

    char key[]; /* that of its host hint */
};

struct destination {
    struct table_entry entry;
    struct list link; /* in `runnable`, or among the waiters for a slot */
    struct list ready;
    struct list waiting;
    struct list dormant; /* groups of messages that wait too */
    size_t users;        /* deliveries, and those groups */
    size_t attempts;     /* under way */

    struct slots *slots; /* for all attempts of its kind */
    char *mailbox;       /* NULL for a next hop */
    struct nexthop nexthop;
    struct cached_hosts cached;
    struct site **sites; /* one for each host, or the mailbox's */
    size_t site_count;
    time_t looked_up; /* last, with or without success */
    uint8_t course;   /* it changes when the hosts do */
    bool is_stored;   /* the hints have `cached` */
    bool is_resolving;
    bool wants_lookup;     /* for the mail that waits */
    bool awaits_room;      /* `cached` was good when the line last found no slot */
    bool meets_terms;      /* the last connection did; until one does, there is one at a time */
    bool was_paced;        /* some of its mail has stood in a lane */
    bool takes_batches;    /* a mailbox that took all of its last batch */
    uint64_t spared_until; /* what joins its line before `waves` reaches this is spared, */
    uint64_t spared_below; /* and is tried if it is smaller than this */

    struct list release_link; /* in `releasing` */
    uint32_t release;         /* a bit for each host whose retry time is to be lifted */
    char key[];
};

struct destinations {
    struct context *context;
    struct table by_key;
    struct table sites;

    struct slots connections;
    struct slots lookups;
    struct slots mailboxes;
    struct slots commands; /* apart, as they may be slow, or wait for mail of their own */
    size_t stalled_count;  /* local deliveries that have given back their slots */
    size_t batched_count;  /* the recipients in all local deliveries */
    struct timer slow_lookups;

    struct list runnable;   /* destinations whose line may move */
    struct list free_slots; /* those with both room and waiters */
    struct list releasing;  /* destinations where a message has timed out */
};

void destinations_init(struct destinations *all, struct context *context);
/* Follows the settings. */
void destinations_set_limits(struct destinations *all, bool has_transport);
/* No delivery or attempt may be left. */
void destinations_free(struct destinations *all);
/* Frees those that nothing uses and that have no hosts worth keeping. */
void destinations_tidy(struct destinations *all);
/* Makes the next delivery to each destination look its hosts up again. */
void destinations_expire(struct destinations *all);
/* The next whose line may move, or NULL. Those that have waited for a slot were here first. */
struct destination *destinations_next(struct destinations *all);

static inline bool destination_is_remote(const struct destination *destination)
{
    return !destination->mailbox;
}

/* NULL for a mailbox, and for no destination. */
static inline const struct nexthop *destination_nexthop(const struct destination *destination)
{
    return destination && destination_is_remote(destination) ? &destination->nexthop : NULL;
}

/* Finds or makes the one for a ROUTE_REMOTE, or for a ROUTE_LOCAL with its `recipient`. */
struct destination *destination_for(struct destinations *all, const struct route *route,
                                    const struct recipient *recipient);
/* Takes over the hosts of a lookup. There may be none. */
void destination_set_hosts(struct destinations *all, struct destination *destination,
                           struct cached_hosts cached);
/* Keeps the hosts in the hints, because mail waits for them. */
void destination_store_hosts(const struct destinations *all, struct destination *destination);
/* Has its line looked at again. */
void destination_schedule(struct destinations *all, struct destination *destination);

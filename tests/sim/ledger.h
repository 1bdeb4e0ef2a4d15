/*
 * What the world has done to each message, as its hosts, users and operator would remember it. The
 * checks judge by this, and never by the hints.
 *
 * A field that ends in _at or _until is an uptime(). One that ends in _since is a time of day, like
 * the cutoffs, and is 0 unless the failure lasts.
 */
#pragma once

#include "spool/file.h"
#include "world.h"

/* A run of failures. */
struct outage {
    time_t since;
    time_t failed_at;
};

/* One message on its way to one name. */
struct attempts {
    unsigned copies;
    unsigned excused_copies; /* for each acceptance that we cannot have known of */
    bool is_reported;
    bool was_given_up;
    bool was_refused;   /* for good */
    bool was_deferred;  /* for something that it, or its recipient, was the cause of */
    bool met_our_fault; /* we had no descriptors */
    bool is_retry;      /* it has failed in any way */
    uint64_t broke;     /* the hosts whose present struggle it has had a part in */
    time_t greylisted_at;
    uint64_t sent_to; /* the hosts that got its content or our password, from then on: */
    time_t sent_at;
    time_t promised; /* the last warning's date */
};

/* Its part in a flood (floods.h). */
enum role {
    ROLE_NONE,
    ROLE_NEWSLETTER,
    ROLE_LIST, /* a newsletter that says so */
    ROLE_RESET,
};

struct mail {
    struct queue_id id;
    struct queue_id_text name;
    int sender;
    uint64_t recipients;
    time_t arrived;
    time_t arrived_at;
    unsigned generation; /* 1 for a report, 2 for a report on that */
    enum role role;
    bool is_for_postmaster;
    bool is_expendable; /* a warning or a receipt, whose failure nobody hears of */
    struct dislike dislike;
    uint64_t disliked_by;

    uint64_t address_refused_by; /* hosts, which have objected to our IP address */

    bool has_started; /* any job for a remote host */
    bool was_forced;
    bool is_held;
    bool is_returned; /* these two by the operator */
    bool is_removed;
    bool may_be_removed; /* also if that order has failed */
    bool has_left;
    bool is_touched; /* since the last comparison of disk and memory */
    time_t freed_at; /* by a release, or by the expansion of a recipient */
    time_t released; /* the time of day of the last release, or 0 */
    time_t failed_at;
    struct outage refusals; /* of the message as a whole, */
    uint64_t refused_by;    /* by these hosts */
    bool is_unwritten;      /* the disk has refused its last record */
    struct attempts to[NAME_COUNT];
};

struct mx_record {
    struct outage down;
    struct outage unmet[DEMAND_COUNT];
    bool is_unreachable; /* its last failure was that of our own network */
    time_t turned_away;  /* the time of day of its last 554 to all comers */
    time_t turned_away_at;
    unsigned broken;     /* transactions in a row */
    time_t busy_until;   /* for all mail */
    time_t paused_until; /* for mail that it has failed before */
    time_t greeted_at;
    bool is_known_dead;
    bool is_probed;
    unsigned jobs;
    time_t dead_at;
    time_t quiet_since; /* the time of day of the failure that set its retry time */
};

struct domain_record {
    struct outage lookup;
    time_t denied_at;
    time_t changed_at;
    uint64_t answered; /* the hosts in its last answer, */
    uint64_t hidden;   /* and those missing there */
};

struct name_record {
    struct outage by_sender[NAME_COUNT]; /* a local name has only the first */
    time_t hung_until;
};

struct ledger {
    struct mail **mails;
    size_t mail_count;
    struct mx_record hosts[MX_COUNT];
    struct domain_record domains[HOP_COUNT];
    struct name_record names[NAME_COUNT];
    time_t excused_until; /* nothing could be asked of the runner before */
    time_t latest_clock;  /* the latest time of day from which the clock was set back */
    bool is_touched;      /* some message is */
    unsigned connections;
    time_t changed_at;   /* anything in the world */
    time_t timed_out_at; /* any recipient */
    time_t reloaded_at;
    bool has_seen_hold; /* a runner has, and its hints remember it */
    time_t hold_ended;  /* the time of day, for such a hold, or 0 */
    time_t held_until;
};

extern struct ledger ledger;

/* Writes a message of about `size` bytes to the spool. NULL if the disk does not take it. */
struct mail *ledger_accept(const struct envelope *envelope, const char *header, size_t size);
struct mail *ledger_find(struct queue_id id);
/* Any message that has not left, or NULL. */
struct mail *ledger_pick(void);
/* Reads a message that has not left. */
void ledger_open(const struct mail *mail, struct spool_file *file);
void ledger_free(void);

void outage_extend(struct outage *outage);
struct outage *ledger_recipient(int name, int sender);
/* The recipient itself is put off: at RCPT, by its mailbox, or by the name service. */
void ledger_defer_recipient(struct mail *mail, int name, int sender);
void ledger_defer_message(struct mail *mail, int name);
void ledger_excuse_until(time_t when);
/* Retry times have been overruled, or lost. */
void ledger_forget_retry_times(void);
void ledger_clock_set_back(time_t seconds);

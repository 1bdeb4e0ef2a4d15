/* One limit on how fast mail leaves: that of a `pace` line, or one that a host has asked for. */
#pragma once

#include "scheduler/backlog.h"
#include "scheduler/context.h"
#include "scheduler/slowdown.h"

/* The wait for a connection to end, or for a lease. */
#define PACE_UNTIL_EVENT INT64_C(-1)

/* This server's part of a pace that several share. */
struct lease {
    struct action action; /* in no list unless it awaits its answer */
    struct lease_request request;
    uint32_t left;
    uint32_t need;         /* the greatest that may use what is left, */
    int64_t until_ms;      /* and when that lapses */
    uint32_t refused_need; /* the least that has been refused, */
    int64_t refused_ms;    /* and when to ask for that again */
};

enum quota_state {
    QUOTA_UNUSED, /* Redis knows nothing of it */
    QUOTA_RESTING,
    QUOTA_CLAIMING,
    QUOTA_TRIMMING,
};

/* For quota.h. The counts are of connections, and the times are on the steady clock. */
struct quota {
    enum quota_state state;
    int64_t share;  /* so many may have jobs */
    int64_t held;   /* no more are open, busy or idle */
    int64_t asked;  /* wanted by the last claim */
    int64_t wanted; /* lately, at the most */
    int64_t wanted_ms;
    int64_t claimed_ms;
    int64_t lapses_ms;
    int64_t turn_ends_ms;
    int64_t used_ms;
    int64_t refused_ms; /* since when it has had none of those that it wants, or 0 */
    struct timer timer;
    struct action action;
    struct trim trim; /* its `pace` is that of the last job, which may be another line's */
};

struct pace {
    struct table_entry entry;
    struct pace_limits limits;
    struct usage usage;
    struct slowdown slowdown;
    struct lease lease;
    struct quota quota;
    double next_ms; /* a second's messages are spread over it */
    size_t active;  /* attempts */
    size_t turns;   /* deliveries that have had a turn, and are in line at their destinations */
    uint64_t begun; /* all attempts so far */
    size_t users;   /* lanes */

    struct list waiters; /* lanes */
    struct timer opening;
    struct list unsaved; /* its link in that list */
    char name[];
};

struct paces {
    struct context *context;
    struct table by_name;
    struct list unsaved; /* those whose usage the hints have wrong */
    struct backlogs backlogs;
    bool are_shared;
};

/* Takes up those that the hints know of. */
void paces_init(struct paces *all, struct context *context);
/* Follows the settings. */
void paces_configure(struct paces *all);
/* Brings the hints up to date. With `every`, also for a time of day that may have been changed. */
void paces_save(struct paces *all, bool every);
/* Forgets old slow-downs, and the paces that nothing uses. */
void paces_tidy(struct paces *all);
void paces_free(struct paces *all);

/* NULL if there is none. */
struct pace *pace_find(const struct paces *all, const char *name);
/* Finds or makes it. */
struct pace *pace_for(struct paces *all, const char *name);
void pace_touch(struct paces *all, struct pace *pace);

/* What a message asks of a pace. */
struct pace_demand {
    uint32_t need;       /* as for usage_wait() */
    int64_t settling_ms; /* for so long it is treated as bulk mail, as more may follow */
};

/* A sender's count has changed. Those that wait are looked at again when it has settled. */
void pace_note_change(struct paces *all, struct pace *pace, struct backlog *backlog);
/* That of a sender's next message. With `is_counted`, that is among those that it has waiting. */
struct pace_demand pace_demand(const struct paces *all, const struct pace *pace, const char *sender,
                               bool is_counted);
/* The milliseconds until this server's own counts let a message go, or PACE_UNTIL_EVENT. */
int64_t pace_wait(const struct paces *all, const struct pace *pace, struct pace_demand demand);
/* The same for a shared pace's lease. With `ask`, it asks for one if it is time to. */
int64_t pace_lease_wait(struct paces *all, struct pace *pace, struct pace_demand demand, bool ask);
/* Takes the answer, and returns whose it is. */
struct pace *pace_leased(struct paces *all, struct action *action, uint32_t granted,
                         int64_t wait_ms);

/* These two enclose each attempt. One that has offered no message does not count. */
void pace_begin(struct paces *all, struct pace *pace);
void pace_end(struct paces *all, struct pace *pace, int64_t began_ms, bool has_offered);

/*
 * A queued message as the scheduler remembers it: just enough to decide when to try it, because
 * there may be a million. The rest is read from its file when needed.
 *
 * The fields marked "journal" repeat what the file says, and only record.c sets them. A field that
 * must last while a message waits needs a place in dormant.c too.
 */
#pragma once

#include <string.h>

#include "base/list.h"
#include "scheduler/decision.h"
#include "scheduler/entry.h"
#include "spool/file.h"

enum delivery_state {
    DELIVERY_WAITING, /* for the message's next wake */
    DELIVERY_READY,   /* to be routed, or in line at its destination */
    DELIVERY_ACTIVE,  /* with a transport */
    DELIVERY_ENDED,   /* journal: its outcome is final, and has still to be reported */
    DELIVERY_DONE,    /* journal */
};

/* One recipient that was not finished when the message was read. */
struct delivery {
    struct list link; /* in `unrouted`, or in a list of its destination or site */
    struct delivery *sibling;
    struct message *message;
    struct destination *destination; /* NULL until it is routed */
    struct lane *lane;               /* where it waits for a pace, or from where it has a turn */
    uint32_t index;                  /* in the envelope */
    uint32_t tried;                  /* this and the next four are as in struct candidate */
    enum hint_kind failed : 4;
    bool failed_again : 1;
    bool forced : 1;
    bool fresh : 1;      /* journal */
    bool is_untried : 1; /* journal: see decision_is_untried() */
    bool is_settled : 1; /* journal: its outcome is final, even if a transport still has it */
    enum delivery_state state : 4;
    enum recipient_kind kind : 4;
    unsigned slow_downs : 3; /* how often a host has answered so in this try */
    bool is_idle : 1;        /* it waits with no try begun, and not for its turn at a site */
    bool wait_is_logged : 1;
    bool stall_is_logged : 1;
    bool ends_batch : 1;  /* no later recipient shares its next transaction */
    bool may_go_bare : 1; /* as in struct route */
    bool bare_name : 1;   /* as in struct job, for the rest of this try */
    bool is_spared : 1;   /* it was due when another message failed at its mailbox */
    bool is_counted : 1;  /* in the backlogs of its lane's paces, for its whole transaction */
    bool has_owner : 1;   /* its own sender follows the address */
    uint8_t course;       /* that of its destination, when it entered its lane */
    char address[];
};

/* A report waits a little for deliveries under way, so that it can cover them too. */
enum grace {
    GRACE_NONE,
    GRACE_RUNNING,
    GRACE_OVER,
};

struct message {
    struct entry entry;
    struct queue_id id;
    time_t arrived; /* later than the entry's, if a part of its age does not count */
    uint64_t size;  /* of the content */
    struct delivery *deliveries;
    struct cached_file *file; /* or NULL */
    uid_t uid;                /* these two are for the gauge */
    uint32_t file_size;
    uint32_t recipient_count; /* journal */
    uint32_t warned_age;      /* journal */
    uint32_t released_age;    /* journal */
    uint32_t pending;         /* deliveries that are waiting or busy */
    uint32_t busy;            /* ready or active */
    uint32_t active;
    uint32_t ended;
    enum mail_class mail_class : 3;
    enum origin origin : 3;
    enum grace grace : 3;
    bool warnable : 1;
    bool is_bulk : 1;        /* see backlog_is_bulk() */
    bool held : 1;           /* journal */
    bool lost : 1;           /* its file is damaged or gone */
    bool removed : 1;        /* by the administrator, so its file is not reused */
    bool parked : 1;         /* until a queue run */
    bool in_run : 1;         /* a queue run waits for it */
    bool has_options : 1;    /* that run has -O options, and selected it */
    bool watched : 1;        /* someone wants to see the dialogue */
    bool touched : 1;        /* it is in line for a review */
    bool reporting : 1;      /* a report on it is being written */
    bool report_delayed : 1; /* that failed, and waits for the next wake */
    bool unsynced : 1;       /* its journal has something that should survive a power loss */
    bool census_mark : 1;
    char sender[];
};

static inline const char *delivery_sender(const struct delivery *delivery)
{
    return delivery->has_owner ? delivery->address + strlen(delivery->address) + 1
                               : delivery->message->sender;
}

/* Whether its deliveries may start. */
static inline bool message_may_go(const struct message *message)
{
    return !message->held && !message->parked && !message->lost;
}

#define MESSAGE_OF(pointer) CONTAINER_OF(pointer, struct message, entry)

#define each_delivery(delivery, message)                                                           \
    for (struct delivery *delivery = (message)->deliveries; delivery; delivery = delivery->sibling)

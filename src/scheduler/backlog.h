/*
 * How many messages each sender has waiting for each pace, which decides whether it may take the
 * last tenth of a limit (hints/usage.h). A count of two or more is kept in the hints as
 * "backlog:PACE SENDER", for `why`, and for a runner that sees only a part of the queue.
 */
#pragma once

#include "mail/scan.h"
#include "scheduler/context.h"

struct backlog {
    struct table_entry entry;
    struct list unsaved; /* its link in that list */
    uint32_t waiting;    /* in this runner's lanes */
    uint32_t earlier;    /* left waiting by an earlier runner, and not seen by this one */
    int64_t changed_ms;  /* when mail last came, or left in another way than by its turn */
    char key[];
};

struct backlogs {
    struct context *context;
    struct table by_key;
    struct list unsaved;
};

/* Whether a message counts as a part of a backlog even if it comes alone. */
bool backlog_is_bulk(const struct facts *facts);
/* A list that names each recipient in its sender, as news+ann=a.test@b.test, is one sender. */
void backlog_add_sender(struct buffer *key, const char *sender);
/* The count that the hints have, or 0. */
uint32_t backlog_in_hints(const struct hints *hints, const char *pace, const char *sender,
                          time_t now);

/* Takes up those that the hints know of. */
void backlogs_init(struct backlogs *all, struct context *context);
/* The whole queue is about to be looked at, so what earlier runners have counted is dropped. */
void backlogs_recount(struct backlogs *all);
void backlogs_save(struct backlogs *all);
/* Forgets the senders that have nothing waiting. */
void backlogs_tidy(struct backlogs *all);
void backlogs_free(struct backlogs *all);

/* NULL if there is none. */
const struct backlog *backlog_find(const struct backlogs *all, const char *pace,
                                   const char *sender);
/* Counts a message in, with a step of 1, or out, with -1. */
struct backlog *backlog_count(struct backlogs *all, const char *pace, const char *sender, int step);
/* Has its count written to the hints. */
void backlog_touch(struct backlogs *all, struct backlog *backlog);

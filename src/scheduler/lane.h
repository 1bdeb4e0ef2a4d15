/*
 * Where mail waits for paces. A lane holds the deliveries of one class that need the same paces,
 * whatever their destinations. Lanes take turns at a pace, and senders take turns in a lane. No
 * step takes longer for a longer line, except that senders are passed over in the last tenth of a
 * limit.
 */
#pragma once

#include "scheduler/agenda.h"
#include "scheduler/message.h"
#include "scheduler/pace.h"

enum {
    LANE_PACES_MAX = CONFIG_PACES_MAX + 1,
    LANE_TURN_MILLISECONDS = 1000,
};

struct lane {
    struct table_entry entry;
    struct list link; /* in `runnable`, among a pace's waiters, or in neither during a turn */
    struct pace *paces[LANE_PACES_MAX];
    size_t pace_count;
    enum mail_class mail_class;
    bool holds_run;     /* a queue run waits for it */
    bool has_choice;    /* some of its mail has other hosts, under other paces */
    uint64_t chosen_at; /* one more than a closed pace had begun, when that mail last chose */
    size_t users;       /* deliveries and attempts */

    struct table senders;
    struct list round; /* the senders, with the next to have a turn first */
    size_t waiting;
    const struct delivery *latest; /* the last to be added, unless any has left since */
    size_t latest_count;           /* the recipients of its transaction so far */
    struct delivery *turn;         /* it is in line at its destination, and no other follows yet */
    struct timer slow_turn;
    char key[];
};

struct lanes {
    struct paces paces;
    struct table by_key;
    struct list runnable; /* those whose paces may have opened */
};

void lanes_init(struct lanes *all, struct context *context);
/* Frees the lanes and paces that nothing uses. */
void lanes_tidy(struct lanes *all);
/* No delivery or attempt may be left. */
void lanes_free(struct lanes *all);
/* Has the lanes that wait for a pace looked at again. */
void lanes_wake(struct lanes *all, struct pace *pace);

/* Finds or makes it. */
struct lane *lane_for(struct lanes *all, struct pace *const *paces, size_t count,
                      enum mail_class mail_class);
/* How many recipients one transaction may have. The lane may be NULL. */
size_t lane_recipients_max(const struct lane *lane);
/* Adds a waiting delivery. With `was_next`, it has had a turn and could not use it. */
void lane_add(struct lanes *all, struct lane *lane, struct delivery *delivery, bool was_next);
/* The delivery whose turn is next, in a lane with some waiting. */
struct delivery *lane_next(struct lane *lane);
/* Sends that one's sender to the back. */
void lane_pass(struct lane *lane);
/* The next of the same message after a waiting delivery, or NULL. */
struct delivery *lane_sibling(const struct delivery *delivery);
/* For a waiting delivery that is about to leave because its turn has come. */
void lane_release(struct lanes *all, struct delivery *delivery);
/* Has those that wait in it for that destination, or with NULL for any, judged again. */
void lane_wake_messages(const struct lane *lane, const struct destination *destination,
                        struct agenda *agenda);
/* For a delivery that has left the lane, and is ready. */
void lane_start_turn(struct lanes *all, struct lane *lane, struct delivery *delivery);
void lane_end_turn(struct lanes *all, struct lane *lane);
/* For a delivery with a lane, before its state changes. The caller takes it out of its list. */
void lane_leave(struct lanes *all, struct delivery *delivery);

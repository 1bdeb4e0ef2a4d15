/* One job with a transport or a local delivery, and the slots that it holds meanwhile. */
#pragma once

#include "scheduler/queue.h"

struct attempt {
    struct action action;
    struct job remote; /* with its own copy of the host's name */
    struct local_batch local;
    struct destination *destination;
    struct site *site;
    struct lane *lane;    /* NULL if no pace applies */
    struct slots *slots;  /* for all attempts of its kind; NULL once it has stalled */
    uint64_t sequence;    /* that of the latest failure at its start */
    int64_t began;        /* on the steady clock */
    bool had_turn;        /* at a struggling host */
    bool offered_nothing; /* it did not get as far as MAIL */
    bool is_abandoned;    /* it has ended without results, so the message may have gone */
    bool emptied_line;    /* a batch that left no mail behind */
    struct timer slow;    /* for a probe or a local delivery */
    size_t count;
    struct delivery *deliveries[]; /* of one message, unless they are local */
};

/* Makes remote deliveries active, and acts. `site` is an index into the destination's. */
void attempt_start(struct queue *queue, struct delivery *const *deliveries, size_t count,
                   size_t site, struct lane *lane);
/* The same for a local one, which more may join in this turn. Their files must be in memory. */
struct attempt *attempt_start_local(struct queue *queue, struct delivery *first);
void attempt_add_local(struct queue *queue, struct attempt *attempt, struct delivery *delivery);
/* A local delivery that hangs, as on a dead mount, says so and leaves its slot to others. */
void attempt_stall(struct queue *queue, struct attempt *attempt);
/* The first deferral with that blame, or NULL. */
const struct result *attempt_find_blame(const struct attempt *attempt, const struct result *results,
                                        enum blame blame);
/* Gives back its slots, and frees it. */
void attempt_end(struct queue *queue, struct attempt *attempt);
void attempt_free(struct attempt *attempt);

enum {
    ATTEMPT_SLOW_MILLISECONDS = 3000
};
/* Whether the host took it for anyone. One that refused every RCPT has not seen the content. */
bool attempt_was_taken(const struct attempt *attempt, const struct result *results);

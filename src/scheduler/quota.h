/*
 * This server's part of a pace's `connections=N`, which a fleet shares (`shared_hints`). It is
 * leased as a probe is: claimed again while it is needed, and lost by a server that falls silent.
 *
 * Each claim tells Redis what this server holds and wants, and the answer is its share. If that has
 * shrunk, the transport first closes the idle connections that are too many, and only the next
 * claim gives them up. So Redis never counts fewer connections than are open.
 */
#pragma once

#include "scheduler/queue.h"

/*
 * 0 if the fleet lets another job start. Otherwise PACE_UNTIL_EVENT or, while other servers have
 * all the connections, the milliseconds that they have had them. With `ask`, it claims one more.
 */
int64_t quota_wait(struct queue *queue, struct pace *pace, bool ask);
/* After pace_begin(). Returns how many idle connections may stay open beside those with jobs. */
uint32_t quota_begin(struct queue *queue, struct pace *pace);
/* After pace_end(). */
void quota_end(struct queue *queue, struct pace *pace);

void quota_take_answer(struct queue *queue, const char *key, struct shared_answer answer);
/* For TIMER_QUOTA, and for the answer to ACTION_TRIM. */
void quota_review(struct queue *queue, struct quota *quota);
void quota_trimmed(struct queue *queue, struct quota *quota);
/* The link to the fleet has changed, and no earlier claim will be answered. */
void quotas_restart(struct queue *queue);
/* For a scheduler that has begun to stop. */
void quotas_give_back(struct queue *queue);

/*
 * Keeps remote deliveries to their paces. One that any pace applies to steps out of its
 * destination's line into a lane, and comes back with a turn when all those paces have room.
 * Meanwhile it counts as waiting, so it slows neither other mail nor the inflow, and has no hint.
 */
#pragma once

#include "scheduler/queue.h"

/* The lane for a delivery to that host of its destination, or NULL if no pace applies. */
struct lane *pacing_lane(struct queue *queue, const struct delivery *delivery, size_t host);
/* Whether its paces would let the delivery go now. NULL is open. */
bool pacing_is_open(struct queue *queue, const struct lane *lane, const struct delivery *delivery);
/* The least milliseconds until they do, as far as is known. */
int64_t pacing_wait(struct queue *queue, const struct lane *lane, const struct delivery *delivery);
/* Whether they would by this server's own counts alone, if its sender had no other mail. */
bool pacing_has_room(const struct queue *queue, const struct lane *lane);
/* The milliseconds until those counts let any mail go, even in the last tenth of a limit. */
int64_t pacing_least_wait(const struct queue *queue, const struct lane *lane);
/* Whether it holds, or waits for, connections that a fleet shares. */
bool pacing_shares_connections(const struct lane *lane);
/* Has a delivery wait for a turn, and be judged again at `until` if none has come. */
void pacing_keep(struct queue *queue, struct lane *lane, struct delivery *delivery, time_t until);
/* Looks at the next lane that may move, if there is one, and gives it a turn or has it wait. */
bool pacing_step(struct queue *queue);
/* For TIMER_SLOW_TURN: a destination that is held up must not hold up the others in its lane. */
void pacing_pass_turn(struct queue *queue, struct lane *lane);
/* Follows the settings. */
void pacing_configure(struct queue *queue);

/* These two enclose each attempt that has a lane. The first tells the job of its limits. */
void pacing_begin(struct queue *queue, struct lane *lane, struct job *job);
void pacing_end(struct queue *queue, struct lane *lane, int64_t began_ms, bool has_offered);

/* A host has taken a message that was sent at `began_ms`. */
void pacing_taken(struct queue *queue, struct site *site, const struct delivery *delivery,
                  int64_t began_ms);
/* Whether a result is a request to slow down that spares the delivery a failure. */
bool pacing_is_refusal(const struct queue *queue, const struct site *site,
                       const struct delivery *delivery, const struct result *result);
/* Puts a refused recipient under the host's pace. Returns whether it was under it already. */
bool pacing_cover(struct queue *queue, const struct site *site, const struct delivery *delivery,
                  const struct result *result);
/* Then slows the host down, for the first such result of an attempt. */
void pacing_refused(struct queue *queue, const struct site *site, const struct delivery *delivery,
                    int64_t began_ms, bool was_covered);

/*
 * A recipient that waits long for its first try gets a note in the hints. Its age, as the retry
 * rules see it, then stands still from its arrival until that try. A DNS failure sets it going,
 * until the recipient is found waiting for its pace again.
 */
void pacing_note_wait(struct queue *queue, const struct delivery *delivery, size_t host,
                      const struct lane *lane);
/* Its first try has an outcome. If that is final, the note is of no more use. */
void pacing_end_wait(struct queue *queue, const struct delivery *delivery, bool is_final);

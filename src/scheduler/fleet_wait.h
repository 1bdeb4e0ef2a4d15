/*
 * Why mail waits for a host that other servers of the fleet call dead, and for how long at most.
 * The scheduler and the admin commands both ask here. No I/O.
 */
#pragma once

#include "scheduler/decision.h"

/* Adds the reason. */
void fleet_wait_describe(const struct host *host, struct buffer *out);
/* The same for the first such host of the recipient's. Returns whether there is one. */
bool fleet_wait_explain(const struct retry_context *retry, const struct candidate *candidate,
                        struct buffer *out);
/* From this time on, it makes its own try at that path's host, whatever other servers say. */
time_t fleet_wait_end(const struct retry_context *retry, const struct candidate *candidate,
                      const struct decision *decision, size_t path);

/* The runner's side of local deliveries (ipc/local.h). */
#pragma once

#include "runner/attempt.h"

/* The attempt may be finished, and freed, before this returns. */
void local_deliver(struct runner *runner, struct attempt *attempt);
/* Stops waiting for those under way. */
void local_stop(struct runner *runner);

/* Works through the runner's lists a bounded piece at a time, then sleeps until something is due.
 */
#pragma once

#include "runner/state.h"

void pump_start(struct runner *runner);
/* Reviews what is left, so that every outcome is in its file. */
void pump_flush(struct runner *runner);

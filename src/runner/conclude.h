/* What becomes of one delivery: it ends or it waits, and the journal and the log say so. */
#pragma once

#include "runner/message.h"

/* Records a final outcome. `targets` is for OUTCOME_EXPANDED, unsettled, and NULL otherwise. */
void conclude_end(struct runner *runner, struct delivery *delivery, const struct outcome *outcome,
                  struct recipients *targets);
/* After a temporary failure that the hints already know of: try on, wait or give up. */
void conclude_failure(struct runner *runner, struct delivery *delivery,
                      const struct outcome *outcome);
/* Follows a verdict other than RETRY_TRY, for a delivery that has not just been tried. */
void conclude_untried(struct runner *runner, struct delivery *delivery,
                      const struct prospect *prospect);
/* Waits a little, after trouble of our own that says nothing about the destination. */
void conclude_postpone(struct runner *runner, struct delivery *delivery, const char *reason);
/* Ends the present attempt. With TIME_NEVER, something else must wake the message. */
void conclude_wait(struct runner *runner, struct delivery *delivery, time_t until);

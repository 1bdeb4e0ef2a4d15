/* A newsletter that is too large for the first domain's pace, and password resets behind it. */
#pragma once

#include "ledger.h"

void floods_start(void);
/* Whether it is a part of a newsletter that may not take the last message of a limit. */
bool floods_must_leave_room(const struct mail *mail);

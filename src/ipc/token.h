/* The command that prints an OAuth token for a `login`. */
#pragma once

#include "config/config.h"

/* For a forked child that is already the mail user: runs it, with a time limit, into `output`. */
_Noreturn void token_run_command(const struct login_setting *login, int output);

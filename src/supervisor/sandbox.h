/* What the listener, the runner and the SMTP transport give up for good before they start work. */
#pragma once

#include "base/problem.h"

/* Sets no_new_privs, and a seccomp filter without fork, exec, ptrace, signals to others or a change
 * of user. */
bool sandbox_enter(struct problem *problem);

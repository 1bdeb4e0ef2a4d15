/* The listener: every SMTP session and local submission, on one event loop. */
#pragma once

#include "ipc/child.h"

int listener_main(const struct listener_start *start);

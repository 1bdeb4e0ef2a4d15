/* The clients of the control socket (ipc/control.h): who may ask, and when each gets its answer. */
#pragma once

#include "runner/message.h"

void control_start(struct runner *runner);
void control_stop(struct runner *runner);
/* Moves each request on as far as it can go. The pump calls it after every turn. */
void control_advance(struct runner *runner);
/* Whether a request is still open. */
bool control_is_busy(const struct runner *runner);
/* Sends a line about a message of a queue run to the clients that asked to see it. */
void control_show(struct runner *runner, struct queue_id id, const char *line);

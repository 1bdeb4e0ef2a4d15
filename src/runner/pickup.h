/*
 * Moves what sendmail left in drop/ to the queue. The copy keeps the id, so a crash between
 * writing it and removing the original cannot make two messages of one.
 */
#pragma once

#include "runner/message.h"

/* A daemon also watches the folder. */
void pickup_start(struct runner *runner);
/* Call when the workers are done. */
void pickup_stop(struct runner *runner);
void pickup_request(struct runner *runner);
bool pickup_is_busy(const struct runner *runner);

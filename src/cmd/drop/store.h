/* Stores a submission when there is no daemon. sendmail and the setgid helper both run this. */
#pragma once

#include "config/config.h"

/*
 * Takes one message in the frames of ipc/submit.h from standard input, commits it to drop/, and
 * answers on standard output. Root first becomes the mail user for good, so this needs a process
 * of its own. Returns the code that it answered with.
 */
int store_submission(const struct config *config);

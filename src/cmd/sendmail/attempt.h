/* The first attempt at a message that has been stored, where sendmail has a part in it. */
#pragma once

#include "cmd/sendmail/message.h"

/*
 * Starts it if there is no daemon, and waits for it under -odi and -v. The message is safe
 * whatever happens here, so a failure is only a warning.
 */
void attempt_delivery(const struct message *message);

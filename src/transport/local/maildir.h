/* Adding a message to a Maildir, which is created if need be. */
#pragma once

#include "transport/local/delivery.h"

/* The message must have been examined. A user's mailbox is under the quota. */
bool maildir_deliver(struct delivery *delivery, const char *path, bool is_mailbox);

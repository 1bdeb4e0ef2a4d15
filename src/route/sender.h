/* What depends on the sender: `rewrite` and `sender_smarthost`. The first match wins. */
#pragma once

#include "config/config.h"
#include "mail/envelope.h"

/* Who sends to one recipient. */
struct sender_facts {
    const char *address; /* envelope_sender() */
    bool is_owner;       /* of a list: the address is from our aliases, and not the client's word */
    enum origin origin;
    uid_t uid; /* for ORIGIN_LOCAL */
};

/* The allocated replacement, or NULL if no line matches. <> never does. */
char *sender_rewrite(const struct config *config, const char *address);

/*
 * The line that matches the sender, before or after rewriting, or NULL. A stranger's mail has none,
 * as anybody can claim an address. A report of ours also matches by its recipient.
 */
const struct sender_setting *sender_smarthost(const struct config *config,
                                              const struct sender_facts *sender,
                                              const char *recipient);
/* Whether the line's `users=` lets this mail use it. */
bool sender_may_use(const struct sender_setting *line, const struct sender_facts *sender);

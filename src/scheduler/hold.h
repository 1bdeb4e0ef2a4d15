/*
 * `hold_remote_mail`. Mail has not failed while it was held, so its time in the queue counts from
 * the end of the hold. So does that of local mail, as what it waits for may be the reason for the
 * hold. The hint "hold" remembers that moment for later runners. No I/O.
 */
#pragma once

#include "config/config.h"
#include "hints/hints.h"

#define HOLD_REASON "remote mail is held: %s"

/* Whether mail for that next hop, which is NULL for a local delivery, can be held at all. */
static inline bool hold_concerns(const struct nexthop *nexthop)
{
    return nexthop && nexthop->protocol == PROTOCOL_SMTP;
}

static inline bool hold_applies(const struct config *config, const struct nexthop *nexthop)
{
    return config->hold_remote_mail && hold_concerns(nexthop);
}

/* Notes that a hold has begun or ended. At its end, the failures of remote mail are forgotten. */
void hold_follow_settings(struct hints *hints, const struct config *config, time_t now);
/* When the last hold ended, or 0. For one that has not ended, it is `now`. */
time_t hold_end(const struct hints *hints, time_t now);

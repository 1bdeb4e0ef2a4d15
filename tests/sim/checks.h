/* The checks, but for those in paces.h and fleet.h. doc/testing.md states each, with the slack that
 * it allows.
 */
#pragma once

#include "ledger.h"
#include "story.h"

/* The way from one event to the next step: a pause of a struggling host, and a few replies. */
static inline time_t check_slack(void)
{
    return 2 * MINUTE + world.cron_interval;
}

/* outcomes.c */

/* As a message leaves the queue. */
void check_accounted(const struct mail *mail);
/* As a recipient fails. */
void check_cause(const struct mail *mail, int name, int sender, const char *reason);
/* Whether all its hosts have greeted it with 5xx, or refused our address. */
bool outcome_is_turned_away(const struct mail *mail, int name);
/* As a host or a mailbox takes a copy. */
void check_one_copy(struct mail *mail, int name);
/* As a host is sent the content or a password. */
void check_two_hosts(struct mail *mail, int name, int host);

/* timing.c */

/* For a recipient that is still waiting. */
void check_prompt(const struct mail *mail, int name, int sender);
/* As a job for that host starts. */
void check_dead_host(const struct mail *mail, int host);

/* forecast.c */

/* Asks `why` about some recipient, unless an earlier answer is still to come true. */
void forecast_ask(void);
/* Something has happened that `why` could not know of. */
void forecast_void(void);
/* As a job starts for those names, at a host or else at -1. */
void check_forecast_try(const struct mail *mail, uint64_t names, int host);
void check_forecast_failure(const struct mail *mail, int name);

/* state.c */

/* As a job starts. */
void check_orders_hold(const struct mail *mail, int name);
/* As a job starts for that place in world.domains. */
void check_route(const struct mail *mail, int name, int nexthop);
/* While the scheduler rests. */
void check_disk(const struct mail *mail, const struct spool_file *file);
void check_totals(void);

/*
 * Stands in for Redis and for the other servers of a fleet. They probe, call hosts dead with or
 * without a reason, use up paces and take their connections. The checks here are that the scheduler
 * heeds them.
 */
#pragma once

#include "smtp.h"

void fleet_make(void);
/* Call these as a scheduler starts, and as it ends. */
void fleet_connect(void);
void fleet_disconnect(void);
void fleet_start_lease(struct action *action);
void fleet_start_trim(struct action *action);
/* Redis goes or comes, or another server says something about a host. */
void fleet_change(void);

/* Until when mail may wait on the word of others that a host is dead. */
time_t fleet_dead_until(int host);
/* As a job starts. */
void check_fleet(const struct session *session);

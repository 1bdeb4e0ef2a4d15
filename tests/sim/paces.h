/* The paces of a world, the hosts that limit our rate, and the check that all limits hold. */
#pragma once

#include "smtp.h"

enum {
    PACE_COUNT = DOMAIN_COUNT + MX_COUNT /* dN.test, and then mxN.test */
};

/* Only a world that `is_paced` has any. The others draw no chance for them. */
void paces_make(bool is_paced);
/* Gives the first domain an hourly limit that has a last tenth. */
void paces_make_wide(void);
void paces_write_settings(struct buffer *settings);
/* The hints are lost, or the clock has jumped, so what was sent before may not count. */
void paces_forget(void);
/* Until when mail for a remote name may be waiting for a pace. */
time_t paces_busy_until(const struct mail *mail, int name);
/* Whether a pace, or a host that limits our rate, may ever hold it back. */
bool paces_apply(const struct mail *mail, int name);
/* Grants the messages, or else returns the wait. Other servers may just have used the pace up. */
time_t paces_lease(const char *pace, unsigned wanted, time_t used_for);
/* Whether its line has `connections=`. */
bool paces_limit_connections(int index);
/* The pace's bit in a session, which is below PACE_COUNT. */
int paces_index(const char *pace);
/* Other servers have some of its connections until then. */
void paces_delay(const char *pace, time_t until);
void paces_forget_leases(void);
/* After check_pace(). Returns whether each of the job's paces had a message left of those. */
bool paces_use_leases(const struct session *session);

/* These two enclose each job. */
void check_pace(struct session *session);
void paces_end_job(const struct session *session);
/* As a connection is sent MAIL. Returns whether the host has had enough for this minute. */
bool paces_offer(const struct session *session);

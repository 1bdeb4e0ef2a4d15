/* One reading of the settings, with the retry rules and the listening sockets that go with it. */
#pragma once

#include "supervisor/supervisor.h"

struct edition {
    const struct config *config;
    struct config *own_config; /* the same, if it is this edition's to free */
    struct retry_rules *rules;
    int *sockets; /* one for each `listen`, or -1 */
    size_t socket_count;
};

/*
 * With no `previous`, this takes the settings that the supervisor was given. Otherwise it reads the
 * file again, and shares the sockets that stay. Returns a code from <sysexits.h>.
 */
int edition_load(struct edition *edition, const struct edition *previous,
                 const struct supervisor_options *options, struct problem *problem);
void edition_close_sockets(struct edition *edition);
/* Harmless for an edition of {0}, which it leaves. */
void edition_free(struct edition *edition);

/* Opens the log that the settings name, and starts to use it. */
bool edition_open_log(const struct edition *edition, struct problem *problem);

/* The settings, retry rules and listening sockets that a reload replaces together. */
#pragma once

#include "supervisor/options.h"

struct generation {
    struct config *config;
    struct config *own_config; /* the same, if it is this generation's to free */
    struct retry_rules *rules;
    struct ports ports;
    struct buffer description; /* a daemon's, as in ipc/loaded.h */
};

/*
 * With no `previous`, this takes the settings that the supervisor was given. Otherwise it reads the
 * file again, and leaves ports_listen() to the caller. Returns a code from <sysexits.h>.
 */
int generation_load(struct generation *generation, const struct generation *previous,
                    const struct supervisor_options *options, struct problem *problem);
/* Leaves it as {0}, and is harmless for one that is so already. */
void generation_free(struct generation *generation);

/* Opens the log that the settings name, and starts to use it. */
bool generation_open_log(const struct generation *generation, struct problem *problem);

/* What the supervisor is started with. */
#pragma once

#include "ipc/child.h"

struct supervisor_options {
    const struct roles *roles;
    struct config *config;         /* with `options` applied */
    const char *config_path;       /* for a reload; NULL for the installed file */
    const struct strings *options; /* sendmail's -O */
    time_t queue_interval;         /* or 0 */
    bool listen;
    int request; /* -1 for a daemon; else as in struct runner_start */
    int ready;   /* closed as soon as the daemon works; or -1 */
};

enum {
    SUPERVISOR_BUSY = 63 /* there was a request, and another runner holds the spool */
};

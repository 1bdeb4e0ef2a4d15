/*
 * The supervisor: binds ports, opens keys and the log, and starts and restarts the other processes.
 * It keeps root if it has it, so it parses nothing that a child or a stranger wrote. The most that
 * a child can ask of it is a new process, which then finds out for itself what it may do.
 */
#pragma once

#include "ipc/child.h"

struct supervisor_options {
    const struct roles *roles;
    const struct config *config;   /* with `options` applied */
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

/* Returns a code from <sysexits.h>, or the one above. All but EX_OK come with a problem. */
int supervisor_run(const struct supervisor_options *options, struct problem *problem);

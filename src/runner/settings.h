/* Reading the settings again while the runner lives. */
#pragma once

#include "runner/message.h"

/* The file, with the daemon's -O options and then `options`, which may be NULL. NULL on failure. */
struct config *settings_load(const struct runner *runner, const struct strings *options,
                             struct problem *problem);
/* Puts new settings and rules in force and routes all mail again, or else logs why not. */
void settings_reload(struct runner *runner);
/* Sets up what depends on the settings in force, and takes it down. */
void settings_start(struct runner *runner);
void settings_stop(struct runner *runner);

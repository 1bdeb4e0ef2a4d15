/* The spool's copy of the installed settings. It never stands in, as the mail user can write it. */
#pragma once

#include "config/config.h"

bool last_settings_save(const struct config *config, struct problem *problem);
/* Fails if their file has vanished since, so that the defaults would send mail the wrong way. */
bool last_settings_check(const struct config *config, struct problem *problem);

/*
 * The spool's copy of the installed settings. It never stands in, as the mail user can write it.
 * That it exists is all that root learns from it.
 */
#pragma once

#include "base/workers.h"
#include "config/config.h"

/* The `writer` is that of config/last_writer.h. */
void last_settings_save(struct workers *writer, const struct config *config);
/*
 * Fails if their file has vanished since, as the defaults would send mail the wrong way. Root looks
 * with the mail user's rights.
 */
bool last_settings_check(const struct config *config, struct problem *problem);

/*
 * The spool's copies of the installed settings and retry rules. They never stand in, as the mail
 * user can write them. That they exist is all that root learns from them.
 */
#pragma once

#include "base/workers.h"
#include "retry/rules.h"

/* The `writer` is that of config/last_writer.h. */
void last_settings_save(struct workers *writer, const struct config *config,
                        const struct retry_rules *rules);
/*
 * Fails if a file has vanished since, and the defaults would send mail the wrong way, or return it
 * sooner. Root looks with the mail user's rights.
 */
bool last_settings_check(const struct config *config, struct problem *problem);

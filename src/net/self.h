/* Tells whether mail for a host would come straight back to this one. */
#pragma once

#include "config/config.h"
#include "net/hosts.h"

/*
 * The best rank among the sorted hosts that have an address we listen on, or UINT32_MAX. With
 * `same_port`, a listener counts only if it is on the host's port.
 */
uint32_t self_rank(const struct config *config, const struct hosts *hosts, bool same_port);

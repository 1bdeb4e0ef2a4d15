/* The environment of a delivery's command. Nothing of the daemon's own is in it. */
#pragma once

#include "transport/local/delivery.h"

/* Adds NAME=VALUE texts. The message must have been examined. */
void environment_build(const struct delivery *delivery, struct strings *environment);

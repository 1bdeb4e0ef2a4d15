/* The local transport: one delivery, in a process of its own, as the recipient (ipc/local.h). */
#pragma once

#include "config/config.h"

int local_main(const struct config *config, int socket, int spool_file);

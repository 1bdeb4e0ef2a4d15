/* Accepts connections, on the SMTP ports and on the submit socket. */
#pragma once

#include "listener/server.h"

struct doors;

/* Takes over the listening sockets. */
struct doors *doors_new(struct server *server, const struct listener_start *start);
void doors_free(struct doors *doors);

/* The SMTP transport: DNS and every outgoing connection, on one event loop. */
#pragma once

#include "ipc/child.h"

int transport_main(const struct transport_start *start);

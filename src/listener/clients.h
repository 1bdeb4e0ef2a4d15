/* Counts what each outside client and each local user is doing, for the limits on them. */
#pragma once

#include <sys/types.h>

#include "base/ip.h"
#include "base/loop.h"
#include "base/table.h"

struct client {
    uint64_t open;        /* connections now */
    uint64_t connections; /* these two in the current minute */
    uint64_t messages;

    struct table_entry entry;
    char key[INET6_ADDRSTRLEN];
};

struct clients;

struct clients *clients_new(struct event_base *loop);
void clients_free(struct clients *clients);

/* Both count a connection. An IPv6 client is its /64, since it may use any address there. */
struct client *clients_enter_host(struct clients *clients, const struct ip *ip);
struct client *clients_enter_user(struct clients *clients, uid_t uid);
/* Harmless for NULL. */
void client_leave(struct client *client);

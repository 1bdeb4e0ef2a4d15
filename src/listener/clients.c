#include "listener/clients.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"

enum {
    IPV6_NETWORK_BYTES = 8
};

struct clients {
    struct table table;
    struct event *minute;
};

static void start_new_minute(struct clients *clients)
{
    table_each (entry, &clients->table) {
        struct client *client = CONTAINER_OF(entry, struct client, entry);

        client->connections = client->messages = 0;
        if (client->open == 0) {
            table_remove(&clients->table, entry);
            free(client);
        }
    }
}

static void on_minute(evutil_socket_t fd, short what, void *context)
{
    struct clients *clients = context;

    start_new_minute(clients);
    if (clients->table.count > 0)
        loop_set_timer(clients->minute, (int64_t)MINUTE * 1000);
}

struct clients *clients_new(struct event_base *loop)
{
    struct clients *clients = mem_alloc(sizeof *clients);

    clients->minute = loop_timer(loop, on_minute, clients);
    return clients;
}

void clients_free(struct clients *clients)
{
    start_new_minute(clients);
    table_free(&clients->table);
    event_free(clients->minute);
    free(clients);
}

static struct client *enter(struct clients *clients, const struct ip_text *key)
{
    struct table_entry *entry = table_find(&clients->table, key->text);
    struct client *client =
        entry ? CONTAINER_OF(entry, struct client, entry) : mem_alloc(sizeof *client);

    if (!entry) {
        if (clients->table.count == 0)
            loop_set_timer(clients->minute, (int64_t)MINUTE * 1000);
        memcpy(client->key, key->text, sizeof client->key);
        table_add(&clients->table, &client->entry, client->key);
    }
    client->open++;
    client->connections++;
    return client;
}

struct client *clients_enter_host(struct clients *clients, const struct ip *ip)
{
    struct ip network = *ip;

    memset(network.bytes + IPV6_NETWORK_BYTES, 0, sizeof network.bytes - IPV6_NETWORK_BYTES);
    struct ip_text key = ip_text(&network);
    return enter(clients, &key);
}

struct client *clients_enter_user(struct clients *clients, uid_t uid)
{
    struct ip_text key = {0};

    (void)snprintf(key.text, sizeof key.text, "uid %u", uid);
    return enter(clients, &key);
}

void client_leave(struct client *client)
{
    if (client)
        client->open--;
}

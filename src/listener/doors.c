#include "listener/doors.h"

#include <errno.h>
#include <netinet/tcp.h>
#include <stdlib.h>

#include "base/io.h"
#include "base/log.h"
#include "listener/session/session.h"
#include "listener/submitter.h"

enum {
    ACCEPTS_PER_TURN = 32,
    REST_MILLISECONDS = 100,
};

struct door {
    struct server *server;
    const struct listen_setting *setting; /* NULL for the submit socket */
    int fd;
    struct event *readable;
    struct event *rest;
    time_t complained;
};

struct doors {
    size_t count;
    struct door items[];
};

/* The connection stays in the backlog, and would wake us again at once. */
static void rest(struct door *door)
{
    time_t now = clock_now();

    if (now / MINUTE != door->complained / MINUTE)
        log_warning("cannot accept connections for now: %m");
    door->complained = now;
    loop_disable(door->readable);
    loop_set_timer(door->rest, REST_MILLISECONDS);
}

static void on_rested(evutil_socket_t fd, short what, void *context)
{
    const struct door *door = context;

    loop_enable(door->readable);
}

static void on_knock(evutil_socket_t listening, short what, void *context)
{
    struct door *door = context;

    for (int i = 0; i < ACCEPTS_PER_TURN; i++) {
        struct sockaddr_storage storage;
        struct sockaddr *address = (struct sockaddr *)&storage;
        socklen_t length = sizeof storage;
        struct endpoint remote;
        int fd = accept4(listening, address, &length, SOCK_NONBLOCK | SOCK_CLOEXEC);

        if (fd < 0) {
            if (errno != EAGAIN && errno != EINTR && errno != ECONNABORTED)
                rest(door);
            return;
        }
        if (!door->setting)
            submitter_start(door->server, fd);
        else if (ip_from_socket(address, &remote.ip, &remote.port))
            session_start(door->server, door->setting, fd, &remote);
        else
            io_close(&fd);
    }
}

static void add_door(struct doors *doors, struct server *server,
                     const struct listen_setting *setting, int fd)
{
    struct door *door = &doors->items[doors->count];

    if (fd < 0)
        return;
    /* Replies are batched by us. Connections inherit the option, which saves a call for each. */
    if (setting && setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)) < 0)
        log_warning("cannot set TCP_NODELAY: %m");
    *door = (struct door){
        .server = server,
        .setting = setting,
        .fd = fd,
        .readable = loop_on_readable(server->loop, fd, on_knock, door),
        .rest = loop_timer(server->loop, on_rested, door),
    };
    doors->count++;
}

struct doors *doors_new(struct server *server, const struct listener_start *start)
{
    const struct config *config = server->config;
    struct doors *doors =
        mem_alloc(sizeof *doors + (config->listen.count + 1) * sizeof(struct door));

    for (size_t i = 0; i < config->listen.count; i++)
        add_door(doors, server, &config->listen.items[i], start->sockets[i]);
    add_door(doors, server, NULL, start->submit_socket);
    return doors;
}

void doors_free(struct doors *doors)
{
    for (size_t i = 0; doors && i < doors->count; i++) {
        event_free(doors->items[i].readable);
        event_free(doors->items[i].rest);
        io_close(&doors->items[i].fd);
    }
    free(doors);
}

#include "supervisor/ports.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <sysexits.h>

#include "base/io.h"

bool ports_overlap(const struct ip *left, const struct ip *right)
{
    return left->family == right->family &&
           (ip_is_any(left) || ip_is_any(right) || ip_equal(left, right));
}

bool ports_are_distinct(const struct config *config, struct problem *problem)
{
    const struct listen_setting *lines = config->listen.items;

    for (size_t i = 0; i < config->listen.count; i++)
        for (size_t j = 0; j < i; j++)
            if (lines[i].port == lines[j].port && ports_overlap(&lines[i].ip, &lines[j].ip))
                return problem_set(problem, "listen: %s and %s overlap on port %u; keep only one",
                                   ip_text(&lines[j].ip).text, ip_text(&lines[i].ip).text,
                                   lines[i].port);
    return true;
}

static bool set_option(int fd, int level, int option, int value)
{
    return setsockopt(fd, level, option, &value, sizeof value) == 0;
}

/* Accepted sockets inherit TCP_NODELAY. */
static int new_socket(sa_family_t family)
{
    int fd = socket(family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

    if (fd >= 0 && (!set_option(fd, SOL_SOCKET, SO_REUSEADDR, true) ||
                    !set_option(fd, IPPROTO_TCP, TCP_NODELAY, true) ||
                    (family == AF_INET6 && !set_option(fd, IPPROTO_IPV6, IPV6_V6ONLY, true))))
        io_close(&fd);
    return fd;
}

static bool bind_to(int fd, const struct ip *ip, uint16_t number)
{
    struct sockaddr_storage address;
    socklen_t length = ip_to_socket(ip, number, &address);

    return bind(fd, (struct sockaddr *)&address, length) == 0;
}

int ports_try(const struct ip *ip, uint16_t number)
{
    int fd = new_socket(ip->family);
    int error = fd >= 0 && bind_to(fd, ip, number) ? 0 : errno;

    io_close(&fd);
    return error;
}

/*
 * A wildcard and a single address can share a port only if both sockets have SO_REUSEPORT. That
 * would let another server share it too, so it is set just for the call that needs it.
 */
static bool allow_overlap(const struct port *port, const struct ports *old, bool allowed)
{
    bool done = true;

    for (size_t i = 0; i < old->count; i++) {
        const struct port *other = &old->items[i];

        if (other->setting->port == port->setting->port && ports_overlap(&other->ip, &port->ip))
            done &= set_option(other->fd, SOL_SOCKET, SO_REUSEPORT, allowed) &&
                    set_option(port->fd, SOL_SOCKET, SO_REUSEPORT, allowed);
    }
    return done;
}

static bool cannot_listen(const struct port *port, struct problem *problem)
{
    return problem_errno(problem, "cannot listen on %s port %u", ip_text(&port->ip).text,
                         port->setting->port);
}

static void add(struct ports *ports, struct port port)
{
    ports->items = mem_grow(ports->items, ports->count, sizeof *ports->items);
    ports->items[ports->count++] = port;
}

static bool bind_new(struct ports *ports, const struct listen_setting *setting,
                     const struct ports *old, struct problem *problem)
{
    struct port port = {new_socket(setting->ip.family), setting->ip, setting};
    bool bound = port.fd >= 0 && allow_overlap(&port, old, true) &&
                 bind_to(port.fd, &port.ip, setting->port);

    if (port.fd >= 0 && allow_overlap(&port, old, false) && bound) {
        add(ports, port);
        return true;
    }
    io_close(&port.fd);
    return (setting->optional && (errno == EAFNOSUPPORT || errno == EADDRNOTAVAIL)) ||
           cannot_listen(&port, problem);
}

/* A wildcard also keeps the old sockets that it covers: closing one resets those who wait. */
static bool serve_line(struct ports *ports, const struct listen_setting *setting,
                       const struct ports *old, struct problem *problem)
{
    bool is_bound = false;

    for (size_t i = 0; i < old->count; i++) {
        struct port port = old->items[i];
        bool same = ip_equal(&port.ip, &setting->ip);

        if (port.setting->port != setting->port || !ports_overlap(&port.ip, &setting->ip) ||
            (!same && ip_is_any(&port.ip)))
            continue;
        port.setting = setting;
        if ((port.fd = fcntl(port.fd, F_DUPFD_CLOEXEC, 0)) < 0)
            return cannot_listen(&port, problem);
        add(ports, port);
        is_bound |= same;
    }
    return is_bound || bind_new(ports, setting, old, problem);
}

int ports_bind(struct ports *ports, const struct config *config, const struct ports *old,
               struct problem *problem)
{
    if (!ports_are_distinct(config, problem))
        return EX_OSERR;
    for (size_t i = 0; i < config->listen.count; i++)
        if (!serve_line(ports, &config->listen.items[i], old, problem))
            return problem->number == EACCES ? EX_NOPERM : EX_OSERR;
    return EX_OK;
}

bool ports_listen(const struct ports *ports, const struct ports *old, struct problem *problem)
{
    for (size_t i = 0; i < ports->count; i++) {
        const struct port *port = &ports->items[i];
        bool listens = allow_overlap(port, old, true) && listen(port->fd, SOMAXCONN) == 0;

        if (!allow_overlap(port, old, false) || !listens)
            return cannot_listen(port, problem);
    }
    return true;
}

void ports_close(struct ports *ports)
{
    for (size_t i = 0; i < ports->count; i++)
        io_close(&ports->items[i].fd);
    free(ports->items);
    *ports = (struct ports){0};
}

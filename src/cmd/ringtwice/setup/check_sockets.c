/* Connects to the servers that the settings name, and hangs up. check_tls.c says more to some. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "base/io.h"
#include "base/table.h"
#include "cmd/ringtwice/setup/findings.h"
#include "hints/shared.h"
#include "net/resolvers.h"

enum {
    CONNECT_SECONDS = 3,
    HOPS_MILLISECONDS = 30000, /* a long table of routes must not take all day */
};

/* A Unix socket, or else an address and port. */
struct place {
    const char *path;
    const struct ip *ip;
    uint16_t port;
};

/* Returns 0 or an errno. */
static int try_connect(struct place place)
{
    static const struct timeval patience = {CONNECT_SECONDS};
    union {
        struct sockaddr any;
        struct sockaddr_un local;
        struct sockaddr_storage network;
    } address = {.local = {AF_UNIX}};
    socklen_t length = sizeof address.local;

    if (!place.path)
        length = ip_to_socket(place.ip, place.port, &address.network);
    else if (!memccpy(address.local.sun_path, place.path, '\0', sizeof address.local.sun_path))
        return ENAMETOOLONG;
    int fd = socket(address.any.sa_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    bool connected = fd >= 0 &&
                     setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience) == 0 &&
                     connect(fd, &address.any, length) == 0;

    io_close(&fd);
    if (connected)
        return 0;
    return errno == EINPROGRESS || errno == EAGAIN ? ETIMEDOUT : errno;
}

/* A server that is not running may be about to start, but a closed socket stays closed. */
static void check_place(struct check *check, const char *setting, struct place place)
{
    int error = try_connect(place);
    char *name = place.path ? mem_strdup(place.path)
                            : mem_format("%s port %u", ip_text(place.ip).text, place.port);

    if (error == EACCES && check->is_mail_user)
        check_error(check,
                    "%s: the mail user may not connect to %s; add it to the group of that socket "
                    "and its folder, and restart the daemon",
                    setting, name);
    else if (error != 0 && error != EACCES)
        check_warning(check, "%s: cannot connect to %s: %s", setting, name, strerror(error));
    free(name);
}

/* Every DNS server must also take TCP (RFC 7766), so no name needs to be asked for. */
static void check_resolvers(struct check *check)
{
    struct resolvers resolvers = {0};
    struct problem problem;

    if (check->config->resolver.count == 0)
        return;
    if (!resolvers_load(&resolvers, check->config, &problem))
        check_error(check, "resolver: %s", problem.text);
    for (size_t i = 0; i < resolvers.count; i++)
        check_place(check, "resolver",
                    (struct place){NULL, &resolvers.items[i].ip, resolvers.items[i].port});
    resolvers_free(&resolvers);
}

/* One address that answers is enough. */
static void check_host(struct check *check, const char *setting, const struct nexthop *hop)
{
    struct location location;
    int error = EHOSTUNREACH;

    check_locate(check, hop, &location);
    for (size_t i = 0; i < location.hosts.count && error != 0; i++) {
        error = try_connect((struct place){NULL, &location.hosts.items[i].ip, hop->port});
        if (error == 0)
            check_tls(check, setting, hop, &location.hosts.items[i]);
    }
    if (location.hosts.count == 0)
        check_warning(check, "%s: cannot use %s: %s", setting, hop->host, location.failure.text);
    else if (error != 0)
        check_warning(check, "%s: cannot connect to %s port %u: %s", setting, hop->host, hop->port,
                      strerror(error));
    location_free(&location);
}

struct hops {
    struct check *check;
    struct table tried;
    int64_t deadline;
    size_t skipped;
};

static void check_one_hop(struct hops *hops, const char *setting, const struct nexthop *hop)
{
    char *key = mem_format("%s %u %d %d %d %s", hop->host, hop->port, hop->mx, hop->tls,
                           hop->implicit_tls, hop->login ? hop->login : "");
    bool is_new = table_add_key(&hops->tried, key);

    free(key);
    if (!is_new)
        return;
    if (hop->host[0] == '/')
        check_place(hops->check, setting, (struct place){hop->host});
    else if (clock_steady_ms() < hops->deadline)
        check_host(hops->check, setting, hop);
    else
        hops->skipped++;
}

static void check_hop(struct hops *hops, const char *setting, const struct nexthop *hop)
{
    for (; hop && hop->host; hop = hop->next)
        check_one_hop(hops, setting, hop);
}

static void check_hops(struct check *check)
{
    const struct config *config = check->config;
    struct hops hops = {check, .deadline = clock_steady_ms() + HOPS_MILLISECONDS};

    check_hop(&hops, "mailbox_lmtp", &config->mailbox_lmtp);
    check_hop(&hops, "smarthost", &config->smarthost);
    check_hop(&hops, "fallback_relay", &config->fallback_relay);
    for (size_t i = 0; i < config->sender_smarthost.count; i++)
        check_hop(&hops, "sender_smarthost", &config->sender_smarthost.items[i].nexthop);
    for (size_t i = 0; i < config->route.count; i++)
        check_hop(&hops, "route", &config->route.items[i].nexthop);
    if (hops.skipped > 0)
        check_warning(check, "there was no time to try %zu more hosts; use `ringtwice probe`",
                      hops.skipped);
    table_free_keys(&hops.tried);
}

void check_sockets(struct check *check)
{
    const struct config *config = check->config;
    struct problem problem;

    for (size_t i = 0; i < config->milter.count; i++) {
        const struct milter_setting *milter = &config->milter.items[i];

        check_place(check, "milter", (struct place){milter->path, &milter->ip, milter->port});
    }
    if (config->auth_dovecot)
        check_place(check, "auth_dovecot", (struct place){config->auth_dovecot});
    check_resolvers(check);
    check_hops(check);
    if (!config->shared_hints.name)
        return;
    struct redis *redis = shared_open(&config->shared_hints, &problem);

    if (redis)
        redis_close(redis);
    else /* only a warning, as mail flows without it */
        check_warning(check, "shared_hints: %s: %s", config->shared_hints.name, problem.text);
}

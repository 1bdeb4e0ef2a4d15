#include "net/dns.h"

/* What replaces these calls in newer versions is missing from 1.18. */
#define CARES_NO_DEPRECATED
#include <ares.h>
#include <arpa/nameser.h>
#include <netdb.h>
#include <stdlib.h>
#include <string.h>

#include "base/io.h"
#include "base/list.h"
#include "base/log.h"
#include "base/random.h"

enum {
    IDLE_MILLISECONDS = 2000,
    /* c-ares doubles its wait at each try, so three fit in 1 + 2 + 4 parts of our own limit. */
    TIMEOUT_PARTS = 7,
    TRIES = 4,
    AD_BYTE = 3,
    AD_BIT = 0x20,
};

struct dns {
    struct event_base *loop;
    const struct config *config;
    ares_channel channel; /* NULL during a pause */
    bool trusted;
    bool warned;
    struct list sockets;
    struct event *resend_timer;
    struct event *idle_timer;
    size_t wanted; /* queries that someone waits for */
};

struct watch {
    struct list link;
    struct event *event;
};

/* c-ares cannot cancel one query, so a query lives until both it and the asker are done. */
struct dns_query {
    struct dns *dns;
    enum dns_type type;
    struct dns_answer answer;
    struct event *timer; /* the time limit, and the way back to the loop */
    bool in_flight;
    bool complete;          /* false if the CNAME in the answer is still to be asked for */
    dns_callback *callback; /* NULL once the asker is done */
    void *context;
};

static void set_resend_timer(struct dns *dns)
{
    struct timeval wait;

    if (ares_timeout(dns->channel, NULL, &wait))
        loop_set_timer(dns->resend_timer, wait.tv_sec * 1000 + wait.tv_usec / 1000 + 1);
}

static void on_activity(evutil_socket_t fd, short what, void *context)
{
    struct dns *dns = context;

    ares_process_fd(dns->channel, what & EV_READ ? fd : ARES_SOCKET_BAD,
                    what & EV_WRITE ? fd : ARES_SOCKET_BAD);
    set_resend_timer(dns);
}

static void on_socket_state(void *context, ares_socket_t fd, int readable, int writable)
{
    struct dns *dns = context;
    short what = (short)((readable ? EV_READ : 0) | (writable ? EV_WRITE : 0) | EV_PERSIST);

    list_each (link, &dns->sockets) {
        struct watch *old = CONTAINER_OF(link, struct watch, link);

        if (event_get_fd(old->event) == fd) {
            list_remove(link);
            event_free(old->event);
            free(old);
            break;
        }
    }
    if (!readable && !writable)
        return;
    struct watch *watch = mem_alloc(sizeof *watch);
    watch->event = mem_check(event_new(dns->loop, fd, what, on_activity, dns));
    loop_enable(watch->event);
    list_append(&dns->sockets, &watch->link);
}

/* c-ares does not tell a lack of descriptors from a dead resolver, or from a missing file. */
static bool has_descriptor(void)
{
    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    bool opened = fd >= 0;

    io_close(&fd);
    return opened;
}

static bool all_servers_are_loopback(ares_channel channel)
{
    struct ares_addr_port_node *servers = NULL;
    bool all = ares_get_servers_ports(channel, &servers) == ARES_SUCCESS;

    for (const struct ares_addr_port_node *server = servers; server; server = server->next) {
        struct ip ip = {.family = (sa_family_t)server->family};

        memcpy(ip.bytes, &server->addr, ip.family == AF_INET ? NS_INADDRSZ : NS_IN6ADDRSZ);
        all &= ip_is_loopback(&ip);
    }
    ares_free_data(servers);
    return all;
}

static bool set_servers(ares_channel channel, const struct strings *resolvers)
{
    struct buffer list = {0};

    for (size_t i = 0; i < resolvers->count; i++)
        buffer_format(&list, "%s%s", i > 0 ? "," : "", resolvers->items[i]);
    bool set = !list.data || ares_set_servers_ports_csv(channel, list.data) == ARES_SUCCESS;
    buffer_free(&list);
    return set;
}

static void close_channel(struct dns *dns)
{
    if (dns->channel)
        ares_destroy(dns->channel);
    dns->channel = NULL;
    loop_disable(dns->resend_timer);
}

static bool open_channel(struct dns *dns)
{
    struct ares_options options = {
        .timeout = (int)(time_min(dns->config->dns_timeout, HOUR) * 1000 / TIMEOUT_PARTS),
        .tries = TRIES,
        .sock_state_cb = on_socket_state,
        .sock_state_cb_data = dns,
    };
    const int given = ARES_OPT_TIMEOUTMS | ARES_OPT_TRIES | ARES_OPT_SOCK_STATE_CB;

    if (dns->channel)
        return true;
    if (!has_descriptor() || ares_init_options(&dns->channel, &options, given) != ARES_SUCCESS)
        return false;
    if (!set_servers(dns->channel, &dns->config->resolver)) {
        close_channel(dns);
        return false;
    }
    dns->trusted = all_servers_are_loopback(dns->channel);
    loop_set_timer(dns->idle_timer, IDLE_MILLISECONDS);
    return true;
}

static void on_idle(evutil_socket_t fd, short what, void *context)
{
    struct dns *dns = context;

    if (dns->wanted == 0)
        close_channel(dns);
    else
        loop_set_timer(dns->idle_timer, IDLE_MILLISECONDS);
}

static void free_if_done(struct dns_query *query)
{
    if (query->in_flight || query->callback)
        return;
    dns_answer_free(&query->answer);
    free(query);
}

static void conclude(struct dns_query *query, enum dns_status status, const char *cause)
{
    query->answer.status = status;
    query->answer.cause = cause;
    query->complete = true;
}

static void time_out(struct dns_query *query)
{
    conclude(query, DNS_TIMED_OUT, "the resolver did not answer in time");
}

static void on_message(void *context, int status, int timeouts, unsigned char *message, int length)
{
    struct dns_query *query = context;

    query->in_flight = false;
    if (!query->callback) {
        free_if_done(query);
        return;
    }
    if (message)
        query->complete = dns_answer_read(&query->answer, query->type, message, (size_t)length);
    else if (status == ARES_ETIMEOUT)
        time_out(query);
    else if (!has_descriptor())
        conclude(query, DNS_NOT_ASKED, "too many open files");
    else /* SERVFAIL, REFUSED and a closed port all arrive as ARES_ECONNREFUSED */
        conclude(query, DNS_FAILED, "the resolver failed, refused or cannot be reached");
    loop_soon(query->timer);
}

static void send_query(struct dns_query *query)
{
    unsigned char *message = NULL;
    int length;
    int status = ares_create_query(query->answer.name, ns_c_in, (int)query->type,
                                   (unsigned short)random_bits(), true, &message, &length, 0);

    if (status == ARES_EBADNAME || status == ARES_ENOTFOUND) { /* too long, or in .onion */
        conclude(query, DNS_NO_NAME, NULL);
    } else if (status != ARES_SUCCESS || !open_channel(query->dns)) {
        conclude(query, DNS_NOT_ASKED, "too many open files, or too little memory");
    } else {
        message[AD_BYTE] |= AD_BIT; /* asks for it in the answer (RFC 6840 section 5.7) */
        query->in_flight = true;
        ares_send(query->dns->channel, message, length, on_message, query);
        set_resend_timer(query->dns);
    }
    ares_free_string(message);
}

static void on_query_timer(evutil_socket_t fd, short what, void *context)
{
    struct dns_query *query = context;

    if (query->in_flight)
        time_out(query);
    if (!query->complete) {
        loop_set_timer(query->timer, query->dns->config->dns_timeout * 1000);
        send_query(query);
    }
    if (!query->complete)
        return;
    query->answer.secure &= query->dns->trusted && !dns_answer_failed(&query->answer);
    query->callback(query->context, &query->answer);
    dns_cancel(query);
}

struct dns_query *dns_ask(struct dns *dns, const char *name, enum dns_type type,
                          dns_callback *callback, void *context)
{
    struct dns_query *query = mem_alloc(sizeof *query);

    *query = (struct dns_query){.dns = dns,
                                .type = type,
                                .timer = loop_timer(dns->loop, on_query_timer, query),
                                .callback = callback,
                                .context = context};
    dns_answer_start(&query->answer, name);
    dns->wanted++;
    loop_soon(query->timer);
    return query;
}

void dns_cancel(struct dns_query *query)
{
    if (!query)
        return;
    query->dns->wanted--;
    query->callback = NULL;
    event_free(query->timer);
    free_if_done(query);
}

bool dns_is_trusted(struct dns *dns)
{
    return open_channel(dns) && dns->trusted;
}

void dns_expect_trust(struct dns *dns)
{
    if (dns->warned || !open_channel(dns) || dns->trusted)
        return;
    log_warning("DANE is off: it needs a validating resolver on loopback, and no other resolver");
    dns->warned = true;
}

size_t dns_hosts_file(struct dns *dns, const char *name, sa_family_t family, struct ip *ips,
                      size_t room)
{
    struct hostent *entry;
    size_t count = 0;

    if (!open_channel(dns) ||
        ares_gethostbyname_file(dns->channel, name, family, &entry) != ARES_SUCCESS)
        return 0;
    for (; count < room && entry->h_addrtype == family && entry->h_addr_list[count]; count++) {
        ips[count] = (struct ip){.family = family};
        memcpy(ips[count].bytes, entry->h_addr_list[count], (size_t)entry->h_length);
    }
    ares_free_hostent(entry);
    return count;
}

struct dns *dns_new(struct event_base *loop, const struct config *config)
{
    struct dns *dns = mem_alloc(sizeof *dns);

    *dns = (struct dns){.loop = loop,
                        .config = config,
                        .resend_timer = loop_timer(loop, on_activity, dns),
                        .idle_timer = loop_timer(loop, on_idle, dns)};
    list_init(&dns->sockets);
    return dns;
}

void dns_free(struct dns *dns)
{
    close_channel(dns);
    event_free(dns->resend_timer);
    event_free(dns->idle_timer);
    free(dns);
}

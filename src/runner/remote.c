#include "runner/remote.h"

#include <stdlib.h>
#include <sysexits.h>

#include "base/log.h"
#include "ipc/channel.h"

struct transport {
    struct list link;
    struct remote *remote;
    struct channel *channel;
    struct action **tickets; /* those that await an answer, each at its number; else NULL */
    size_t ticket_count;
    size_t unconfirmed; /* frames of results */
    struct event *confirm;
};

struct remote {
    const struct core *core;
    struct control *control;
    struct list transports;
    struct transport *current;
};

/* The transport will give no answer that we can use. */
static void withdraw(const struct core *core, struct action *action)
{
    if (action->kind == ACTION_LOOK_UP_HOSTS)
        scheduler_hosts_found(core_event(core), action, NULL);
    else if (action->kind == ACTION_TRIM)
        scheduler_trimmed(core_event(core), action);
    else
        scheduler_abandon(core_event(core), action, BLAME_US, "the SMTP transport has stopped");
}

void remote_send(struct remote *remote, struct action *action)
{
    struct transport *transport = remote->current;
    struct buffer payload = {0};
    enum remote_frame type = REMOTE_JOB;
    size_t number = 0;

    if (!transport) { /* for ACTION_TRIM: one that is leaving keeps no idle connection */
        withdraw(remote->core, action);
        return;
    }
    while (number < transport->ticket_count && transport->tickets[number])
        number++;
    if (number == transport->ticket_count)
        transport->tickets =
            mem_grow(transport->tickets, transport->ticket_count++, sizeof(struct action *));
    transport->tickets[number] = action;
    wire_add_number(&payload, number);
    if (action->kind == ACTION_DELIVER_REMOTE) {
        job_encode(action->remote, &payload);
    } else if (action->kind == ACTION_LOOK_UP_HOSTS) {
        type = REMOTE_RESOLVE;
        nexthop_encode(action->nexthop, &payload);
    } else {
        type = REMOTE_TRIM;
        wire_add_number(&payload, action->trim->pace);
        wire_add_number(&payload, action->trim->idle_max);
    }
    channel_send(transport->channel, type, &payload);
    buffer_free(&payload);
}

static bool take_resolution(const struct core *core, struct action *action, struct wire *in)
{
    struct resolution resolution;

    resolution_decode(&resolution, in);
    enum outcome_kind kind = resolution.failure.outcome.kind;
    if (!wire_finished(in) ||
        (resolution.hosts.count == 0 && kind != OUTCOME_DEFERRED && kind != OUTCOME_FAILED)) {
        resolution_free(&resolution);
        return false;
    }
    scheduler_hosts_found(core_event(core), action, &resolution);
    outcome_free(&resolution.failure.outcome);
    return true;
}

static bool take_results(struct transport *transport, struct action *action, struct wire *in)
{
    size_t count = action->remote->recipient_count;
    struct result *results = mem_alloc(count * sizeof *results);

    for (size_t i = 0; i < count; i++) {
        result_decode(&results[i], in);
        in->broken |= results[i].outcome.kind == OUTCOME_EXPANDED;
    }
    if (wire_finished(in))
        scheduler_results(core_event(transport->remote->core), action, results);
    for (size_t i = 0; i < count; i++)
        outcome_free(&results[i].outcome);
    free(results);
    transport->unconfirmed++;
    loop_soon(transport->confirm);
    return wire_finished(in);
}

/* At the end of the turn, so that it covers all its results and shares a write with new jobs. */
static void on_confirm(evutil_socket_t fd, short what, void *context)
{
    struct transport *transport = context;
    struct buffer payload = {0};

    scheduler_flush(transport->remote->core->scheduler);
    wire_add_number(&payload, transport->unconfirmed);
    channel_send(transport->channel, REMOTE_CONFIRMED, &payload);
    buffer_free(&payload);
    transport->unconfirmed = 0;
}

static void send_no_more(const struct transport *transport)
{
    struct remote *remote = transport->remote;

    if (remote->current == transport)
        remote->current = NULL;
    scheduler_set_transport(core_event(remote->core), remote->current != NULL);
}

static bool take_frame(struct transport *transport, uint8_t type, struct wire *in)
{
    const struct remote *remote = transport->remote;
    uint64_t number = wire_number(in, UINT32_MAX);
    struct action *action =
        in->broken || number >= transport->ticket_count ? NULL : transport->tickets[number];

    if (!action || (type == REMOTE_TRIMMED) != (action->kind == ACTION_TRIM) ||
        (type != REMOTE_DECLINED &&
         (type == REMOTE_RESOLVED) != (action->kind == ACTION_LOOK_UP_HOSTS)))
        return false;
    if (type == REMOTE_CONNECTED) {
        scheduler_connected(core_event(remote->core), action);
        return true;
    }
    if (type == REMOTE_TRACE) {
        control_show(remote->control, action->remote->id, wire_text(in));
        return true;
    }
    transport->tickets[number] = NULL;
    if (type == REMOTE_TRIMMED) {
        scheduler_trimmed(core_event(remote->core), action);
        return true;
    }
    if (type == REMOTE_DECLINED)
        send_no_more(transport);
    /* A predecessor has looked the hosts up by the old settings. */
    if (type == REMOTE_DECLINED || (type == REMOTE_RESOLVED && transport != remote->current)) {
        withdraw(remote->core, action);
        return true;
    }
    return type == REMOTE_RESOLVED ? take_resolution(remote->core, action, in)
                                   : type == REMOTE_RESULTS && take_results(transport, action, in);
}

static bool on_frame(void *context, uint8_t type, struct wire *in)
{
    /* Not a mere close: the transport would take us for dead, and write to our journals. */
    if (!take_frame(context, type, in))
        log_fatal(EX_PROTOCOL, "the transport sent a frame that makes no sense");
    return true;
}

static void free_transport(struct transport *transport)
{
    event_free(transport->confirm);
    list_remove(&transport->link);
    channel_free(transport->channel);
    free(transport->tickets);
    free(transport);
}

static void on_closed(void *context)
{
    struct transport *transport = context;

    send_no_more(transport);
    for (size_t i = 0; i < transport->ticket_count; i++)
        if (transport->tickets[i])
            withdraw(transport->remote->core, transport->tickets[i]);
    free_transport(transport);
}

void remote_attach(struct remote *remote, int fd)
{
    static const struct channel_handler handler = {on_frame, on_closed};
    struct transport *transport = mem_alloc(sizeof *transport);

    transport->remote = remote;
    transport->confirm = loop_timer(remote->core->loop, on_confirm, transport);
    transport->channel = channel_new(remote->core->loop, fd, FRAME_SIZE_MAX, &handler, transport);
    list_append(&remote->transports, &transport->link);
    remote->current = transport;
    scheduler_set_transport(core_event(remote->core), true);
}

void remote_retire(struct remote *remote)
{
    if (remote->current)
        send_no_more(remote->current);
}

struct remote *remote_new(const struct core *core, struct control *control)
{
    struct remote *remote = mem_alloc(sizeof *remote);

    *remote = (struct remote){core, control};
    list_init(&remote->transports);
    return remote;
}

void remote_free(struct remote *remote)
{
    list_each (link, &remote->transports)
        free_transport(CONTAINER_OF(link, struct transport, link));
    free(remote);
}

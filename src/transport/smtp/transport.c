#include "transport/smtp/transport.h"

#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sysexits.h>
#include <unistd.h>

#include "base/io.h"
#include "base/log.h"
#include "ipc/channel.h"
#include "ipc/token.h"
#include "net/locate.h"
#include "spool/journal.h"
#include "spool/orphan.h"
#include "transport/smtp/delivery.h"

enum {
    FRAME_LIMIT = 64 << 10,
    LINGER_MILLISECONDS = 500, /* for work that the runner sent before it knew of our successor */
    FLUSH_MILLISECONDS = 10,
};

enum mode {
    MODE_WORKING,
    MODE_RETIRING,
    MODE_STOPPING, /* it only awaits the replies to final dots */
};

struct transport {
    const struct child *child;
    struct client *client;
    struct sts *sts;
    bool is_daemon;
    struct channel *runner; /* NULL once it has gone */
    struct list requests;   /* under way */
    struct list unrecorded; /* finished jobs, in the order of their results */
    struct buffer frame;
    enum mode mode;
    struct event *exit_if_idle;
};

/* One ticket of the runner's: a next hop to resolve, or a job. */
struct request {
    struct list link;
    struct transport *transport;
    uint64_t ticket;
    struct locator *locator;
    struct delivery *delivery;
    struct job job;
    const struct result *results; /* the delivery's, once it has finished */
    struct task sync;
};

static struct request *request_new(struct transport *transport, uint64_t ticket)
{
    struct request *request = mem_alloc(sizeof *request);

    request->transport = transport;
    request->ticket = ticket;
    list_append(&transport->requests, &request->link);
    return request;
}

static bool is_idle(const struct transport *transport)
{
    return list_empty(&transport->requests) && list_empty(&transport->unrecorded);
}

static void consider_exit(struct transport *transport)
{
    if (transport->mode == MODE_WORKING)
        return;
    pool_close_idle(&transport->client->pool, NULL); /* no limit counts them any more */
    if (is_idle(transport))
        loop_set_timer(transport->exit_if_idle,
                       transport->mode == MODE_RETIRING ? LINGER_MILLISECONDS : 0);
}

static void request_free(struct request *request)
{
    if (request->locator)
        locate_free(request->locator);
    if (request->delivery)
        delivery_free(request->delivery);
    job_free(&request->job);
    list_remove(&request->link);
    consider_exit(request->transport);
    free(request);
}

static struct buffer *start_frame(const struct request *request)
{
    struct buffer *frame = &request->transport->frame;

    buffer_clear(frame);
    wire_add_number(frame, request->ticket);
    return frame;
}

static void send_frame(const struct request *request, enum remote_frame type)
{
    if (request->transport->runner)
        channel_send(request->transport->runner, type, &request->transport->frame);
}

static void on_located(void *context, const struct location *location)
{
    struct resolution resolution = {
        .hosts = location->hosts,
        .ttl = location->ttl,
        .failure = {location->failure, location->our_fault ? BLAME_US : BLAME_HOST,
                    location->error},
    };

    resolution_encode(&resolution, start_frame(context));
    send_frame(context, REMOTE_RESOLVED);
    request_free(context);
}

static void on_connected(void *context)
{
    start_frame(context);
    send_frame(context, REMOTE_CONNECTED);
}

static void on_trace(void *context, const char *line)
{
    wire_add_text(start_frame(context), line);
    send_frame(context, REMOTE_TRACE);
}

static void sync_journal(struct task *task)
{
    const struct request *request = CONTAINER_OF(task, struct request, sync);
    struct problem problem;

    if (!journal_sync(request->transport->client->spool, request->job.id, &problem))
        log_error("%s: %s", queue_id_text(request->job.id).text, problem.text);
}

static void on_synced(struct task *task)
{
    request_free(CONTAINER_OF(task, struct request, sync));
}

/* For want of a runner. Outcomes other than success are left for the next one to have again. */
static void record(struct request *request)
{
    const struct client *client = request->transport->client;
    struct orphan_success successes[JOB_RECIPIENTS_MAX];
    size_t count = 0;

    for (size_t i = 0; i < request->job.recipient_count; i++) {
        const struct outcome *outcome = &request->results[i].outcome;

        if (outcome->kind != OUTCOME_DEFERRED && outcome->kind != OUTCOME_FAILED)
            successes[count++] = (struct orphan_success){request->job.recipients[i], outcome};
    }
    request->sync = (struct task){sync_journal, on_synced};
    if (count > 0 && orphan_record(client->spool, request->job.id, successes, count))
        workers_submit(client->workers, &request->sync);
    else
        request_free(request);
}

static void on_finished(void *context, const struct result *results)
{
    struct request *request = context;
    struct buffer *frame = start_frame(request);

    for (size_t i = 0; i < request->job.recipient_count; i++)
        result_encode(&results[i], frame);
    send_frame(request, REMOTE_RESULTS);
    request->results = results;
    list_remove(&request->link);
    list_append(&request->transport->unrecorded, &request->link);
    if (!request->transport->runner)
        record(request);
}

static bool start_resolving(struct request *request, struct wire *payload)
{
    const struct client *client = request->transport->client;

    request->job.nexthop = nexthop_decode(payload);
    if (!wire_finished(payload))
        return false;
    request->locator = locate_start(client->loop, client->dns, request->transport->sts,
                                    client->config, &request->job.nexthop, on_located, request);
    return true;
}

static bool start_job(struct request *request, struct wire *payload)
{
    static const struct delivery_handler handler = {on_connected, on_trace, on_finished};

    job_decode(&request->job, payload);
    if (!wire_finished(payload))
        return false;
    request->delivery =
        delivery_start(request->transport->client, &request->job, NULL, &handler, request);
    return true;
}

static bool take_confirmation(struct transport *transport, uint64_t count)
{
    list_each (link, &transport->unrecorded) {
        if (count == 0)
            break;
        request_free(CONTAINER_OF(link, struct request, link));
        count--;
    }
    return count == 0;
}

static void decline(struct request *request)
{
    start_frame(request);
    send_frame(request, REMOTE_DECLINED);
    request_free(request);
}

static bool trim(struct request *request, struct wire *payload)
{
    uint64_t pace = wire_number(payload, UINT64_MAX);
    uint32_t idle_max = (uint32_t)wire_number(payload, UINT32_MAX);

    pool_trim(&request->transport->client->pool, pace, idle_max);
    start_frame(request);
    send_frame(request, REMOTE_TRIMMED);
    request_free(request);
    return wire_finished(payload);
}

static bool take_request(struct request *request, uint8_t type, struct wire *payload)
{
    if (type == REMOTE_TRIM)
        return trim(request, payload);
    if (request->transport->mode == MODE_STOPPING) {
        decline(request);
        return true;
    }
    return (type == REMOTE_RESOLVE && start_resolving(request, payload)) ||
           (type == REMOTE_JOB && start_job(request, payload));
}

static bool on_frame(void *context, uint8_t type, struct wire *payload)
{
    struct transport *transport = context;
    uint64_t number = wire_number(payload, UINT64_MAX);

    /* Not a mere close: the runner lives, so the journals are not ours to write. */
    if (type == REMOTE_CONFIRMED ? !take_confirmation(transport, number)
                                 : !take_request(request_new(transport, number), type, payload))
        log_fatal(EX_PROTOCOL, "the runner sent a frame that makes no sense");
    return true;
}

/* To hang up on a server that has the final dot would be to send it the message twice. */
static void stop(struct transport *transport)
{
    if (transport->mode == MODE_STOPPING)
        return;
    transport->mode = MODE_STOPPING;
    list_each (link, &transport->requests) {
        struct request *request = CONTAINER_OF(link, struct request, link);

        if (!request->delivery || !delivery_is_committed(request->delivery))
            decline(request);
    }
    if (!list_empty(&transport->requests)) {
        log_info("waiting for the replies to messages that are already sent");
        /* If this fails, the supervisor has gone, or it learns from our exit. */
        (void)unix_send_note(transport->child->link, &(struct unix_note){NOTE_LEAVING});
    }
    consider_exit(transport);
}

static void on_runner_gone(void *context)
{
    struct transport *transport = context;

    channel_free(transport->runner);
    transport->runner = NULL;
    list_each (link, &transport->unrecorded)
        record(CONTAINER_OF(link, struct request, link));
    stop(transport);
}

static void on_exit_if_idle(evutil_socket_t fd, short what, void *context)
{
    struct transport *transport = context;

    if (transport->runner && channel_backlog(transport->runner) > 0)
        loop_set_timer(transport->exit_if_idle, FLUSH_MILLISECONDS);
    else if (is_idle(transport))
        loop_stop(transport->client->loop);
}

static void on_hangup(evutil_socket_t number, short what, void *context)
{
    struct transport *transport = context;

    if (transport->mode == MODE_WORKING)
        transport->mode = MODE_RETIRING;
    consider_exit(transport);
}

static void on_terminate(evutil_socket_t number, short what, void *context)
{
    stop(context);
}

static int run_token_command(void *context, size_t index)
{
    const struct transport *transport = context;
    const char *command = transport->child->config->login.items[index].token_command;
    int ends[2];

    if (pipe2(ends, O_CLOEXEC) < 0)
        return -1;
    struct unix_note note = {NOTE_TOKEN_COMMAND, {token_command_id(command)}, 1, {ends[1]}};
    if (!unix_send_note(transport->child->link, &note))
        io_close(&ends[0]);
    io_close(&ends[1]);
    return ends[0];
}

static bool start_sts_helper(void *context, const struct config *config, int socket)
{
    const struct transport *transport = context;

    return unix_send_note(transport->child->link,
                          &(struct unix_note){NOTE_STS_HELPER, .fd_count = 1, {socket}});
}

static void serve(struct transport *transport, int runner)
{
    static const struct channel_handler handler = {on_frame, on_runner_gone};
    struct event_base *loop = transport->client->loop;
    struct event *hangup = loop_on_signal(loop, SIGHUP, on_hangup, transport);
    struct event *terminate = loop_on_signal(loop, SIGTERM, on_terminate, transport);

    list_init(&transport->requests);
    list_init(&transport->unrecorded);
    transport->sts = sts_new(loop, transport->client->dns, transport->client->config,
                             (struct sts_helper){start_sts_helper, transport},
                             transport->is_daemon ? STS_DAEMON : STS_RUN);
    transport->exit_if_idle = loop_timer(loop, on_exit_if_idle, transport);
    transport->runner = channel_new(loop, runner, FRAME_LIMIT, &handler, transport);
    child_ready(transport->child);
    loop_run(loop);

    channel_free(transport->runner);
    sts_free(transport->sts);
    buffer_free(&transport->frame);
    event_free(transport->exit_if_idle);
    event_free(terminate);
    event_free(hangup);
}

static struct outgoing_keys *load_keys(const struct transport_start *start, struct problem *problem)
{
    const struct config *config = start->child.config;
    struct outgoing_keys *keys = outgoing_keys_load(config, start->dkim_keys, problem);

    for (size_t i = 0; i < config->dkim.count; i++)
        io_close(&(int){start->dkim_keys[i]});
    if (keys)
        keys->srs = srs_load_or_log(config, start->child.srs_secret);
    return keys;
}

int transport_main(const struct transport_start *start)
{
    struct transport transport = {.child = &start->child, .is_daemon = start->is_daemon};
    struct problem problem;
    struct outgoing_keys *keys = load_keys(start, &problem);

    if (keys)
        transport.client =
            client_new(start->child.config, start->passwords, start->ca_file,
                       (struct token_source){run_token_command, &transport}, &problem);
    if (transport.client) {
        transport.client->spool = start->child.spool;
        transport.client->keys = keys;
        serve(&transport, start->runner);
        client_free(transport.client);
    } else {
        child_complain(&start->child, problem.text);
    }
    if (keys)
        outgoing_keys_free(keys);
    return transport.client ? EX_OK : EX_CONFIG;
}

#include "transport/smtp/delivery.h"

#include <stdlib.h>

#include "transport/smtp/file_cache.h"
#include "transport/smtp/setup.h"
#include "transport/smtp/transaction.h"

struct delivery {
    struct client *client;
    const struct job *job;
    const struct envelope *envelope; /* the rehearsal, or the file's once that is open */
    const struct delivery_handler *handler;
    void *context;
    struct tracer tracer;
    struct terms terms;
    struct event *finished;

    struct setup *setup;
    struct spool_file *file;
    struct transaction transaction;

    struct task preparation;
    bool on_thread; /* which then has the file, the message and the next two fields to itself */
    enum outgoing_status prepared;
    struct problem problem;
    bool abandoned; /* freed meanwhile */

    struct result results[];
};

static void open_connection(struct delivery *delivery);

static void drop_connection(struct delivery *delivery, bool quit)
{
    if (delivery->transaction.connection)
        connection_free(delivery->transaction.connection, quit);
    delivery->transaction.connection = NULL;
}

static void finish(struct delivery *delivery)
{
    struct connection *connection = delivery->transaction.connection;

    if (connection && delivery->transaction.dialogue.rehearsal)
        connection_free(connection, true);
    else if (connection)
        pool_keep(&delivery->client->pool, connection, delivery->job);
    delivery->transaction.connection = NULL;
    loop_soon(delivery->finished);
}

static void on_finished(evutil_socket_t fd, short what, void *context)
{
    struct delivery *delivery = context;

    dialogue_finish(&delivery->transaction.dialogue);
    if (delivery->results[0].blame == BLAME_US) /* which may be for want of their descriptors */
        pool_close_idle(&delivery->client->pool, NULL);
    delivery->handler->finished(delivery->context, delivery->results);
}

static void on_ended(struct transaction *transaction, enum ending ending)
{
    struct delivery *delivery = CONTAINER_OF(transaction, struct delivery, transaction);

    if (!dialogue_keeps_connection(&transaction->dialogue, ending))
        drop_connection(delivery, ending == ENDING_CLEAN);
    if (!dialogue_restart(&transaction->dialogue, ending)) {
        finish(delivery);
        return;
    }
    outgoing_free(transaction->outgoing);
    transaction->outgoing = NULL;
    open_connection(delivery);
}

static void transact(struct delivery *delivery)
{
    struct transaction *transaction = &delivery->transaction;
    const struct connection *connection = transaction->connection;
    struct commands_input input = {.config = delivery->client->config,
                                   .keys = delivery->client->keys,
                                   .job = delivery->job,
                                   .envelope = delivery->envelope,
                                   .traits = delivery->file ? delivery->file->facts.traits : 0,
                                   .outgoing = transaction->outgoing,
                                   .protocol = delivery->terms.protocol,
                                   .extensions = connection->server.extensions,
                                   .reset = connection->needs_reset,
                                   .without_srs = transaction->dialogue.without_srs,
                                   .place = connection->server.place};

    if (delivery->prepared == OUTGOING_OK)
        commands_write(&transaction->dialogue.commands, &input, delivery->results);
    else
        transaction_fail_content(transaction, delivery->prepared, &delivery->problem);
    if (transaction->dialogue.commands.count > 0)
        transaction_start(transaction, delivery->tracer);
    else
        finish(delivery);
}

static void prepare(struct task *task)
{
    struct delivery *delivery = CONTAINER_OF(task, struct delivery, preparation);

    delivery->prepared = outgoing_prepare(delivery->transaction.outgoing, &delivery->problem);
}

static void on_prepared(struct task *task)
{
    struct delivery *delivery = CONTAINER_OF(task, struct delivery, preparation);

    delivery->on_thread = false;
    if (delivery->abandoned)
        delivery_free(delivery);
    else if (delivery->transaction.connection)
        transact(delivery);
    else
        on_ended(&delivery->transaction, ENDING_STALE);
}

static void on_waiting_ready(void *user)
{
}

static void on_waiting_failed(void *user, const struct result *result)
{
    struct delivery *delivery = user;
    struct result ours = *result;

    /* The host was ready for any message that did not keep it waiting. */
    ours.blame = BLAME_MESSAGE;
    dialogue_decide_rest(&delivery->transaction.dialogue, &ours);
    drop_connection(delivery, false);
}

static void on_waiting_reply(void *user, const struct reply *reply)
{
    const struct delivery *delivery = user;
    struct result result = {0};

    classify_quote(&delivery->transaction.connection->server, reply, OUTCOME_DEFERRED,
                   "spoke out of turn", &result);
    on_waiting_failed(user, &result);
    outcome_free(&result.outcome);
}

static void prepare_on_thread(struct delivery *delivery)
{
    static const struct connection_handler handler = {on_waiting_ready, on_waiting_reply,
                                                      on_waiting_failed};
    struct connection *connection = delivery->transaction.connection;

    connection_set_user(connection, &handler, delivery, delivery->tracer);
    connection_await(connection, "preparing the message", HOUR);
    delivery->on_thread = true;
    workers_submit(delivery->client->workers, &delivery->preparation);
}

static enum outgoing_status open_file(struct delivery *delivery)
{
    struct client *client = delivery->client;

    if (delivery->file)
        return OUTGOING_OK;
    enum spool_status status = file_cache_open(&client->open_files, client->spool, delivery->job,
                                               &delivery->file, &delivery->problem);
    if (status != SPOOL_OK)
        return status == SPOOL_GONE || status == SPOOL_DAMAGED ? OUTGOING_DAMAGED : OUTGOING_ERROR;
    delivery->envelope = &delivery->file->envelope;
    return OUTGOING_OK;
}

/* The file is opened only now, so a host that stalls costs one descriptor and no disk. */
static void use_connection(struct delivery *delivery, struct connection *connection)
{
    const struct client *client = delivery->client;
    struct transaction *transaction = &delivery->transaction;
    struct outgoing_server server = {.eight_bit =
                                         connection->server.extensions & EXTENSION_8BITMIME,
                                     .smtputf8 = connection->server.extensions & EXTENSION_SMTPUTF8,
                                     .final = delivery->terms.protocol == PROTOCOL_LMTP};

    transaction->connection = connection;
    transaction->dialogue.server = &connection->server;
    if (!delivery->transaction.dialogue.rehearsal)
        delivery->prepared = open_file(delivery);
    if (!delivery->transaction.dialogue.rehearsal && delivery->prepared == OUTGOING_OK) {
        transaction->outgoing = outgoing_new(client->config, client->keys, delivery->file, server);
        if (outgoing_is_slow(transaction->outgoing)) {
            prepare_on_thread(delivery);
            return;
        }
        prepare(&delivery->preparation);
    }
    transact(delivery);
}

static void on_opened(void *context, struct connection *connection, const struct result *result)
{
    struct delivery *delivery = context;

    if (!connection) {
        dialogue_decide_rest(&delivery->transaction.dialogue, result);
        finish(delivery);
        return;
    }
    if (delivery->handler->connected)
        delivery->handler->connected(delivery->context);
    use_connection(delivery, connection);
}

static void open_connection(struct delivery *delivery)
{
    setup_free(delivery->setup); /* that of the connection which this one replaces */
    delivery->setup =
        setup_start(delivery->client, &delivery->terms, delivery->tracer, on_opened, delivery);
}

struct delivery *delivery_start(struct client *client, const struct job *job,
                                const struct envelope *rehearsal,
                                const struct delivery_handler *handler, void *context)
{
    struct delivery *delivery =
        mem_alloc(sizeof *delivery + job->recipient_count * sizeof *delivery->results);

    *delivery = (struct delivery){.client = client,
                                  .job = job,
                                  .envelope = rehearsal,
                                  .handler = handler,
                                  .context = context,
                                  .tracer = {job->trace ? handler->trace : NULL, context},
                                  .finished = loop_timer(client->loop, on_finished, delivery),
                                  .preparation = {prepare, on_prepared}};
    terms_decide(&delivery->terms, client->config, job);
    delivery->transaction = (struct transaction){
        client->config, on_ended,
        .dialogue = {job, &delivery->terms, delivery->results, rehearsal != NULL}};
    struct connection *connection = pool_take(&client->pool, &delivery->terms, job);
    if (!connection) {
        open_connection(delivery);
        return delivery;
    }
    delivery->transaction.dialogue.reused = true;
    connection->tracer = delivery->tracer;
    connection_remark(connection, "using the open connection to %s", connection->server.place);
    use_connection(delivery, connection);
    return delivery;
}

bool delivery_is_committed(const struct delivery *delivery)
{
    return delivery->transaction.dialogue.phase == PHASE_VERDICT;
}

void delivery_free(struct delivery *delivery)
{
    drop_connection(delivery, false);
    delivery->abandoned = true;
    if (delivery->on_thread)
        return;
    setup_free(delivery->setup);
    dialogue_clear(&delivery->transaction.dialogue);
    outgoing_free(delivery->transaction.outgoing);
    if (delivery->file)
        file_cache_release(delivery->client->loop, delivery->file);
    terms_free(&delivery->terms);
    event_free(delivery->finished);
    free(delivery);
}

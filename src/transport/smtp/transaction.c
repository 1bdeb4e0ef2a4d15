#include "transport/smtp/transaction.h"

#include "net/tls.h"

enum {
    WRITE_SIZE = 64 << 10,
    WRITES_PER_TURN = 4,
    REPLY_NEEDS_SECURITY = 530,
};

/* What a refusal at each point means. */
static const struct point {
    const char *activity;
    const char *refusal;
    enum blame blame;
    enum retry_cause cause;
} verb_points[] = {
    [VERB_RSET] = {"waiting for the reply to RSET", "refused RSET", BLAME_HOST, CAUSE_OTHER},
    [VERB_MAIL] = {"waiting for the reply to MAIL", "refused the sender", BLAME_MESSAGE,
                   CAUSE_MAIL_4XX},
    [VERB_RCPT] = {"waiting for the reply to RCPT", "refused the recipient", BLAME_RECIPIENT,
                   CAUSE_RCPT_4XX},
    [VERB_DATA] = {"waiting for the reply to DATA", "refused the message", BLAME_MESSAGE,
                   CAUSE_DATA_4XX},
};

static const struct point verdict_points[] = {
    [PROTOCOL_SMTP] = {"waiting for the reply to the message", "refused the message", BLAME_MESSAGE,
                       CAUSE_DATA_4XX},
    [PROTOCOL_LMTP] = {"waiting for the reply to the message", "refused the message",
                       BLAME_RECIPIENT, CAUSE_DATA_4XX},
};

static bool is_undecided(const struct transaction *transaction, size_t recipient)
{
    return transaction->results[recipient].outcome.kind == OUTCOME_NONE;
}

/* Moves `undecided` on to the next such recipient, and tells whether there is one. */
static bool any_undecided(struct transaction *transaction)
{
    while (transaction->undecided < transaction->result_count &&
           !is_undecided(transaction, transaction->undecided))
        transaction->undecided++;
    return transaction->undecided < transaction->result_count;
}

void transaction_decide_rest(struct transaction *transaction, const struct result *result)
{
    while (any_undecided(transaction)) {
        struct result *each = &transaction->results[transaction->undecided];

        outcome_copy(&each->outcome, &result->outcome);
        each->blame = result->blame;
        each->error = result->error;
    }
}

static void decide_rest_and_free(struct transaction *transaction, struct result *result)
{
    transaction_decide_rest(transaction, result);
    outcome_free(&result->outcome);
}

void transaction_fail_content(struct transaction *transaction, enum outgoing_status status,
                              const struct problem *problem)
{
    struct result result = {.blame = status == OUTGOING_DAMAGED ? BLAME_FILE : BLAME_US};

    if (status == OUTGOING_UNFIT)
        outcome_set(&result.outcome, OUTCOME_FAILED, "5.6.3", "cannot send the message to %s: %s",
                    transaction->connection->place, problem->text);
    else
        outcome_set(&result.outcome, OUTCOME_DEFERRED, "4.3.0", "%s", problem->text);
    decide_rest_and_free(transaction, &result);
}

static void judge_refusal(const struct transaction *transaction, const struct point *point,
                          const struct reply *reply, struct result *result)
{
    bool permanent = reply_class(reply) == REPLY_PERMANENT && point->blame != BLAME_HOST;
    const char *what = point->refusal;

    result->blame = point->blame;
    result->error = (struct retry_error){.cause = point->cause, .code = (uint16_t)reply->code};
    if (reply->code == REPLY_CLOSING) {
        result->blame = BLAME_HOST;
        what = "closed the connection";
    } else if (reply->code == REPLY_NEEDS_SECURITY && transaction->connection->tls_failed) {
        permanent = false; /* the fault lies with the handshake, which may work next time */
        *result = (struct result){.blame = BLAME_HOST, .error.cause = CAUSE_TLS_REQUIRED};
        what = "takes no mail without TLS, which failed";
    } else if (point->cause == CAUSE_RCPT_4XX && reply->code == 552 &&
               text_equal(reply_status(reply).text, "5.5.3")) {
        permanent = false; /* too many recipients (RFC 5321 section 4.5.3.1.10) */
        result->error.code = 452;
    }
    connection_quote(transaction->connection, reply, permanent ? OUTCOME_FAILED : OUTCOME_DEFERRED,
                     what, result);
}

static void refuse_rest(struct transaction *transaction, const struct point *point,
                        const struct reply *reply)
{
    struct result result = {0};

    judge_refusal(transaction, point, reply, &result);
    decide_rest_and_free(transaction, &result);
}

static void judge_success(const struct transaction *transaction, const struct reply *reply,
                          struct result *result)
{
    const struct connection *connection = transaction->connection;
    enum outcome_kind kind = transaction->protocol == PROTOCOL_LMTP   ? OUTCOME_DELIVERED
                             : connection->extensions & EXTENSION_DSN ? OUTCOME_PASSED_ON
                                                                      : OUTCOME_RELAYED;
    struct buffer what = {0};

    buffer_add_text(&what, transaction->outgoing ? "took the message" : "would take the message");
    if (stream_tls(connection->stream)) {
        buffer_add_text(&what, " over ");
        tls_summarise(stream_tls(connection->stream), &what);
    }
    connection_quote(connection, reply, kind, what.data, result);
    buffer_free(&what);
}

/* We no longer know which reply belongs to which command. */
static void lose_step(struct transaction *transaction, const struct reply *reply)
{
    struct result result = {.blame =
                                transaction->phase == PHASE_VERDICT ? BLAME_MESSAGE : BLAME_HOST};

    connection_quote(transaction->connection, reply, OUTCOME_DEFERRED,
                     "sent a reply that makes no sense here", &result);
    mem_replace(&result.outcome.status, "4.5.0");
    decide_rest_and_free(transaction, &result);
    transaction->ended(transaction, ENDING_BROKEN);
}

static void send_content(struct transaction *transaction)
{
    struct connection *connection = transaction->connection;
    struct buffer *output = stream_output(connection->stream);
    struct problem problem;

    connection_await(connection, "sending the message", transaction->config->reply_timeout);
    for (int writes = 0; !outgoing_at_end(transaction->outgoing); writes++) {
        enum outgoing_status status = OUTGOING_OK;

        if (writes == WRITES_PER_TURN) {
            stream_yield(connection->stream);
            return;
        }
        while (status == OUTGOING_OK && output->length < WRITE_SIZE &&
               !outgoing_at_end(transaction->outgoing))
            status = outgoing_next(transaction->outgoing, output, &problem);
        if (status != OUTGOING_OK) { /* without the dot, the server discards what it has */
            transaction_fail_content(transaction, status, &problem);
            transaction->ended(transaction, ENDING_BROKEN);
            return;
        }
        if (!stream_flush(connection->stream))
            return;
    }
    transaction->phase = PHASE_VERDICT;
    connection_remark(connection, "sent the message, and the final dot");
    connection_await(connection, verdict_points[transaction->protocol].activity,
                     2 * transaction->config->reply_timeout);
}

/* Sends all commands at once (RFC 2920), or the next one. */
static void send_commands(struct transaction *transaction)
{
    struct connection *connection = transaction->connection;
    const struct script *script = &transaction->script;
    size_t goal =
        connection->extensions & EXTENSION_PIPELINING ? script->count : transaction->answered + 1;

    if (transaction->sent < goal) {
        while (transaction->sent < goal)
            connection_say(connection, script->steps[transaction->sent++].line, NULL);
        stream_flush(connection->stream);
    }
    connection_await(connection, verb_points[script->steps[transaction->answered].verb].activity,
                     transaction->config->reply_timeout);
}

static void take_answer(struct transaction *transaction, const struct step *step,
                        const struct reply *reply)
{
    bool refused = reply_class(reply) != REPLY_POSITIVE;
    struct result *result = &transaction->results[step->recipient];

    if (step->verb != VERB_RCPT) {
        if (refused)
            refuse_rest(transaction, &verb_points[step->verb], reply);
    } else if (is_undecided(transaction, step->recipient)) {
        if (refused)
            judge_refusal(transaction, &verb_points[VERB_RCPT], reply, result);
        else if (!transaction->outgoing)
            judge_success(transaction, reply, result);
    }
}

static void on_command_reply(struct transaction *transaction, const struct reply *reply)
{
    const struct step *step = &transaction->script.steps[transaction->answered++];
    bool refused = reply_class(reply) >= REPLY_TEMPORARY;

    if (reply->code == REPLY_CLOSING || (refused && step->verb == VERB_RSET)) {
        refuse_rest(transaction, &verb_points[step->verb], reply);
        transaction->ended(transaction, ENDING_STALE);
    } else if (!refused &&
               (reply_class(reply) == REPLY_INTERMEDIATE) != (step->verb == VERB_DATA)) {
        lose_step(transaction, reply);
    } else if (refused || step->verb != VERB_DATA) {
        take_answer(transaction, step, reply);
        if (transaction->answered < transaction->sent || any_undecided(transaction))
            send_commands(transaction);
        else
            transaction->ended(transaction, ENDING_CLEAN);
    } else if (any_undecided(transaction)) {
        transaction->phase = PHASE_CONTENT;
        send_content(transaction);
    } else { /* it wants a message for nobody */
        transaction->ended(transaction, ENDING_BROKEN);
    }
}

/* LMTP has one for each recipient that it accepted (RFC 2033 section 4.2). */
static void on_verdict(struct transaction *transaction, const struct reply *reply)
{
    const struct point *point = &verdict_points[transaction->protocol];
    struct result *result = &transaction->results[transaction->undecided];
    bool closing = reply->code == REPLY_CLOSING;

    if (reply_class(reply) == REPLY_POSITIVE)
        judge_success(transaction, reply, result);
    else
        judge_refusal(transaction, point, reply, result);
    if (transaction->protocol == PROTOCOL_SMTP || closing)
        transaction_decide_rest(transaction, result);
    if (any_undecided(transaction)) {
        connection_await(transaction->connection, point->activity,
                         2 * transaction->config->reply_timeout);
        return;
    }
    transaction->connection->needs_reset = false;
    transaction->ended(transaction, closing ? ENDING_BROKEN : ENDING_CLEAN);
}

static void on_reply(void *user, const struct reply *reply)
{
    struct transaction *transaction = user;

    if (transaction->phase == PHASE_COMMANDS) {
        on_command_reply(transaction, reply);
    } else if (transaction->phase == PHASE_VERDICT && reply_class(reply) != REPLY_INTERMEDIATE) {
        on_verdict(transaction, reply);
    } else if (reply_class(reply) >= REPLY_TEMPORARY) { /* it has heard enough */
        refuse_rest(transaction, &verb_points[VERB_DATA], reply);
        transaction->ended(transaction, ENDING_BROKEN);
    } else {
        lose_step(transaction, reply);
    }
}

static void on_ready(void *user)
{
    struct transaction *transaction = user;

    if (transaction->phase == PHASE_CONTENT)
        send_content(transaction);
}

static void on_failed(void *user, const struct result *failure)
{
    struct transaction *transaction = user;
    struct result result = *failure;
    bool dropped = failure->error.cause == CAUSE_LOST_CONNECTION;

    if (transaction->phase == PHASE_VERDICT)
        result.blame = BLAME_MESSAGE;
    transaction_decide_rest(transaction, &result);
    bool stale = transaction->phase == PHASE_COMMANDS && (dropped || transaction->answered == 0);
    transaction->ended(transaction, stale ? ENDING_STALE : ENDING_BROKEN);
}

void transaction_start(struct transaction *transaction, struct tracer tracer)
{
    static const struct connection_handler handler = {on_ready, on_reply, on_failed};

    connection_set_user(transaction->connection, &handler, transaction, tracer);
    transaction->connection->needs_reset = true;
    send_commands(transaction);
}

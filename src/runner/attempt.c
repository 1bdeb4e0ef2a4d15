#include "runner/attempt.h"

#include <stdlib.h>

#include "base/random.h"
#include "runner/conclude.h"
#include "runner/state.h"

struct attempt *attempt_new(struct runner *runner, struct delivery *const *deliveries, size_t count,
                            size_t site)
{
    struct destination *destination = deliveries[0]->destination;
    struct attempt *attempt = mem_alloc(sizeof *attempt + count * sizeof(struct delivery *));
    bool remote = destination_is_remote(destination);

    attempt->destination = destination;
    attempt->site = destination->sites[site];
    attempt->gate = remote ? &runner->connections : &runner->local_deliveries;
    attempt->sequence = runner->sequence;
    if (remote) {
        attempt->host = destination->known.hosts.items[site];
        attempt->host.name = mem_strdup(attempt->host.name);
    }
    for (; attempt->count < count; attempt->count++) {
        attempt->deliveries[attempt->count] = deliveries[attempt->count];
        delivery_set_state(runner, deliveries[attempt->count], DELIVERY_ACTIVE);
    }
    attempt->site->was_used = true;
    gate_enter(&attempt->site->gate);
    gate_enter(attempt->gate);
    return attempt;
}

static void widen(struct runner *runner, struct site *site)
{
    size_t limit = site->gate.limit + 1;

    gate_set_limit(&site->gate, limit < runner->config->host_connections
                                    ? limit
                                    : runner->config->host_connections);
    runner_stir(runner);
}

void attempt_connected(struct runner *runner, const struct attempt *attempt)
{
    /*
     * A probe must finish before the backlog follows. And hosts that greet and then stall can get
     * only half of all connections this way, which leaves the rest to those that finish.
     */
    if (!hints_find(&runner->hints, attempt->site->key, clock_now()) &&
        runner->connections.active < runner->connections.limit / 2)
        widen(runner, attempt->site);
}

void attempt_note_failure(struct runner *runner, const struct delivery *delivery,
                          enum obstacle obstacle, const struct host *host,
                          const struct result *result, uint64_t started)
{
    struct outlook outlook = message_outlook(runner, delivery->message);
    struct subject subject = delivery_subject(delivery);
    struct buffer key = {0};

    outlook_key(runner->config, &subject, obstacle, host, &key);
    const struct hint *known = hints_find(&runner->hints, key.data, outlook.now);
    if (!known || known->sequence <= started || known->history.next <= outlook.now) {
        struct hint *hint = hints_change(&runner->hints, key.data, outlook.now);

        retry_record_failure(outlook_rule(&outlook, &subject, host, &result->error), &hint->history,
                             outlook.now, random_bits());
        hint->error = result->error;
        outcome_copy(&hint->outcome, &result->outcome);
        hint->sequence = ++runner->sequence;
    }
    buffer_free(&key);
}

bool attempt_note_success(struct runner *runner, const struct subject *subject,
                          enum obstacle obstacle, const struct host *host)
{
    struct buffer key = {0};

    outlook_key(runner->config, subject, obstacle, host, &key);
    bool forgotten = hints_forget(&runner->hints, key.data);
    buffer_free(&key);
    return forgotten;
}

static bool blames(const struct result *result, enum blame blame)
{
    return result->outcome.kind == OUTCOME_DEFERRED && result->blame == blame;
}

static const struct result *find_blame(const struct attempt *attempt, const struct result *results,
                                       enum blame blame)
{
    for (size_t i = 0; i < attempt->count; i++)
        if (blames(&results[i], blame))
            return &results[i];
    return NULL;
}

static void learn_of_host(struct runner *runner, const struct attempt *attempt,
                          const struct result *results)
{
    const struct delivery *first = attempt->deliveries[0];
    const struct result *host_failure = find_blame(attempt, results, BLAME_HOST);
    const struct result *message_failure = find_blame(attempt, results, BLAME_MESSAGE);
    struct subject subject = delivery_subject(first);

    if (host_failure) {
        attempt_note_failure(runner, first, OBSTACLE_HOST, &attempt->host, host_failure,
                             attempt->sequence);
        gate_set_limit(&attempt->site->gate, 1);
        return;
    }
    if (find_blame(attempt, results, BLAME_US) || find_blame(attempt, results, BLAME_FILE))
        return;
    if (hints_forget(&runner->hints, attempt->site->key))
        site_wake(runner, attempt->site, attempt->destination);
    widen(runner, attempt->site);
    if (message_failure)
        attempt_note_failure(runner, first, OBSTACLE_MESSAGE, &attempt->host, message_failure,
                             attempt->sequence);
    else if (!first->fresh)
        attempt_note_success(runner, &subject, OBSTACLE_MESSAGE, &attempt->host);
}

static void take_final(struct runner *runner, struct delivery *delivery,
                       const struct outcome *outcome, struct recipients *targets)
{
    struct destination *destination = delivery->destination;
    struct subject subject = delivery_subject(delivery);

    if (subject.nexthop)
        attempt_note_success(runner, &subject, OBSTACLE_RECIPIENT, NULL);
    else if (attempt_note_success(runner, &subject, OBSTACLE_LOCAL, NULL))
        destination_wake(runner, destination);
    conclude_end(runner, delivery, outcome, outcome->kind == OUTCOME_EXPANDED ? targets : NULL);
}

static void take_deferral(struct runner *runner, const struct attempt *attempt,
                          struct delivery *delivery, const struct result *result)
{
    const struct destination *destination = attempt->destination;
    const struct hosts *hosts = &destination->known.hosts;
    bool remote = destination_is_remote(destination);

    /* The hosts may have been looked up again since the start. */
    for (size_t i = 0; i < hosts->count; i++)
        if (destination->sites[i] == attempt->site)
            delivery->tried |= UINT32_C(1) << i;
    if ((!remote || (result->blame != BLAME_HOST && result->blame != BLAME_MESSAGE)) &&
        delivery->failed == OBSTACLE_NONE) {
        delivery->failed = remote ? OBSTACLE_RECIPIENT : OBSTACLE_LOCAL;
        attempt_note_failure(runner, delivery, delivery->failed, hosts->count ? hosts->items : NULL,
                             result, attempt->sequence);
    }
    conclude_failure(runner, delivery, &result->outcome);
}

/* A transport's word is not enough to set a message aside. */
static void inspect_file(struct runner *runner, struct message *message)
{
    struct spool_file file;
    struct problem problem;
    enum spool_status status =
        spool_file_open(&file, runner->spool, SPOOL_QUEUE, message->id, &problem);

    if (status == SPOOL_OK) {
        status = spool_file_verify(&file, &problem);
        spool_file_close(&file);
    }
    if (status != SPOOL_OK)
        message_unreadable(runner, message, status, &problem);
}

/* Trouble of our own is no reason to return mail, until it has lasted as long as mail may wait. */
static bool may_postpone(const struct runner *runner, const struct delivery *delivery)
{
    struct outlook outlook = message_outlook(runner, delivery->message);
    struct subject subject = delivery_subject(delivery);
    time_t cutoff =
        retry_cutoff(outlook_rule(&outlook, &subject, NULL, &(struct retry_error){CAUSE_OTHER}));
    const struct ages *ages = config_ages(&outlook.config->queue_return, subject.mail_class);

    return runner->stopping || delivery->message->fate == FATE_LOST ||
           outlook.now < time_min(subject.arrived + time_max(cutoff, DAY),
                                  retry_return_time(ages, subject.arrived));
}

void attempt_finish(struct runner *runner, struct attempt *attempt, const struct result *results,
                    struct recipients *targets)
{
    if (destination_is_remote(attempt->destination))
        learn_of_host(runner, attempt, results);
    if (find_blame(attempt, results, BLAME_FILE))
        inspect_file(runner, attempt->deliveries[0]->message);
    for (size_t i = 0; i < attempt->count; i++) {
        const struct outcome *outcome = &results[i].outcome;

        if (outcome->kind != OUTCOME_DEFERRED)
            take_final(runner, attempt->deliveries[i], outcome, targets);
        else if ((results[i].blame == BLAME_US || results[i].blame == BLAME_FILE) &&
                 may_postpone(runner, attempt->deliveries[i]))
            conclude_postpone(runner, attempt->deliveries[i], outcome->text ? outcome->text : "");
        else
            take_deferral(runner, attempt, attempt->deliveries[i], &results[i]);
    }
    gate_leave(&attempt->site->gate);
    gate_leave(attempt->gate);
    destination_stir(runner, attempt->destination);
    free(attempt->host.name);
    free(attempt);
}

void attempt_abandon(struct runner *runner, struct attempt *attempt, enum blame blame,
                     const char *reason)
{
    struct result *results = mem_resize(NULL, attempt->count, sizeof *results);
    struct result result = {.blame = blame};

    outcome_set(&result.outcome, OUTCOME_DEFERRED, "4.3.0", "%s", reason);
    for (size_t i = 0; i < attempt->count; i++)
        results[i] = result;
    attempt_finish(runner, attempt, results, NULL);
    outcome_free(&result.outcome);
    free(results);
}

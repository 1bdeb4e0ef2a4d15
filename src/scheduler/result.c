#include "scheduler/result.h"

#include <stdlib.h>
#include <string.h>

#include "ipc/local.h"
#include "scheduler/blame.h"
#include "scheduler/defer.h"
#include "scheduler/failure.h"
#include "scheduler/finish.h"
#include "scheduler/pacing.h"
#include "scheduler/record.h"
#include "scheduler/throttle.h"

/* Deletes the recipient's own hint, and wakes the mail that it still held back. */
static void clear_recipient(struct queue *queue, const struct delivery *delivery)
{
    struct candidate candidate = delivery_candidate(delivery);

    if (!candidate.nexthop) {
        if (failure_clear(queue, &candidate, HINT_LOCAL, NULL))
            queue_wake_destination(queue, delivery->destination);
    } else if (failure_clear(queue, &candidate, HINT_RECIPIENT, NULL) > queue->context->now) {
        queue_wake_waiting(queue, delivery->destination, delivery->address, 0);
    }
}

static bool is_our_trouble(const struct result *result)
{
    return result->blame == BLAME_US || result->blame == BLAME_FILE;
}

/*
 * A local failure may be due to this one message. Those that are due with it still get their try:
 * all of them after a command has failed, and the smaller ones at a full mailbox.
 */
static void spare_the_line(const struct queue *queue, const struct attempt *attempt,
                           const struct delivery *failed, const struct result *result)
{
    struct destination *destination = failed->destination;

    destination->spared_below = result->error.cause == CAUSE_QUOTA ? failed->message->size
                                : result->blame == BLAME_MESSAGE   ? UINT64_MAX
                                                                   : 0;
    if (failed->is_spared || failed->forced || destination->spared_below == 0)
        return;
    for (size_t i = 0; i < attempt->count; i++)
        attempt->deliveries[i]->is_spared = attempt->deliveries[i]->state == DELIVERY_ACTIVE;
    list_each (link, &destination->ready)
        DELIVERY_OF(link)->is_spared = true;
    destination->spared_until = queue->waves + 1;
}

static void take_deferral(struct queue *queue, const struct attempt *attempt,
                          struct delivery *delivery, const struct result *result)
{
    const struct destination *destination = attempt->destination;
    const struct hosts *hosts = &destination->cached.hosts;
    bool remote = destination_is_remote(destination);
    bool has_hint = remote && result->blame != BLAME_RECIPIENT && !is_our_trouble(result);

    /* The hosts may have been looked up again since the start. */
    for (size_t i = 0; i < hosts->count; i++)
        if (destination->sites[i] == attempt->site)
            delivery->tried |= UINT32_C(1) << i;
    if (!remote)
        spare_the_line(queue, attempt, delivery, result);
    if (!has_hint)
        delivery->failed_again = delivery->failed != HINT_NONE;
    if (!has_hint && !delivery->failed_again) {
        struct result failure = *result;

        failure.error.traits |= is_our_trouble(result) ? ERROR_OURS : 0;
        delivery->failed = remote ? HINT_RECIPIENT : HINT_LOCAL;
        failure_add(queue, delivery, delivery->failed, hosts->count ? hosts->items : NULL, &failure,
                    attempt->sequence);
    }
    defer_after_failure(queue, delivery, &result->outcome);
}

/* Trouble of our own is no reason to return mail, until it has lasted as long as mail may wait. */
static bool may_postpone(const struct queue *queue, const struct delivery *delivery)
{
    struct retry_context retry = message_retry_context(queue, delivery->message);
    struct candidate candidate = delivery_candidate(delivery);
    time_t cutoff =
        retry_cutoff(decision_rule(&retry, &candidate, NULL, &(struct retry_error){CAUSE_OTHER}));

    return queue->context->stopping || delivery->message->lost ||
           retry.now < time_min(decision_queued_since(&retry, &candidate) + time_max(cutoff, DAY),
                                decision_returns_at(&retry, &candidate));
}

/* An order has ended the recipient meanwhile. Only a delivery undoes that. */
static bool is_overruled(const struct delivery *delivery, const struct outcome *outcome)
{
    const struct envelope *envelope = &delivery->message->file->file.envelope;

    return !recipient_is_pending(&envelope->recipients.items[delivery->index]) &&
           (outcome->kind == OUTCOME_DEFERRED || outcome->kind == OUTCOME_FAILED ||
            outcome->kind == OUTCOME_EXPANDED);
}

/* An LMTP server that looks among the system's users, as Dovecot does, knows no "bob@a.test". */
static bool may_know_bare_name(const struct delivery *delivery, const struct outcome *outcome)
{
    return delivery->may_go_bare && !delivery->bare_name && outcome->kind == OUTCOME_FAILED &&
           outcome->status && text_equal(outcome->status, "5.1.1");
}

static void take_result(struct queue *queue, const struct attempt *attempt,
                        struct delivery *delivery, const struct result *result,
                        struct recipients *targets)
{
    const struct outcome *outcome = &result->outcome;

    if (outcome->kind != OUTCOME_DEFERRED) {
        if (outcome->kind != OUTCOME_EXPANDED || !failure_is_passed_on(queue, delivery, targets))
            clear_recipient(queue, delivery);
        pacing_end_wait(queue, delivery, true);
        finish_delivery(queue, delivery, outcome,
                        outcome->kind == OUTCOME_EXPANDED ? targets : NULL);
    } else if (is_our_trouble(result) && may_postpone(queue, delivery)) {
        finish_later(queue, delivery, outcome->text ? outcome->text : "");
    } else {
        take_deferral(queue, attempt, delivery, result);
    }
}

/*
 * A request to slow down is a limit and not a failure. If there is any, this returns a shallow copy
 * of the results in which nothing is blamed for it.
 */
static struct result *heed_pace(struct queue *queue, struct attempt *attempt,
                                const struct result *results)
{
    struct result *spared = NULL;

    attempt->offered_nothing =
        attempt_find_blame(attempt, results, BLAME_HOST) ||
        attempt_find_blame(attempt, results, BLAME_GREETING) ||
        attempt_find_blame(attempt, results, BLAME_TERMS) ||
        attempt_find_blame(attempt, results, BLAME_POLICY) ||
        (attempt_find_blame(attempt, results, BLAME_US) && !attempt->is_abandoned);
    if (attempt_was_taken(attempt, results))
        pacing_taken(queue, attempt->site, attempt->deliveries[0], attempt->began);
    for (size_t i = 0; i < attempt->count; i++) {
        struct delivery *delivery = attempt->deliveries[i];

        if (!pacing_is_refusal(queue, attempt->site, delivery, &results[i]))
            continue;
        bool was_covered = pacing_cover(queue, attempt->site, delivery, &results[i]);

        if (!spared) {
            spared = memcpy(mem_resize(NULL, attempt->count, sizeof *spared), results,
                            attempt->count * sizeof *spared);
            pacing_refused(queue, attempt->site, delivery, attempt->began, was_covered);
        }
        spared[i].blame = BLAME_NONE;
        delivery->slow_downs++;
        delivery_log(queue, delivery, "paced", &results[i].outcome, "; slowing down");
    }
    return spared;
}

/* Returns false if the host has met only a limit, and all is to be sent again. */
static bool blame_host(struct queue *queue, const struct attempt *attempt,
                       const struct result *results, bool was_slowed)
{
    /* A greeting that asks us to slow down shows neither a dead host nor one that works. */
    return !(was_slowed && attempt->offered_nothing) && blame_results(queue, attempt, results);
}

void result_take(struct queue *queue, struct attempt *attempt, const struct result *results,
                 struct recipients *targets)
{
    bool remote = destination_is_remote(attempt->destination);
    struct result *spared = remote ? heed_pace(queue, attempt, results) : NULL;
    struct list again;

    results = spared ? spared : results;
    bool hit_limit = remote && !blame_host(queue, attempt, results, spared != NULL);

    list_init(&again);
    if (attempt_find_blame(attempt, results, BLAME_FILE))
        record_verify(queue, attempt->deliveries[0]->message);
    for (size_t i = 0; i < attempt->count; i++) {
        struct delivery *delivery = attempt->deliveries[i];
        const struct result *result = &results[i];

        delivery_set_state(queue, delivery, DELIVERY_READY);
        if (is_overruled(delivery, &result->outcome)) {
            finish_overruled(queue, delivery);
        } else if (may_know_bare_name(delivery, &result->outcome)) {
            delivery->bare_name = true;
            list_append(&again, &delivery->link);
        } else if (hit_limit ||
                   (result->outcome.kind == OUTCOME_DEFERRED && result->blame == BLAME_NONE)) {
            list_append(&again, &delivery->link);
        } else {
            /* Those that the host took before it hung up go alone, in case that was its limit. */
            if (result->error.traits & ERROR_HUNG_UP && !list_empty(&again))
                DELIVERY_OF(again.previous)->ends_batch = true;
            take_result(queue, attempt, delivery, result, targets);
        }
    }
    list_splice(attempt->destination->ready.next, &again);
    attempt_end(queue, attempt);
    free(spared);
}

void result_take_alike(struct queue *queue, struct attempt *attempt, size_t count,
                       const struct result *result, struct recipients *targets)
{
    static const struct result untried = {{OUTCOME_DEFERRED}, BLAME_NONE};
    struct destination *destination = attempt->destination;
    struct result *results = mem_resize(NULL, attempt->count, sizeof *results);

    for (size_t i = 0; i < attempt->count; i++)
        results[i] = i < count ? *result : untried;
    destination->takes_batches =
        count == attempt->count && result->outcome.kind == OUTCOME_DELIVERED;
    if (destination->takes_batches && attempt->emptied_line && !list_empty(&destination->ready) &&
        !config_has_mailbox_command(queue->context->config))
        throttle_rest(queue, attempt->site, queue->context->steady_ms - attempt->began);
    result_take(queue, attempt, results, targets);
    free(results);
}

void result_missing(struct queue *queue, struct attempt *attempt, enum blame blame,
                    const char *reason)
{
    struct destination *destination = attempt->destination;
    struct result result = {.blame = blame};
    /* One message may have broken off a batch, and the others are not to wait with it each time. */
    size_t count = destination_is_remote(destination) ? attempt->count : 1;

    attempt->is_abandoned = true;
    outcome_set(&result.outcome, OUTCOME_DEFERRED, "4.3.0", "%s", reason);
    if (!destination_is_remote(destination) && queue->context->steady_ms - attempt->began >=
                                                   local_patience(queue->context->config) * 1000) {
        result.blame = BLAME_RECIPIENT;
        outcome_set(&result.outcome, OUTCOME_DEFERRED, "4.2.0",
                    "the delivery to %s timed out; a home folder or mailbox may be hanging",
                    destination->mailbox);
        /* That counts for all that stood in line, or each would hang for as long. */
        list_each (link, &destination->ready)
            take_deferral(queue, attempt, DELIVERY_OF(link), &result);
        count = attempt->count;
    }
    result_take_alike(queue, attempt, count, &result, NULL);
    outcome_free(&result.outcome);
}

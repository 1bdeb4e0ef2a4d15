#include "scheduler/defer.h"

#include <stdlib.h>

#include "scheduler/finish.h"
#include "scheduler/hold.h"
#include "scheduler/pacing.h"
#include "scheduler/record.h"
#include "spool/journal.h"

/* The hosts got new retry times from a try that was not due. Those must not hold up new mail. */
static void plan_release(struct queue *queue, struct destination *destination,
                         const struct decision *decision)
{
    for (size_t i = 0; i < decision->situation.path_count; i++) {
        const struct retry_path *path = &decision->situation.paths[i];

        if (path->scope == SCOPE_HOST && decision->hints[i].hint &&
            !retry_is_past_cutoff(path->rule, &path->history))
            destination->release |= UINT32_C(1) << i;
    }
    if (destination->release && list_empty(&destination->release_link))
        list_append(&queue->destinations.releasing, &destination->release_link);
}

/*
 * The mail that sleeps in a daemon gets its earlier retry time back. To try it at once would only
 * take the host past its cutoff sooner.
 */
static void release_host(struct queue *queue, struct destination *destination, size_t index)
{
    const struct context *context = queue->context;
    const struct host *host = &destination->cached.hosts.items[index];
    bool mail_sleeps = context->daemon &&
                       (destination->sites[index]->users > 1 ||
                        !list_empty(&destination->waiting) || !list_empty(&destination->dormant));
    const struct candidate candidate = {.nexthop = &destination->nexthop};
    struct buffer key = {0};

    for (enum hint_kind kind = HINT_HOST; kind <= HINT_TERMS; kind++) {
        decision_hint_key(context->config, &candidate, kind, host, &key);
        if (!hints_find(context->hints, buffer_text(&key), context->now))
            continue;
        struct hint *hint = hints_change(context->hints, key.data, context->now);
        if (!mail_sleeps) {
            hint->history.next = context->now;
        } else if (hint->planned > context->now && hint->planned < hint->history.next) {
            hint->history.next = hint->planned;
            queue_wake_site(queue, destination->sites[index], destination);
        }
        hint->released = mail_sleeps;
    }
    buffer_free(&key);
}

void defer_release_hosts(struct queue *queue)
{
    list_each (link, &queue->destinations.releasing) {
        struct destination *destination = CONTAINER_OF(link, struct destination, release_link);

        if (!list_empty(&destination->ready))
            continue;
        for (size_t i = 0; i < destination->site_count; i++)
            if (destination->release >> i & 1)
                release_host(queue, destination, i);
        destination->release = 0;
        list_remove(link);
    }
}

static void give_up(struct queue *queue, struct delivery *delivery, const struct decision *decision,
                    const struct outcome *cause)
{
    bool returned = decision->verdict.action == RETRY_RETURN;
    bool turned_away = decision->verdict.action == RETRY_TURNED_AWAY;
    const char *why = returned      ? "the message has been queued too long"
                      : turned_away ? "no host takes mail from us"
                      : retry_is_permanent(decision->situation.paths[0].rule)
                          ? "no retry rule allows another try"
                          : "retry timeout exceeded";
    struct outcome outcome = {0};

    outcome_set(&outcome, OUTCOME_FAILED, returned || !cause->status ? "4.4.7" : cause->status,
                "%s%s%s", why, cause->text ? ": " : "", cause->text ? cause->text : "");
    if (turned_away)
        outcome.status[0] = '5';
    mem_replace(&outcome.host, cause->host);
    mem_replace(&outcome.reply, cause->reply);
    if (decision->verdict.action == RETRY_TOO_OLD && delivery->destination)
        plan_release(queue, delivery->destination, decision);
    pacing_end_wait(queue, delivery, true);
    finish_delivery(queue, delivery, &outcome, NULL);
    outcome_free(&outcome);
}

void defer_untried(struct queue *queue, struct delivery *delivery, const struct decision *decision)
{
    if (decision->verdict.action != RETRY_WAIT) {
        give_up(queue, delivery, decision,
                decision->cause ? &decision->cause->outcome : &(struct outcome){0});
        return;
    }
    if (!delivery->wait_is_logged)
        message_log(queue, delivery->message, "deferred to=<%s>: retry time not reached",
                    delivery->address);
    delivery->wait_is_logged = true;
    delivery_wait(queue, delivery, decision->verdict.until);
}

bool defer_if_held(struct queue *queue, struct delivery *delivery)
{
    const struct config *config = queue->context->config;

    if (message_may_go(delivery->message)) {
        if (!hold_applies(config, destination_nexthop(delivery->destination)))
            return false;
        if (!delivery->wait_is_logged)
            message_log(queue, delivery->message, "deferred to=<%s>: " HOLD_REASON,
                        delivery->address, config->hold_remote_mail);
        delivery->wait_is_logged = true;
    }
    delivery_wait(queue, delivery, TIME_NEVER);
    return true;
}

static bool same_text(const char *left, const char *right)
{
    return text_equal(left ? left : "", right ? right : "");
}

/* Only a new reason is written, so that five days of one error do not grow the file. */
static void record_deferral(struct queue *queue, struct delivery *delivery,
                            const struct outcome *outcome)
{
    const struct spool_file *file = record_file(queue, delivery->message);
    struct buffer changes = {0};

    if (!file)
        return;
    const struct recipient *recipient = &file->envelope.recipients.items[delivery->index];
    const struct outcome *last = &recipient->outcome;
    if (!recipient_is_pending(recipient) ||
        (last->kind == OUTCOME_DEFERRED && same_text(last->text, outcome->text) &&
         same_text(last->reply, outcome->reply)))
        return;
    journal_note_outcome(&changes, delivery->index, outcome);
    (void)record_change(queue, delivery->message, delivery, &changes); /* or it stays new mail */
}

void defer_note_stall(struct queue *queue, struct delivery *delivery, const struct outcome *outcome)
{
    if (delivery->stall_is_logged)
        return;
    delivery->stall_is_logged = true;
    delivery->forced |= delivery->fresh; /* new mail is still to be tried */
    record_deferral(queue, delivery, outcome);
    delivery_log(queue, delivery, "delayed", outcome, "");
}

void defer_after_failure(struct queue *queue, struct delivery *delivery,
                         const struct outcome *outcome)
{
    struct decision decision;

    pacing_end_wait(queue, delivery, false);
    delivery_decide(queue, delivery, &decision);
    if (decision.verdict.action == RETRY_TRY) {
        if (delivery->fresh)
            record_deferral(queue, delivery, outcome);
        delivery_log(queue, delivery, "tried", outcome, "; going on to the next host");
        delivery_set_state(queue, delivery, DELIVERY_READY);
        list_prepend(&delivery->destination->ready, &delivery->link);
    } else if (decision.verdict.action == RETRY_WAIT) {
        char *sequel = mem_format("; next try in %s",
                                  duration_text(decision.verdict.until - queue->context->now).text);

        record_deferral(queue, delivery, outcome);
        delivery_log(queue, delivery, "deferred", outcome, sequel);
        free(sequel);
        queue->context->counters.values[COUNT_DEFERRED]++;
        delivery->wait_is_logged = true;
        delivery_wait(queue, delivery, decision.verdict.until);
    } else {
        give_up(queue, delivery, &decision, outcome);
    }
}

#include "scheduler/notify.h"

#include <stdlib.h>

#include "route/archive.h"
#include "scheduler/fleet_wait.h"
#include "scheduler/hold.h"
#include "scheduler/record.h"
#include "spool/journal.h"

enum {
    WRITERS_MAX = 8,
    RETRY_DELAY = 5, /* seconds, after a report could not be written */
};

struct notice {
    struct action action;
    struct report_job job;
    struct message *message;
    uint32_t warned_age; /* of the message, before this report */
};

static const struct ages *warning_ages(const struct queue *queue, const struct message *message)
{
    return config_ages(&message_retry_context(queue, message).config->queue_warn,
                       message->mail_class);
}

/* The age of a message that waits only for remote hosts leaves out a hold of remote mail. */
static time_t delayed_since(const struct queue *queue, const struct message *message)
{
    const struct context *context = queue->context;
    time_t hold_ended = hold_end(context->hints, context->now);

    if (hold_ended < message->arrived)
        return message->arrived;
    each_delivery (delivery, message)
        if ((delivery->state == DELIVERY_WAITING || delivery->destination) &&
            !hold_concerns(destination_nexthop(delivery->destination)))
            return message->arrived;
    return context->config->hold_remote_mail ? TIME_NEVER : hold_ended;
}

time_t notify_next_warning(const struct queue *queue, const struct message *message)
{
    if (!message->warnable || message->pending == 0 || !message_may_go(message))
        return TIME_NEVER;
    time_t since = delayed_since(queue, message);

    return since == TIME_NEVER
               ? TIME_NEVER
               : retry_next_warning(warning_ages(queue, message), since, message->warned_age);
}

static const struct recipient *recipient_of(const struct delivery *delivery)
{
    return &delivery->message->file->file.envelope.recipients.items[delivery->index];
}

static struct reported_recipient *add_recipient(struct report_job *job,
                                                const struct delivery *delivery)
{
    job->recipients = mem_grow(job->recipients, job->count, sizeof *job->recipients);
    struct reported_recipient *added = &job->recipients[job->count++];

    *added = (struct reported_recipient){delivery->index};
    outcome_copy(&added->outcome, &recipient_of(delivery)->outcome);
    return added;
}

static void address_report(struct notice *notice, const char *sender, time_t now)
{
    struct report_job *job = &notice->job;

    job->envelope = (struct envelope){.sender = mem_strdup(""),
                                      .arrived = now,
                                      .uid = notice->message->file->file.envelope.uid,
                                      .origin = *sender ? ORIGIN_REPORT : ORIGIN_POSTMASTER};
    /* A warning or a receipt holds nobody's mail, so its failure is only logged. */
    recipients_add(&job->envelope.recipients, RECIPIENT_ADDRESS, *sender ? sender : "postmaster")
        ->notify = job->kind == COUNT_BOUNCES ? 0 : NOTIFY_NEVER;
}

static enum counter kind_of(const struct delivery *delivery)
{
    return recipient_of(delivery)->outcome.kind == OUTCOME_FAILED ? COUNT_BOUNCES : COUNT_RECEIPTS;
}

/* One report goes to one sender, and tells either of failures or of successes. */
static void choose_ended(const struct queue *queue, struct notice *notice)
{
    const struct delivery *first = notice->message->deliveries;

    while (first->state != DELIVERY_ENDED)
        first = first->sibling;
    notice->job.kind = kind_of(first);
    /* Nobody has sent an archive copy, so its failure is for the postmaster. */
    bool is_copy =
        first->has_owner && archive_is_owner(queue->context->config, delivery_sender(first));
    address_report(notice, is_copy ? "" : delivery_sender(first), queue->context->now);
    each_delivery (delivery, notice->message)
        if (delivery->state == DELIVERY_ENDED && kind_of(delivery) == notice->job.kind &&
            text_equal(delivery_sender(delivery), delivery_sender(first)))
            add_recipient(&notice->job, delivery);
}

static void add_delay(const struct queue *queue, struct report_job *job,
                      const struct delivery *delivery)
{
    struct retry_context retry = message_retry_context(queue, delivery->message);
    struct candidate candidate = delivery_candidate(delivery);
    struct reported_recipient *added = add_recipient(job, delivery);
    struct buffer reason = {0};
    struct decision decision;

    /* Mail behind a dead host has no failure of its own to tell of. */
    decision_make(&retry, &candidate, &decision);
    if (decision.cause)
        outcome_copy(&added->outcome, &decision.cause->outcome);
    else if (fleet_wait_explain(&retry, &candidate, &reason))
        outcome_set(&added->outcome, OUTCOME_DEFERRED, "4.4.1", "%s", reason.data);
    buffer_free(&reason);
    if (added->outcome.kind != OUTCOME_DEFERRED)
        outcome_set(&added->outcome, OUTCOME_DEFERRED, "4.4.5", "it is still waiting for its turn");
    added->gives_up = decision_gives_up(&retry, &candidate);
}

/* Fails if the warning cannot be recorded. */
static bool choose_delayed(struct queue *queue, struct notice *notice)
{
    struct message *message = notice->message;
    time_t now = queue->context->now;
    time_t age = retry_warning_age(warning_ages(queue, message),
                                   time_min(delayed_since(queue, message), now), now);
    struct buffer changes = {0};

    notice->job.kind = COUNT_WARNINGS;
    address_report(notice, message->sender, now);
    if (age <= message->warned_age || !message_may_go(message))
        return true;
    each_delivery (delivery, message)
        if (recipient_is_pending(recipient_of(delivery)) && !delivery->has_owner &&
            !hold_applies(queue->context->config, destination_nexthop(delivery->destination)) &&
            recipient_wants(recipient_of(delivery), NOTIFY_DELAY))
            add_delay(queue, &notice->job, delivery);
    journal_note_warned(&changes, age);
    return record_change(queue, message, NULL, &changes);
}

void notify_free_action(struct action *action)
{
    struct notice *notice = CONTAINER_OF(action, struct notice, action);

    list_remove(&action->link);
    for (size_t i = 0; i < notice->job.count; i++)
        outcome_free(&notice->job.recipients[i].outcome);
    free(notice->job.recipients);
    envelope_free(&notice->job.envelope);
    free(notice);
}

static void end_notice(struct queue *queue, struct notice *notice, bool failed)
{
    struct message *message = notice->message;

    if (failed) {
        message->report_delayed = true;
        message_wake_at(queue, message, queue->context->now + RETRY_DELAY);
    } else if (notice->warned_age == 0 && message->warned_age > 0) {
        message_wake_at(queue, message, 0); /* the date that is now promised can move a last try */
    }
    message->reporting = false;
    message_touch(queue, message);
    notify_free_action(&notice->action);
}

static int by_index(const void *left, const void *right)
{
    uint32_t first = ((const struct reported_recipient *)left)->index;
    uint32_t second = ((const struct reported_recipient *)right)->index;

    return (first > second) - (first < second);
}

static void start_notice(struct queue *queue, struct message *message)
{
    struct notice *notice = mem_alloc(sizeof *notice);
    bool sound = record_file(queue, message);

    *notice = (struct notice){.action = {ACTION_WRITE_REPORT, .report = &notice->job},
                              .job.about = message->id,
                              .message = message,
                              .warned_age = message->warned_age};
    list_init(&notice->action.link);
    if (sound && message->ended > 0)
        choose_ended(queue, notice);
    else if (sound && !(sound = choose_delayed(queue, notice)))
        context_log(queue->context, SEVERITY_ERROR,
                    "%s: cannot write a report: the warning cannot be recorded",
                    queue_id_text(message->id).text);
    if (!sound || notice->job.count == 0) {
        end_notice(queue, notice, !sound);
        return;
    }
    qsort(notice->job.recipients, notice->job.count, sizeof *notice->job.recipients, by_index);
    queue->report_writers++;
    context_act(queue->context, &notice->action);
}

void notify_request(struct queue *queue, struct message *message)
{
    message->reporting = true;
    message_line_add(&queue->reporting, message);
}

bool notify_can_start(const struct queue *queue)
{
    return queue->report_writers < WRITERS_MAX && queue->reporting.first < queue->reporting.end;
}

void notify_start(struct queue *queue)
{
    while (notify_can_start(queue))
        start_notice(queue, message_line_take(&queue->reporting));
}

static void announce(struct queue *queue, const struct notice *notice, struct queue_id id)
{
    static const char *const names[COUNTER_COUNT] = {
        [COUNT_BOUNCES] = "bounce", [COUNT_RECEIPTS] = "receipt", [COUNT_WARNINGS] = "warning"};
    struct message *report = queue_find(queue, id);

    queue->context->counters.values[notice->job.kind]++;
    message_log(queue, notice->message, "%s for <%s> queued as %s", names[notice->job.kind],
                notice->job.envelope.recipients.items[0].address, queue_id_text(id).text);
    if (report && notice->message->in_run)
        message_join_run(queue, report);
}

void notify_written(struct queue *queue, struct action *action, enum spool_status status,
                    struct queue_id id, const struct problem *problem)
{
    struct notice *notice = CONTAINER_OF(action, struct notice, action);
    struct message *message = notice->message;
    bool is_warning = notice->job.kind == COUNT_WARNINGS;
    struct buffer changes = {0};

    if (is_warning && status != SPOOL_OK)
        journal_note_warned(&changes, notice->warned_age);
    for (size_t i = 0; !is_warning && status == SPOOL_OK && i < notice->job.count; i++)
        journal_note_finished(&changes, notice->job.recipients[i].index);
    if (changes.length > 0) {
        record_fact(queue, message, NULL, &changes);
        (void)record_flush(queue, message); /* the review tries again */
    }
    if (status == SPOOL_OK) {
        announce(queue, notice, id);
    } else {
        struct problem reason = *problem;

        problem_prefix(&reason, "cannot write a report");
        record_unreadable(queue, message, status, &reason);
    }
    queue->report_writers--;
    end_notice(queue, notice, status != SPOOL_OK);
}

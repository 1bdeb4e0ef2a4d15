#include "scheduler/order.h"

#include <stdio.h>
#include <sysexits.h>

#include "scheduler/finish.h"
#include "scheduler/lookup.h"
#include "scheduler/record.h"
#include "scheduler/review.h"
#include "scheduler/selector.h"
#include "spool/journal.h"

PRINTF_LIKE(3) static void refuse(struct order *order, int status, const char *format, ...)
{
    va_list arguments;

    order->answer.status = status;
    va_start(arguments, format);
    (void)vsnprintf(order->answer.reason, sizeof order->answer.reason, format, arguments);
    va_end(arguments);
}

static void run_message(struct queue *queue, struct message *message, bool force)
{
    each_delivery (delivery, message) {
        delivery->forced |= force && !message->held;
        delivery->wait_is_logged = false;
    }
    message_join_run(queue, message);
}

static void override_retry_times(struct queue *queue)
{
    queue->context->forced_at = queue->context->sequence;
    destinations_expire(&queue->destinations);
}

static void run_if_selected(struct queue *queue, struct order *order, struct message *message,
                            bool force)
{
    if (message->held || !selectors_match(&order->request.words, message))
        return;
    run_message(queue, message, force);
    if (order->request.options.count > 0) {
        message->has_options = true;
        queue->option_count++;
    }
    order->answer.changed++;
    const struct config *config = message_retry_context(queue, message).config;
    /* A failure shows in the run's answer. */
    if (retry_return_time(config_ages(&config->queue_return, message->mail_class), 0) == 0)
        (void)finish_all(queue, message, "4.4.7", "the message has been queued too long");
}

static void run_queue(struct queue *queue, struct order *order)
{
    const struct strings *selectors = &order->request.words;
    bool force = order->request.force || selectors->count > 0;

    if (!selectors_are_valid(selectors)) {
        refuse(order, EX_USAGE, "a selector starts with I, R, S or D");
        return;
    }
    if (order->config) {
        config_free(queue->run_config);
        queue->run_config = order->config;
        order->config = NULL;
    }
    if (force)
        override_retry_times(queue);
    if (selectors->count == 0)
        backlogs_recount(&queue->lanes.paces.backlogs);
    lookup_refresh(queue, true);
    if (force && selectors->count == 0)
        context_log(queue->context, SEVERITY_INFO, "the queue is flushed by uid %u", order->uid);
    index_each (entry, &queue->messages)
        run_if_selected(queue, order, MESSAGE_OF(entry), force);
    /* One at a time, so that they are never all in memory at their full size. */
    index_each (entry, &queue->dormants.index) {
        struct message *message = message_revive(queue, entry);

        run_if_selected(queue, order, message, force);
        message_make_dormant(queue, message);
    }
}

static bool watch(struct queue *queue, struct order *order, struct message *message)
{
    const struct spool_file *file = record_file(queue, message);

    if (!file || (!order->privileged &&
                  (file->envelope.origin != ORIGIN_LOCAL || file->envelope.uid != order->uid))) {
        refuse(order, EX_NOPERM, "that message is not yours");
        return false;
    }
    order->watched = message->id;
    message->watched |= order->request.verbose;
    run_message(queue, message, false);
    return true;
}

static bool refuse_change(struct order *order, const struct message *message)
{
    refuse(order, EX_IOERR, "cannot change %s; the log says why", queue_id_text(message->id).text);
    return false;
}

static bool record(struct queue *queue, struct order *order, struct message *message,
                   struct buffer *changes)
{
    if (!record_change(queue, message, NULL, changes))
        return refuse_change(order, message);
    message->unsynced = true;
    message_touch(queue, message);
    return true;
}

static bool set_held(struct queue *queue, struct order *order, struct message *message)
{
    bool held = order->type == CONTROL_HOLD;
    time_t age = queue->context->now - message->entry.arrived;
    struct buffer changes = {0};

    if (message->held == held)
        return false;
    if (held)
        journal_note_held(&changes, true);
    else
        journal_note_released(&changes, time_min(time_max(age, 0), DURATION_MAX),
                              message->warned_age);
    if (!record(queue, order, message, &changes))
        return false;
    if (!held)
        run_message(queue, message, false);
    return true;
}

static bool remove_message(struct queue *queue, struct order *order, struct message *message)
{
    struct buffer changes = {0};

    if (!record_file(queue, message))
        return refuse_change(order, message);
    each_delivery (delivery, message)
        journal_note_finished(&changes, delivery->index);
    /* The file must stay while a transport reads it. Otherwise it goes at once, even from a full
     * disk. */
    if (message->active == 0 && !message->reporting)
        record_fact(queue, message, NULL, &changes);
    else if (!record(queue, order, message, &changes))
        return false;
    message->removed = true;
    return true;
}

static bool bounce(struct queue *queue, struct order *order, struct message *message)
{
    return finish_all(queue, message, "5.0.0", "the mail administrator has returned it") ||
           refuse_change(order, message);
}

static bool flush(struct queue *queue, struct order *order, struct message *message)
{
    if (!message->held)
        run_message(queue, message, true);
    return !message->held;
}

static bool only_log(struct queue *queue, struct order *order, struct message *message)
{
    return true;
}

static const struct message_action {
    bool (*act)(struct queue *queue, struct order *order, struct message *message);
    const char *logged;
} message_actions[CONTROL_LINE] = {
    [CONTROL_WATCH] = {watch},
    [CONTROL_HOLD] = {set_held, "held"},
    [CONTROL_RELEASE] = {set_held, "released"},
    [CONTROL_REMOVE] = {remove_message, "removed"},
    [CONTROL_BOUNCE] = {bounce, "bounced"},
    [CONTROL_FLUSH] = {flush, "flushed"},
    [CONTROL_SHOW] = {only_log, "shown"},
};

/* A message that has left the queue meanwhile is no error: it is just not counted. */
static void act_on_messages(struct queue *queue, struct order *order)
{
    const struct message_action *action = &message_actions[order->type];

    if (order->type == CONTROL_FLUSH)
        override_retry_times(queue);
    for (size_t i = 0; i < order->request.words.count && order->answer.status == EX_OK; i++) {
        struct queue_id id;

        if (!queue_id_parse(order->request.words.items[i], &id)) {
            refuse(order, EX_USAGE, "\"%s\" is not a queue id", order->request.words.items[i]);
            return;
        }
        struct message *message = queue_find(queue, id);
        if (!message || message->id.bits != id.bits || message->removed || message->lost ||
            !action->act(queue, order, message))
            continue;
        order->answer.changed++;
        if (action->logged)
            message_log(queue, message, "%s by uid %u", action->logged, order->uid);
    }
}

static void edit_hint(struct queue *queue, struct order *order)
{
    char *const *words = order->request.words.items;
    time_t now = queue->context->now;
    uint64_t when;

    if (order->request.words.count != 3 || !text_number(words[2], TIME_NEVER - 1, &when)) {
        refuse(order, EX_USAGE, "expected a key, a field and a time");
        return;
    }
    const struct hint *hint = hints_find(queue->context->hints, words[0], now);
    if (!hint || hint->history.tries == 0) {
        refuse(order, EX_NOINPUT, "there is no hint %s", words[0]);
        return;
    }
    struct retry_history history = hint->history;
    time_t *field = text_equal(words[1], "first")  ? &history.first
                    : text_equal(words[1], "last") ? &history.last
                    : text_equal(words[1], "next") ? &history.next
                                                   : NULL;
    if (!field) {
        refuse(order, EX_USAGE, "the field is first, last or next, not \"%s\"", words[1]);
        return;
    }
    *field = (time_t)when;
    hints_change(queue->context->hints, words[0], now)->history = history;
    order->answer.changed = 1;
    context_log(queue->context, SEVERITY_INFO, "hint %s: %s set to %s by uid %u", words[0],
                words[1], words[2], order->uid);
}

static void forget_hints(struct queue *queue, struct order *order)
{
    for (size_t i = 0; i < order->request.words.count; i++) {
        if (!hints_forget(queue->context->hints, order->request.words.items[i]))
            continue;
        order->answer.changed++;
        context_log(queue->context, SEVERITY_INFO, "hint %s: forgotten by uid %u",
                    order->request.words.items[i], order->uid);
    }
}

static bool sends_mail(enum control_frame type)
{
    return type == CONTROL_RUN || type == CONTROL_WATCH || type == CONTROL_FLUSH ||
           type == CONTROL_RELEASE || type == CONTROL_BOUNCE;
}

static void act_on_hints(struct queue *queue, struct order *order)
{
    struct context *context = queue->context;

    if (order->type == CONTROL_TIDY) {
        order->answer.changed = hints_tidy(context->hints, context->now);
        context->hints->rewrite = true;
    } else if (order->type != CONTROL_SAVE) {
        (order->type == CONTROL_EDIT ? edit_hint : forget_hints)(queue, order);
        if (order->answer.changed > 0)
            queue_wake_all(queue);
    }
    counters_store(&context->counters, context->hints, context->now);
}

bool order_apply(struct queue *queue, struct order *order)
{
    const char *mistake = queue->context->config->mistake;

    /* There is room for one run's options at a time. */
    if (order->config && queue->option_count > 0)
        return false;
    order->spool_errors = queue->spool_errors;
    if (mistake && sends_mail(order->type))
        refuse(order, EX_CONFIG, "%s", mistake);
    else if (order->type == CONTROL_RUN)
        run_queue(queue, order);
    else if (message_actions[order->type].act)
        act_on_messages(queue, order);
    else
        act_on_hints(queue, order);
    review_touched(queue);
    if (order->type == CONTROL_REMOVE && order->answer.status == EX_OK &&
        queue->spool_errors > order->spool_errors)
        refuse(order, EX_IOERR, "the spool cannot be written, so a restart may undo this");
    return true;
}

bool order_is_done(const struct queue *queue, struct order *order)
{
    struct entry *watched = index_find(&queue->messages, order->watched);

    if (order->answer.status != EX_OK)
        return true;
    if (order->type == CONTROL_WATCH)
        return !watched || watched->id.bits != order->watched.bits || !MESSAGE_OF(watched)->in_run;
    if (order->type != CONTROL_RUN)
        return true;
    if (queue->run_count == 0 && queue->spool_errors > order->spool_errors)
        refuse(order, EX_TEMPFAIL, "the spool cannot be written, so mail waits; the log says why");
    return queue->run_count == 0;
}

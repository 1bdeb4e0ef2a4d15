#include "scheduler/queue.h"

#include <stdlib.h>
#include <string.h>

static bool is_busy(enum delivery_state state)
{
    return state == DELIVERY_READY || state == DELIVERY_ACTIVE;
}

/* Counts a delivery in, with a step of 1, or out, with -1. */
static void count(struct queue *queue, const struct delivery *delivery, int step)
{
    struct message *message = delivery->message;
    enum delivery_state state = delivery->state;

    message->pending += is_busy(state) || state == DELIVERY_WAITING ? step : 0;
    message->busy += is_busy(state) ? step : 0;
    message->active += state == DELIVERY_ACTIVE ? step : 0;
    message->ended += state == DELIVERY_ENDED ? step : 0;
    queue->ready_count += state == DELIVERY_READY ? step : 0;
    queue->active_count += state == DELIVERY_ACTIVE ? step : 0;
}

void delivery_assign(struct delivery *delivery, struct destination *destination)
{
    if (delivery->destination)
        delivery->destination->users--;
    if (destination)
        destination->users++;
    delivery->destination = destination;
}

void delivery_set_state(struct queue *queue, struct delivery *delivery, enum delivery_state state)
{
    if (delivery->lane)
        lane_leave(&queue->lanes, delivery);
    count(queue, delivery, -1);
    delivery->state = state;
    delivery->is_idle = false;
    count(queue, delivery, 1);
    list_remove(&delivery->link);
    if (state == DELIVERY_ENDED || state == DELIVERY_DONE)
        delivery_assign(delivery, NULL);
    if (!is_busy(state))
        message_touch(queue, delivery->message);
}

void delivery_enqueue(struct queue *queue, struct delivery *delivery)
{
    delivery_set_state(queue, delivery, DELIVERY_READY);
    list_append(&queue->unrouted, &delivery->link);
}

void delivery_forget_hosts(struct delivery *delivery)
{
    delivery->forced &= !delivery->tried;
    delivery->tried = 0;
}

void delivery_wait(struct queue *queue, struct delivery *delivery, time_t until)
{
    delivery_set_state(queue, delivery, DELIVERY_WAITING);
    delivery->is_idle = true;
    delivery->tried = 0;
    delivery->slow_downs = 0;
    delivery->failed = HINT_NONE;
    delivery->forced = delivery->is_spared = false;
    message_wake_at(queue, delivery->message, until);
    if (delivery->destination) {
        list_append(&delivery->destination->waiting, &delivery->link);
        destination_store_hosts(&queue->destinations, delivery->destination);
    }
}

void delivery_log(const struct queue *queue, const struct delivery *delivery, const char *verb,
                  const struct outcome *outcome, const char *sequel)
{
    struct buffer text = {0};

    outcome_describe(outcome, &text);
    message_log(queue, delivery->message, "%s to=<%s>: %s%s", verb, delivery->address,
                buffer_text(&text), sequel);
    if (delivery->kind == RECIPIENT_DEAD_LETTER && outcome->kind != OUTCOME_DELIVERED)
        context_log(queue->context, SEVERITY_ALERT,
                    "%s: neither the postmaster nor the dead-letter file can take this message, so "
                    "it stays queued: %s",
                    queue_id_text(delivery->message->id).text, buffer_text(&text));
    buffer_free(&text);
}

struct candidate delivery_candidate(const struct delivery *delivery)
{
    const struct message *message = delivery->message;
    const struct destination *destination = delivery->destination;
    bool remote = destination && destination_is_remote(destination);
    bool named = recipient_is_named(delivery->kind);

    return (struct candidate){
        .id = message->id,
        .arrived = message->arrived,
        .is_restarted = message->arrived != message->entry.arrived,
        .released =
            message->released_age ? (time_t)message->entry.arrived + message->released_age : 0,
        .mail_class = message->mail_class,
        .warned = message->warned_age > 0,
        .is_dead_letter = delivery->kind == RECIPIENT_DEAD_LETTER,
        .sender = delivery_sender(delivery),
        .address = delivery->address,
        .target = destination && !remote && !named ? destination->mailbox : NULL,
        .nexthop = remote ? &destination->nexthop : NULL,
        .hosts = remote ? &destination->cached.hosts : NULL,
        .fresh = delivery->fresh && !delivery->tried && delivery->failed == HINT_NONE,
        .forced = delivery->forced ||
                  (delivery->is_spared && destination && message->size < destination->spared_below),
        .tried = delivery->tried,
        .failed = delivery->failed,
        .failed_again = delivery->failed_again,
    };
}

void delivery_decide(const struct queue *queue, const struct delivery *delivery,
                     struct decision *decision)
{
    struct retry_context retry = message_retry_context(queue, delivery->message);
    struct candidate candidate = delivery_candidate(delivery);

    decision_make(&retry, &candidate, decision);
}

struct delivery *message_add_delivery(struct message *message, const struct envelope *envelope,
                                      size_t index)
{
    const struct recipient *recipient = &envelope->recipients.items[index];
    const char *address = envelope_address(envelope, index);
    size_t size = strlen(address) + 1;
    size_t owner_size = recipient->sender ? strlen(recipient->sender) + 1 : 0;
    struct delivery *delivery = mem_alloc(sizeof *delivery + size + owner_size);

    list_init(&delivery->link);
    delivery->sibling = message->deliveries;
    message->deliveries = delivery;
    message->pending++;
    delivery->message = message;
    delivery->index = (uint32_t)index;
    delivery->kind = recipient->kind;
    delivery->is_idle = true;
    memcpy(delivery->address, address, size);
    if ((delivery->has_owner = recipient->sender != NULL))
        memcpy(delivery->address + size, recipient->sender, owner_size);
    return delivery;
}

static void enter(struct queue *queue, struct message *message)
{
    message->census_mark = queue->census.mark;
    index_add(&queue->messages, &message->entry);
}

struct message *message_new(struct queue *queue, const struct spool_file *file)
{
    const struct envelope *envelope = &file->envelope;
    size_t size = strlen(envelope->sender) + 1;
    struct message *message = mem_alloc(sizeof *message + size);

    message->entry =
        (struct entry){.id = file->id, .wake = TIME_NEVER, .arrived = (uint32_t)envelope->arrived};
    message->id = file->id;
    message->arrived = envelope->arrived + file->spared_age;
    message->size = file->facts.size;
    message->uid = gauge_user_of(envelope);
    message->file_size =
        file->journal_end.offset < UINT32_MAX ? (uint32_t)file->journal_end.offset : UINT32_MAX;
    message->origin = envelope->origin;
    message->mail_class = file->facts.mail_class;
    message->warnable = decision_is_warnable(envelope->sender, file->facts.traits);
    message->is_bulk = backlog_is_bulk(&file->facts);
    message->parked = envelope->start == START_QUEUE_RUN;
    memcpy(message->sender, envelope->sender, size);
    enter(queue, message);
    gauge_count(queue->gauge, message->uid, message->file_size, 1);
    return message;
}

static void discard(struct queue *queue, struct message *message)
{
    while (message->deliveries) {
        struct delivery *delivery = message->deliveries;

        message->deliveries = delivery->sibling;
        if (delivery->lane)
            lane_leave(&queue->lanes, delivery);
        count(queue, delivery, -1);
        list_remove(&delivery->link);
        delivery_assign(delivery, NULL);
        free(delivery);
    }
    agenda_remove(&queue->agenda, &message->entry);
    index_remove(&queue->messages, &message->entry);
    free(message);
}

void message_free(struct queue *queue, struct message *message)
{
    gauge_count(queue->gauge, message->uid, message->file_size, -1);
    discard(queue, message);
}

void message_make_dormant(struct queue *queue, struct message *message)
{
    /* A runner that is no daemon ends before the memory would be of use. */
    if (!queue->context->daemon || !dormant_can_hold(message))
        return;
    census_count(&queue->census, message);
    dormant_pack(&queue->dormants, &queue->agenda, message);
    discard(queue, message);
}

struct message *message_revive(struct queue *queue, struct entry *entry)
{
    if (!entry->is_dormant)
        return MESSAGE_OF(entry);
    struct message *message = dormant_unpack(&queue->dormants, &queue->agenda, entry);

    enter(queue, message);
    return message;
}

struct message *queue_find(struct queue *queue, struct queue_id id)
{
    struct entry *entry = index_find(&queue->messages, id);

    if (entry)
        return MESSAGE_OF(entry);
    if (!(entry = index_find(&queue->dormants.index, id)))
        return NULL;
    struct message *message = message_revive(queue, entry);
    message_touch(queue, message);
    return message;
}

/* A try that waits for a pace between two hosts might never end, if each wake began it anew. */
static void wake_delivery(struct queue *queue, struct delivery *delivery)
{
    struct message *message = delivery->message;
    time_t returns_at = 0;

    if (delivery->lane && delivery->tried && delivery->course == delivery->destination->course) {
        struct retry_context retry = message_retry_context(queue, message);
        struct candidate candidate = delivery_candidate(delivery);

        returns_at = decision_returns_at(&retry, &candidate);
    }
    if (returns_at > queue->context->now)
        message_wake_at(queue, message, returns_at);
    else
        delivery_enqueue(queue, delivery);
}

void message_wake(struct queue *queue, struct message *message)
{
    agenda_remove(&queue->agenda, &message->entry);
    if (!queue->context->daemon && !message->in_run)
        return;
    message->report_delayed = false;
    if (message->grace == GRACE_RUNNING)
        message->grace = GRACE_OVER;
    each_delivery (delivery, message)
        if (delivery->state == DELIVERY_WAITING && message_may_go(message))
            wake_delivery(queue, delivery);
    message_touch(queue, message);
}

void message_wake_at(struct queue *queue, struct message *message, time_t when)
{
    agenda_advance(&queue->agenda, &message->entry, when);
}

void message_touch(struct queue *queue, struct message *message)
{
    if (!message->touched)
        message_line_add(&queue->touched, message);
    message->touched = true;
}

void message_stay_in_run(struct queue *queue, struct message *message)
{
    queue->run_count += !message->in_run;
    message->in_run = true;
}

void message_join_run(struct queue *queue, struct message *message)
{
    message_stay_in_run(queue, message);
    message->parked = false;
    message_wake_at(queue, message, 0);
}

void message_leave_run(struct queue *queue, struct message *message)
{
    queue->run_count -= message->in_run;
    queue->option_count -= message->has_options;
    message->in_run = message->has_options = message->watched = false;
}

struct retry_context message_retry_context(const struct queue *queue, const struct message *message)
{
    const struct context *context = queue->context;

    return (struct retry_context){
        .config = message->has_options ? queue->run_config : context->config,
        .rules = context->rules,
        .hints = context->hints,
        .forced_at = context->forced_at,
        .now = context->now,
        .in_run = message->in_run,
    };
}

void message_log(const struct queue *queue, const struct message *message, const char *format, ...)
{
    struct backend *backend = queue->context->backend;
    struct buffer line = {0};
    va_list arguments;

    buffer_format(&line, "%s: ", queue_id_text(message->id).text);
    va_start(arguments, format);
    buffer_vformat(&line, format, arguments);
    va_end(arguments);
    backend->log(backend, SEVERITY_INFO, message->in_run ? &message->id : NULL, line.data);
    buffer_free(&line);
}

void queue_wake_all(struct queue *queue)
{
    index_each (entry, &queue->messages)
        agenda_advance(&queue->agenda, entry, 0);
    index_each (entry, &queue->dormants.index)
        agenda_advance(&queue->agenda, entry, 0);
}

void queue_wake_destination(struct queue *queue, struct destination *destination)
{
    list_each (link, &destination->waiting) {
        list_remove(link);
        message_wake_at(queue, DELIVERY_OF(link)->message, 0);
    }
    dormant_wake_at(&queue->agenda, destination, NULL, 0);
}

void queue_wake_waiting(struct queue *queue, const struct destination *destination,
                        const char *address, time_t when)
{
    list_each (link, &destination->waiting)
        if (!address || text_equal(DELIVERY_OF(link)->address, address))
            message_wake_at(queue, DELIVERY_OF(link)->message, when);
    dormant_wake_at(&queue->agenda, destination, address, when);
}

/* Returns how often the destination uses the site. */
static size_t wake_user(struct queue *queue, const struct site *site,
                        struct destination *destination)
{
    size_t uses = 0;

    for (size_t i = 0; i < destination->site_count; i++)
        uses += destination->sites[i] == site;
    if (uses > 0)
        queue_wake_destination(queue, destination);
    return uses;
}

void queue_wake_site(struct queue *queue, const struct site *site, struct destination *likely)
{
    if (wake_user(queue, site, likely) == site->users)
        return;
    table_each (entry, &queue->destinations.by_key)
        wake_user(queue, site, CONTAINER_OF(entry, struct destination, entry));
}

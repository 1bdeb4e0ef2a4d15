#include "scheduler/lane.h"

#include <stdlib.h>
#include <string.h>

/* One that has no mail left is freed when its turn comes. */
struct sender {
    struct table_entry entry;
    struct list link; /* in `round` */
    struct list deliveries;
    char key[];
};

struct lane *lane_for(struct lanes *all, struct pace *const *paces, size_t count,
                      enum mail_class mail_class)
{
    struct buffer key = {0};

    buffer_add_text(&key, config_class_name(mail_class));
    for (size_t i = 0; i < count; i++)
        buffer_format(&key, " %s", paces[i]->name);
    struct table_entry *entry = table_find(&all->by_key, key.data);
    struct lane *lane = entry ? CONTAINER_OF(entry, struct lane, entry) : NULL;
    if (!lane) {
        lane = mem_alloc(sizeof *lane + key.length + 1);
        table_add(&all->by_key, &lane->entry, memcpy(lane->key, key.data, key.length));
        list_init(&lane->link);
        list_init(&lane->round);
        timer_init(&lane->slow_turn, TIMER_SLOW_TURN);
        lane->mail_class = mail_class;
        for (; lane->pace_count < count; lane->pace_count++)
            (lane->paces[lane->pace_count] = paces[lane->pace_count])->users++;
    }
    buffer_free(&key);
    return lane;
}

size_t lane_recipients_max(const struct lane *lane)
{
    size_t most = JOB_RECIPIENTS_MAX;

    for (size_t i = 0; lane && i < lane->pace_count; i++)
        if (lane->paces[i]->limits.recipients && lane->paces[i]->limits.recipients < most)
            most = lane->paces[i]->limits.recipients;
    return most;
}

/* A sender's retries count as another sender, so that they hold up no new mail. */
static struct sender *sender_for(struct lane *lane, const struct delivery *delivery)
{
    struct buffer key = {0};

    buffer_add_char(&key, delivery->is_untried ? '1' : '0');
    backlog_add_sender(&key, delivery_sender(delivery));
    struct table_entry *entry = table_find(&lane->senders, key.data);
    struct sender *sender = entry ? CONTAINER_OF(entry, struct sender, entry) : NULL;

    if (!sender) {
        size_t size = key.length + 1;

        sender = mem_alloc(sizeof *sender + size);
        table_add(&lane->senders, &sender->entry, memcpy(sender->key, key.data, size));
        list_init(&sender->deliveries);
        list_append(&lane->round, &sender->link);
    }
    buffer_free(&key);
    return sender;
}

static void free_sender(struct lane *lane, struct sender *sender)
{
    list_remove(&sender->link);
    table_remove(&lane->senders, &sender->entry);
    free(sender);
}

static void count_waiting(struct lanes *all, struct lane *lane, int step)
{
    lane->waiting += step;
    for (size_t i = 0; i < lane->pace_count; i++) {
        lane->paces[i]->usage.waiting += step;
        pace_touch(&all->paces, lane->paces[i]);
    }
}

/* A change that `is_news` may be one of many, and may decide who can take a pace's last tenth. */
static void count_backlog(struct lanes *all, struct delivery *delivery, bool is_counted,
                          bool is_news)
{
    const struct lane *lane = delivery->lane;
    struct backlogs *backlogs = &all->paces.backlogs;

    for (size_t i = 0; delivery->is_counted != is_counted && i < lane->pace_count; i++) {
        struct pace *pace = lane->paces[i];
        struct backlog *backlog =
            backlog_count(backlogs, pace->name, delivery_sender(delivery), is_counted ? 1 : -1);

        if (usage_need_max(&pace->limits) == 1)
            continue;
        backlog_touch(backlogs, backlog);
        if (is_news)
            pace_note_change(&all->paces, pace, backlog);
    }
    delivery->is_counted = is_counted;
}

/* The recipients of one transaction come one after the other. */
static bool starts_transaction(struct lane *lane, const struct delivery *delivery)
{
    const struct delivery *latest = lane->latest;
    bool starts = !latest || latest->message != delivery->message ||
                  latest->destination != delivery->destination ||
                  lane->latest_count >= lane_recipients_max(lane);

    lane->latest = delivery;
    lane->latest_count = starts ? 1 : lane->latest_count + 1;
    return starts;
}

static void schedule(struct lanes *all, struct lane *lane)
{
    list_remove(&lane->link);
    if (!lane->turn)
        list_append(&all->runnable, &lane->link);
}

/* Mail that is judged again leaves its place, so it must be able to get back to the front. */
static bool goes_first(const struct delivery *delivery, const struct sender *sender)
{
    if (list_empty(&sender->deliveries) || delivery->slow_downs > 0)
        return false;
    const struct message *first =
        CONTAINER_OF(sender->deliveries.next, struct delivery, link)->message;
    const struct message *last =
        CONTAINER_OF(sender->deliveries.previous, struct delivery, link)->message;

    return delivery->message != last &&
           (delivery->message == first || delivery->message->arrived < first->arrived);
}

void lane_add(struct lanes *all, struct lane *lane, struct delivery *delivery, bool was_next)
{
    struct sender *own = sender_for(lane, delivery);

    if (was_next || goes_first(delivery, own))
        list_prepend(&own->deliveries, &delivery->link);
    else
        list_append(&own->deliveries, &delivery->link);
    delivery->lane = lane;
    lane->users++;
    count_waiting(all, lane, 1);
    if (lane->mail_class != CLASS_URGENT && lane->mail_class != CLASS_NON_URGENT)
        count_backlog(all, delivery, starts_transaction(lane, delivery), !was_next);
    if (was_next) {
        list_remove(&own->link);
        list_prepend(&lane->round, &own->link);
        list_remove(&lane->link);
    }
    if (!lane->turn && list_empty(&lane->link))
        (was_next ? list_prepend : list_append)(&all->runnable, &lane->link);
}

struct delivery *lane_next(struct lane *lane)
{
    for (;;) {
        struct sender *sender = CONTAINER_OF(lane->round.next, struct sender, link);

        if (!list_empty(&sender->deliveries))
            return CONTAINER_OF(sender->deliveries.next, struct delivery, link);
        free_sender(lane, sender);
    }
}

void lane_pass(struct lane *lane)
{
    struct list *first = lane->round.next;

    list_remove(first);
    list_append(&lane->round, first);
}

void lane_release(struct lanes *all, struct delivery *delivery)
{
    count_backlog(all, delivery, false, false);
}

struct delivery *lane_sibling(const struct delivery *delivery)
{
    if (delivery->link.next == &sender_for(delivery->lane, delivery)->deliveries)
        return NULL;
    struct delivery *next = CONTAINER_OF(delivery->link.next, struct delivery, link);

    return next->message == delivery->message ? next : NULL;
}

void lane_wake_messages(const struct lane *lane, const struct destination *destination,
                        struct agenda *agenda)
{
    list_each (sender, &lane->round)
        list_each (link, &CONTAINER_OF(sender, struct sender, link)->deliveries)
            if (!destination ||
                CONTAINER_OF(link, struct delivery, link)->destination == destination)
                agenda_advance(agenda, &CONTAINER_OF(link, struct delivery, link)->message->entry,
                               0);
}

static void count_turns(const struct lane *lane, int step)
{
    for (size_t i = 0; i < lane->pace_count; i++)
        lane->paces[i]->turns += step;
}

void lane_start_turn(struct lanes *all, struct lane *lane, struct delivery *delivery)
{
    delivery->lane = lane;
    lane->users++;
    lane->turn = delivery;
    count_turns(lane, 1);
    list_remove(&lane->link);
    timer_set(all->paces.context, &lane->slow_turn, LANE_TURN_MILLISECONDS);
}

void lane_end_turn(struct lanes *all, struct lane *lane)
{
    lane->turn = NULL;
    timer_cancel(&lane->slow_turn);
    schedule(all, lane);
}

void lane_leave(struct lanes *all, struct delivery *delivery)
{
    struct lane *lane = delivery->lane;

    count_backlog(all, delivery, false, true);
    delivery->lane = NULL;
    lane->latest = NULL;
    lane->users--;
    if (delivery->state != DELIVERY_WAITING)
        count_turns(lane, -1);
    if (lane->turn == delivery) {
        lane_end_turn(all, lane);
    } else if (delivery->state == DELIVERY_WAITING) {
        count_waiting(all, lane, -1);
        if (lane->waiting == 0)
            schedule(all, lane);
    }
}

void lanes_wake(struct lanes *all, struct pace *pace)
{
    timer_cancel(&pace->opening);
    list_splice(all->runnable.next, &pace->waiters);
}

static void free_lane(struct lanes *all, struct lane *lane)
{
    list_each (link, &lane->round)
        free_sender(lane, CONTAINER_OF(link, struct sender, link));
    table_free(&lane->senders);
    for (size_t i = 0; i < lane->pace_count; i++)
        lane->paces[i]->users--;
    list_remove(&lane->link);
    timer_cancel(&lane->slow_turn);
    table_remove(&all->by_key, &lane->entry);
    free(lane);
}

void lanes_tidy(struct lanes *all)
{
    table_each (entry, &all->by_key) {
        struct lane *lane = CONTAINER_OF(entry, struct lane, entry);

        if (lane->users == 0 && !lane->holds_run)
            free_lane(all, lane);
    }
    paces_tidy(&all->paces);
}

void lanes_init(struct lanes *all, struct context *context)
{
    *all = (struct lanes){0};
    list_init(&all->runnable);
    paces_init(&all->paces, context);
}

void lanes_free(struct lanes *all)
{
    table_each (entry, &all->by_key)
        free_lane(all, CONTAINER_OF(entry, struct lane, entry));
    table_free(&all->by_key);
    paces_free(&all->paces);
}

#include "scheduler/pacing.h"

#include <stdlib.h>
#include <string.h>

#include "base/checksum.h"
#include "mail/address.h"
#include "retry/slow_down.h"
#include "scheduler/quota.h"

enum {
    /* Without a daemon, a queue run waits this long, and leaves later mail to the next run. */
    RUN_WAIT_MAX_MILLISECONDS = MINUTE * 1000,
    LONG_WAIT_MILLISECONDS = MINUTE * 1000,
    WAIT_REMEMBERED = 30 * DAY,
    SLOW_DOWNS_MAX = 4, /* in one try; after those, the host seems to mean this very message */
};

static const char *host_pace_name(const struct site *site)
{
    return text_after(site->key, "host:");
}

static bool is_slowed(const struct queue *queue, const struct usage *usage)
{
    return queue->context->steady_ms - usage->slowed_ms < USAGE_SLOWED_MILLISECONDS;
}

static bool covers(const struct usage *usage, const struct delivery *delivery)
{
    return usage_covers(usage, delivery_sender(delivery), delivery->address);
}

struct lane *pacing_lane(struct queue *queue, const struct delivery *delivery, size_t host)
{
    const struct config *config = queue->context->config;
    const struct destination *destination = delivery->destination;
    struct paces *all = &queue->lanes.paces;
    struct pace *paces[LANE_PACES_MAX];

    if (config->pace.count == 0 && all->by_name.count == 0)
        return NULL;
    struct strings names =
        config_paces(config, address_domain(delivery->address), &destination->nexthop,
                     destination->cached.hosts.items[host].name);
    size_t count = names.count;

    for (size_t i = 0; i < count; i++)
        paces[i] = pace_for(all, names.items[i]);
    strings_free(&names);
    paces[count] = pace_find(all, host_pace_name(destination->sites[host]));
    if (paces[count] && is_slowed(queue, &paces[count]->usage) &&
        covers(&paces[count]->usage, delivery))
        count++;
    if (count == 0)
        return NULL;
    return lane_for(&queue->lanes, paces, count,
                    delivery->message->is_bulk ? CLASS_NON_URGENT : delivery->message->mail_class);
}

/* With a `delivery` of NULL, the least that any mail in the lane asks. */
static struct pace_demand demand_of(const struct queue *queue, const struct lane *lane, size_t pace,
                                    const struct delivery *delivery)
{
    if (lane->mail_class == CLASS_NON_URGENT)
        return (struct pace_demand){usage_need_max(&lane->paces[pace]->limits)};
    if (lane->mail_class == CLASS_URGENT || !delivery)
        return (struct pace_demand){1};
    return pace_demand(&queue->lanes.paces, lane->paces[pace], delivery_sender(delivery),
                       delivery->state == DELIVERY_WAITING);
}

/* A pace that is known to have no room for the delivery, or NULL. */
static struct pace *find_used_up(struct queue *queue, const struct lane *lane,
                                 const struct delivery *delivery, int64_t *wait_ms)
{
    struct paces *all = &queue->lanes.paces;

    for (size_t i = 0; i < lane->pace_count; i++) {
        struct pace_demand demand = demand_of(queue, lane, i, delivery);

        if ((*wait_ms = pace_wait(all, lane->paces[i], demand)) ||
            (*wait_ms = pace_lease_wait(all, lane->paces[i], demand, false)) > 0)
            return lane->paces[i];
    }
    return NULL;
}

static int by_name(const void *left, const void *right)
{
    return strcmp((*(struct pace *const *)left)->name, (*(struct pace *const *)right)->name);
}

/* All servers claim connections in one order, or two could each keep what the other waits for. */
static struct pace *find_unconnected(struct queue *queue, const struct lane *lane, bool ask,
                                     int64_t *wait_ms)
{
    struct pace *paces[LANE_PACES_MAX];

    memcpy(paces, lane->paces, sizeof paces);
    qsort(paces, lane->pace_count, sizeof(struct pace *), by_name);
    for (size_t i = 0; i < lane->pace_count; i++)
        if ((*wait_ms = quota_wait(queue, paces[i], ask)))
            return paces[i];
    return NULL;
}

/* A pace that is in the way, or NULL. A lease is asked for last, as it lapses if it is not used. */
static struct pace *find_closed(struct queue *queue, const struct lane *lane,
                                const struct delivery *delivery, bool ask, int64_t *wait_ms)
{
    struct pace *closed = find_used_up(queue, lane, delivery, wait_ms);

    if (closed || (closed = find_unconnected(queue, lane, ask, wait_ms)))
        return closed;
    for (size_t i = 0; i < lane->pace_count; i++)
        if ((*wait_ms = pace_lease_wait(&queue->lanes.paces, lane->paces[i],
                                        demand_of(queue, lane, i, delivery), ask)))
            return lane->paces[i];
    return NULL;
}

/*
 * Passes over the senders that must leave a pace's last tenth to others. Returns NULL if
 * lane_next() may go then, or else the pace to wait for.
 */
static struct pace *find_turn(struct queue *queue, struct lane *lane, bool ask, int64_t *wait_ms)
{
    const struct delivery *first = lane_next(lane);
    struct pace *soonest = find_used_up(queue, lane, NULL, wait_ms);

    if (soonest)
        return soonest;
    do {
        int64_t own_ms = 0;
        struct pace *used_up = find_used_up(queue, lane, lane_next(lane), &own_ms);

        if (!used_up)
            return find_closed(queue, lane, lane_next(lane), ask, wait_ms);
        if (!soonest || own_ms < *wait_ms) {
            soonest = used_up;
            *wait_ms = own_ms;
        }
        lane_pass(lane);
    } while (lane_next(lane) != first);
    return soonest;
}

bool pacing_is_open(struct queue *queue, const struct lane *lane, const struct delivery *delivery)
{
    return !lane || !find_closed(queue, lane, delivery, false, &(int64_t){0});
}

int64_t pacing_wait(struct queue *queue, const struct lane *lane, const struct delivery *delivery)
{
    struct paces *all = &queue->lanes.paces;
    int64_t longest = 0;

    for (size_t i = 0; lane && i < lane->pace_count; i++) {
        struct pace_demand demand = demand_of(queue, lane, i, delivery);

        longest = time_max(longest, llabs(pace_wait(all, lane->paces[i], demand)));
        longest = time_max(longest, pace_lease_wait(all, lane->paces[i], demand, false));
        longest = time_max(longest, llabs(quota_wait(queue, lane->paces[i], false)));
    }
    return longest;
}

bool pacing_has_room(const struct queue *queue, const struct lane *lane)
{
    for (size_t i = 0; i < lane->pace_count; i++)
        if (pace_wait(&queue->lanes.paces, lane->paces[i], demand_of(queue, lane, i, NULL)))
            return false;
    return true;
}

int64_t pacing_least_wait(const struct queue *queue, const struct lane *lane)
{
    int64_t longest = 0;

    for (size_t i = 0; i < lane->pace_count; i++)
        longest = time_max(longest, llabs(pace_wait(&queue->lanes.paces, lane->paces[i],
                                                    (struct pace_demand){1})));
    return longest;
}

bool pacing_shares_connections(const struct lane *lane)
{
    for (size_t i = 0; i < lane->pace_count; i++)
        if (lane->paces[i]->quota.state != QUOTA_UNUSED)
            return true;
    return false;
}

static void hold_run(struct queue *queue, struct lane *lane, bool hold)
{
    hold &= !queue->context->daemon;
    queue->run_count += (size_t)hold - lane->holds_run;
    lane->holds_run = hold;
}

void pacing_keep(struct queue *queue, struct lane *lane, struct delivery *delivery, time_t until)
{
    int64_t wait_ms = 0;
    const struct pace *closed = find_closed(queue, lane, delivery, false, &wait_ms);
    bool was_next = delivery->lane != NULL;

    if (closed && wait_ms != PACE_UNTIL_EVENT && !delivery->wait_is_logged) {
        message_log(queue, delivery->message, "paced to=<%s>: it waits for the pace of %s",
                    delivery->address, closed->name);
        delivery->wait_is_logged = true;
    }
    if (closed)
        destination_store_hosts(&queue->destinations, delivery->destination);
    delivery_set_state(queue, delivery, DELIVERY_WAITING);
    for (size_t i = 0; delivery->destination->site_count > 1 && !lane->has_choice &&
                       i < delivery->destination->site_count;
         i++)
        lane->has_choice = pacing_lane(queue, delivery, i) != lane;
    delivery->destination->was_paced = true;
    delivery->course = delivery->destination->course;
    if (!queue->context->daemon && !lane->holds_run) {
        hold_run(queue, lane, true);
        list_remove(&lane->link); /* so that it is looked at, and lets the run go if it must */
    }
    lane_add(&queue->lanes, lane, delivery, was_next);
    message_wake_at(queue, delivery->message, until);
}

/* The recipients that can share its transaction come with it. Their tries go on where they were. */
static void give_turn(struct queue *queue, struct lane *lane)
{
    struct delivery *first = lane_next(lane);
    struct destination *destination = first->destination;
    struct delivery *delivery = first;

    lane_pass(lane);
    for (size_t room = lane_recipients_max(lane);
         room > 0 && delivery && delivery->destination == destination; room--) {
        struct delivery *next = lane_sibling(delivery);

        lane_release(&queue->lanes, delivery);
        if (delivery->course != destination->course)
            delivery_forget_hosts(delivery);
        delivery_set_state(queue, delivery, DELIVERY_READY);
        list_append(&destination->ready, &delivery->link);
        delivery = next;
    }
    if (!queue->context->daemon)
        message_stay_in_run(queue, first->message);
    lane_start_turn(&queue->lanes, lane, first);
    if (list_empty(&destination->link))
        destination_schedule(&queue->destinations, destination);
}

/* A pace has closed for long, so mail that has a choice of hosts chooses again, once. */
static void offer_other_hosts(struct queue *queue, struct lane *lane, const struct pace *closed)
{
    if (!lane->has_choice || lane->chosen_at == closed->begun + 1)
        return;
    lane->chosen_at = closed->begun + 1;
    lane_wake_messages(lane, NULL, &queue->agenda);
}

bool pacing_step(struct queue *queue)
{
    struct context *context = queue->context;
    int64_t wait_ms = 0;

    if (list_empty(&queue->lanes.runnable))
        return false;
    struct lane *lane = CONTAINER_OF(queue->lanes.runnable.next, struct lane, link);
    struct pace *closed = lane->waiting > 0 ? find_turn(queue, lane, true, &wait_ms) : NULL;

    list_remove(&lane->link);
    hold_run(queue, lane, lane->waiting > 0 && wait_ms <= RUN_WAIT_MAX_MILLISECONDS);
    if (closed) {
        list_append(&closed->waiters, &lane->link);
        if (wait_ms > LONG_WAIT_MILLISECONDS)
            offer_other_hosts(queue, lane, closed);
        if (wait_ms != PACE_UNTIL_EVENT &&
            (!timer_is_set(&closed->opening) || closed->opening.due > context->steady_ms + wait_ms))
            timer_set(context, &closed->opening, wait_ms);
    } else if (lane->waiting > 0) {
        give_turn(queue, lane);
    }
    return true;
}

void pacing_pass_turn(struct queue *queue, struct lane *lane)
{
    if (lane->waiting == 0 || queue->context->stopping ||
        find_turn(queue, lane, false, &(int64_t){0})) {
        lane_end_turn(&queue->lanes, lane);
    } else if (lane_next(lane)->destination != lane->turn->destination) {
        give_turn(queue, lane);
    } else {
        lane_pass(lane);
        timer_set(queue->context, &lane->slow_turn, LANE_TURN_MILLISECONDS);
    }
}

void pacing_configure(struct queue *queue)
{
    paces_configure(&queue->lanes.paces);
    table_each (entry, &queue->lanes.paces.by_name)
        lanes_wake(&queue->lanes, CONTAINER_OF(entry, struct pace, entry));
}

void pacing_begin(struct queue *queue, struct lane *lane, struct job *job)
{
    lane->users++;
    for (size_t i = 0; i < lane->pace_count; i++) {
        struct pace *pace = lane->paces[i];
        const struct pace_limits *limits = &pace->limits;

        pace_begin(&queue->lanes.paces, pace);
        if (limits->messages && (!job->messages_max || limits->messages < job->messages_max))
            job->messages_max = limits->messages;
        /* The last pace is that of the host, which most connections share. */
        if (limits->connections) {
            job->pace = checksum_of(pace->name, strlen(pace->name), 0) | 1;
            job->idle_max = quota_begin(queue, pace);
        }
    }
    for (size_t i = 0; i < lane->pace_count; i++)
        lane->paces[i]->quota.trim.pace = job->pace;
}

void pacing_end(struct queue *queue, struct lane *lane, int64_t began_ms, bool has_offered)
{
    lane->users--;
    for (size_t i = 0; i < lane->pace_count; i++) {
        pace_end(&queue->lanes.paces, lane->paces[i], began_ms, has_offered);
        quota_end(queue, lane->paces[i]);
        lanes_wake(&queue->lanes, lane->paces[i]);
    }
}

void pacing_taken(struct queue *queue, struct site *site, const struct delivery *delivery,
                  int64_t began_ms)
{
    struct paces *all = &queue->lanes.paces;
    struct pace *pace = all->by_name.count > 0 ? pace_find(all, host_pace_name(site)) : NULL;

    accepted_add(&site->accepted, queue->context->steady_ms);
    if (pace && covers(&pace->usage, delivery)) {
        slowdown_taken(&pace->slowdown, &pace->usage, began_ms, queue->context->steady_ms);
        pace_touch(all, pace);
    }
}

bool pacing_is_refusal(const struct queue *queue, const struct site *site,
                       const struct delivery *delivery, const struct result *result)
{
    return result->outcome.kind == OUTCOME_DEFERRED && result->blame != BLAME_NONE &&
           delivery->slow_downs < SLOW_DOWNS_MAX && usage_is_of_host(host_pace_name(site)) &&
           accepted_lately(&site->accepted, queue->context->steady_ms) &&
           slow_down_in(result->outcome.reply) != SLOW_DOWN_NO;
}

bool pacing_cover(struct queue *queue, const struct site *site, const struct delivery *delivery,
                  const struct result *result)
{
    struct pace *pace = pace_for(&queue->lanes.paces, host_pace_name(site));
    bool knew_recipient =
        result->error.cause == CAUSE_RCPT_4XX || result->error.cause == CAUSE_DATA_4XX;

    if (!is_slowed(queue, &pace->usage)) {
        pace->usage.senders.count = pace->usage.recipients.count = 0;
        pace->slowdown = (struct slowdown){.cut_ms = queue->context->steady_ms};
    }
    bool was_covered = covers(&pace->usage, delivery);

    usage_cover(&pace->usage, delivery_sender(delivery), knew_recipient ? delivery->address : NULL);
    return was_covered;
}

void pacing_refused(struct queue *queue, const struct site *site, const struct delivery *delivery,
                    int64_t began_ms, bool was_covered)
{
    struct pace *pace = pace_for(&queue->lanes.paces, host_pace_name(site));
    bool had_rate = pace->usage.rate > 0;

    slowdown_refused(&pace->slowdown, &pace->usage, &site->accepted,
                     (struct refusal_event){delivery->message->id, delivery->slow_downs > 0,
                                            began_ms, queue->context->steady_ms, !was_covered});
    pace_touch(&queue->lanes.paces, pace);
    if (!had_rate && pace->usage.rate > 0)
        context_log(queue->context, SEVERITY_INFO,
                    "%s has asked us to slow down, and gets %.1f messages a second at first",
                    pace->name, pace->usage.rate);
}

/* With 0, the note goes. */
static void store_wait(struct queue *queue, const struct candidate *candidate, time_t end)
{
    const struct context *context = queue->context;
    struct buffer key = {0};

    decision_hint_key(context->config, candidate, HINT_PACED, NULL, &key);
    if (end)
        hints_set_time(context->hints, key.data, end, context->now + WAIT_REMEMBERED);
    else
        hints_forget(context->hints, key.data);
    buffer_free(&key);
}

void pacing_note_wait(struct queue *queue, const struct delivery *delivery, size_t host,
                      const struct lane *lane)
{
    struct retry_context retry = message_retry_context(queue, delivery->message);
    struct candidate candidate = delivery_candidate(delivery);

    if ((delivery->fresh || (delivery->is_untried && !pacing_is_open(queue, lane, delivery))) &&
        decision_is_late_start(&retry, &candidate, &candidate.hosts->items[host], retry.now) &&
        decision_find_time(&retry, &candidate, HINT_PACED, NULL) != TIME_NEVER)
        store_wait(queue, &candidate, TIME_NEVER);
}

void pacing_end_wait(struct queue *queue, const struct delivery *delivery, bool is_final)
{
    struct retry_context retry = message_retry_context(queue, delivery->message);
    struct candidate candidate = delivery_candidate(delivery);

    if (!candidate.nexthop || candidate.arrived == retry.now)
        return;
    if (is_final || decision_find_time(&retry, &candidate, HINT_PACED, NULL) == TIME_NEVER)
        store_wait(queue, &candidate, is_final ? 0 : retry.now);
}

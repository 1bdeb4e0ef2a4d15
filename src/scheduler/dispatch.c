#include "scheduler/dispatch.h"

#include "ipc/local.h"
#include "ipc/terms.h"
#include "scheduler/attempt.h"
#include "scheduler/defer.h"
#include "scheduler/finish.h"
#include "scheduler/fleet.h"
#include "scheduler/hold.h"
#include "scheduler/lookup.h"
#include "scheduler/pacing.h"
#include "scheduler/record.h"
#include "scheduler/throttle.h"
#include "scheduler/versions.h"

enum {
    TURN_STEPS = 256,            /* after so many, the other destinations get their turn */
    PAUSED_RECHECK = 5 * MINUTE, /* another host may have come due meanwhile */
    PACED_RECHECK = HOUR,        /* the hosts may have changed */
    OVERDUE_A_SECOND = 100,      /* so many look again for room in a pace */
    OVERDUE_WAIT = MINUTE,
    BATCH_SIZE_MAX = 4 << 20, /* bytes; a mail reader waits for no more than these */
    BATCHED_MAX = 384, /* each takes a descriptor of the supervisor, which may have only 1,024 */
};

/* Narrows a set of hosts to the `preferred` among them, if there are any. */
static uint32_t prefer(uint32_t hosts, uint32_t preferred)
{
    return hosts & preferred ? hosts & preferred : hosts;
}

/* Narrows a set of hosts to those whose paces have room soonest. */
static uint32_t prefer_open_paces(struct queue *queue, const struct delivery *delivery,
                                  uint32_t hosts)
{
    int64_t least = INT64_MAX;
    uint32_t soonest = 0;

    for (size_t i = 0; hosts & (hosts - 1) && i < delivery->destination->site_count; i++) {
        if (!(hosts >> i & 1))
            continue;
        int64_t wait_ms = pacing_wait(queue, pacing_lane(queue, delivery, i), delivery);

        if (wait_ms <= least)
            soonest = (wait_ms == least ? soonest : 0) | UINT32_C(1) << i;
        least = time_min(least, wait_ms);
    }
    return prefer(hosts, soonest);
}

/* Leaves out the paced hosts that yield, unless one that is as good as the rest has room sooner. */
static uint32_t resume_try(struct queue *queue, const struct delivery *delivery,
                           const struct decision *decision)
{
    uint32_t rest = decision->verdict.paths;
    uint32_t best = 0;

    for (size_t i = 0; i < decision->situation.path_count; i++)
        if (decision_yields(decision, i) && pacing_lane(queue, delivery, i))
            rest &= ~(UINT32_C(1) << i);
    if (rest == decision->verdict.paths)
        return rest;
    for (size_t i = 0; i < decision->situation.path_count; i++)
        if (decision->hints[i].host->rank <= decision->hints[__builtin_ctz(rest)].host->rank)
            best |= decision->verdict.paths & UINT32_C(1) << i;
    uint32_t soonest = prefer_open_paces(queue, delivery, best);

    return soonest & rest ? rest : soonest;
}

/* An IP version that is not refused; then one that is not paused; then the best rank; then one with
 * room; then a family that has not just failed; then chance. */
static size_t choose_host(struct queue *queue, const struct delivery *delivery, uint32_t allowed)
{
    const struct destination *destination = delivery->destination;
    const struct hosts *hosts = &destination->cached.hosts;
    uint32_t best_rank = UINT32_MAX;
    uint32_t best = 0;
    uint32_t paused = 0;
    uint32_t roomy = 0;
    uint32_t v4 = 0;

    for (size_t i = 0; i < hosts->count; i++)
        if (throttle_is_paused(destination->sites[i], delivery))
            paused |= UINT32_C(1) << i;
    allowed = prefer(prefer(allowed, ~versions_refused(queue, delivery)), ~paused);
    for (size_t i = 0; i < hosts->count; i++) {
        uint32_t bit = UINT32_C(1) << i;

        roomy |= slots_have_room(&destination->sites[i]->slots) ? bit : 0;
        v4 |= hosts->items[i].ip.family == AF_INET ? bit : 0;
        if (!(allowed & bit) || hosts->items[i].rank > best_rank)
            continue;
        best = hosts->items[i].rank == best_rank ? best | bit : bit;
        best_rank = hosts->items[i].rank;
    }
    best = prefer(prefer_open_paces(queue, delivery, best), roomy);
    best = fleet_prefer(queue, destination, best);
    int lead = __builtin_popcount(delivery->tried & v4) - __builtin_popcount(delivery->tried & ~v4);
    if (lead != 0)
        best = prefer(best, lead > 0 ? ~v4 : v4);
    uint64_t count = (uint64_t)__builtin_popcount(best);
    for (uint64_t skip = count > 1 ? context_random(queue->context) % count : 0; skip > 0; skip--)
        best &= best - 1;
    return (size_t)__builtin_ctz(best);
}

/* The recipients of one message stand in line together, and can share a transaction. */
static size_t gather(struct queue *queue, struct delivery *first, size_t host,
                     const struct lane *lane, struct delivery *batch[JOB_RECIPIENTS_MAX])
{
    const struct list *end = &first->destination->ready;
    size_t most = lane_recipients_max(lane);
    size_t count = 0;

    batch[count++] = first;
    /* One broken mailbox can end an LMTP session for those after it, so retries go one by one. */
    first->ends_batch |= first->destination->nexthop.protocol == PROTOCOL_LMTP && !first->fresh;
    for (struct list *link = first->link.next;
         link != end && count < most && !batch[count - 1]->ends_batch; link = link->next) {
        struct delivery *other = DELIVERY_OF(link);
        struct decision decision;

        if (other->message != first->message || other->bare_name != first->bare_name ||
            !text_equal(delivery_sender(other), delivery_sender(first)))
            break;
        delivery_decide(queue, other, &decision);
        if (decision.verdict.action == RETRY_TRY && decision.verdict.paths >> host & 1 &&
            pacing_lane(queue, other, host) == lane)
            batch[count++] = other;
    }
    batch[count - 1]->ends_batch = false;
    return count;
}

/* No delivery starts whose outcome could not be recorded, as each run would repeat it. */
static bool can_record(struct queue *queue, struct delivery *const *batch, size_t count)
{
    bool reserved = record_reserve(queue, batch[0]->message, count);

    for (size_t i = 0; i < count && !reserved; i++)
        finish_later(queue, batch[i], "its outcome could not be recorded in the spool");
    return reserved;
}

static void await_turn(struct queue *queue, struct delivery *delivery, size_t host,
                       struct decision *decision)
{
    struct destination *destination = delivery->destination;
    time_t now = queue->context->now;

    if (now >= decision->situation.returns_at) {
        decision->verdict.action = RETRY_RETURN;
        defer_untried(queue, delivery, decision);
        return;
    }
    /*
     * A wait ends the try, and the next would start afresh: two paused hosts would pass the mail to
     * and fro for ever. So a second opinion is not waited for, and a forced try is forced once.
     */
    if (delivery->failed == HINT_RECIPIENT) {
        delivery->tried |= UINT32_C(1) << host;
        return;
    }
    delivery->forced &= !delivery->tried;
    if (throttle_is_struggling(destination->sites[host]) && !delivery->wait_is_logged) {
        message_log(queue, delivery->message,
                    "deferred to=<%s>: %s is struggling, so its mail takes turns",
                    delivery->address, destination->cached.hosts.items[host].name);
        delivery->wait_is_logged = true;
    }
    destination_store_hosts(&queue->destinations, destination);
    throttle_keep(queue, destination->sites[host], delivery,
                  time_min(now + PAUSED_RECHECK, decision->situation.returns_at));
}

/*
 * Whether mail that has reached queue_return waits for a last try. It does if it was not our own
 * pace that has kept it, but other servers, a hold or the lack of a queue run.
 */
static bool is_owed_a_turn(const struct queue *queue, const struct lane *lane, time_t returns_at)
{
    int64_t wait_ms = pacing_least_wait(queue, lane);

    if (queue->context->now - returns_at > OVERDUE_WAIT)
        return wait_ms <= (int64_t)OVERDUE_WAIT * 1000;
    return wait_ms <= LANE_TURN_MILLISECONDS && pacing_shares_connections(lane);
}

/* Returns false if it may go: it has a turn, or this is its last moment before it is returned. */
static bool await_pace(struct queue *queue, struct delivery *delivery, size_t host,
                       struct lane *lane, struct decision *decision)
{
    const struct host *hosts = delivery->destination->cached.hosts.items;
    time_t now = queue->context->now;
    time_t returns_at = decision->situation.returns_at;
    time_t recheck = hosts[host].rank > hosts[0].rank ? PAUSED_RECHECK : PACED_RECHECK;

    /* No mail is returned for want of a lease, which is other servers' word. */
    if (now >= returns_at ? pacing_least_wait(queue, lane) == 0
                          : delivery->lane && pacing_is_open(queue, lane, delivery))
        return false;
    if (now >= returns_at && is_owed_a_turn(queue, lane, returns_at)) {
        pacing_keep(queue, lane, delivery, now + 1 + (time_t)lane->waiting / OVERDUE_A_SECOND);
    } else if (now >= returns_at) {
        decision->verdict.action = RETRY_RETURN;
        defer_untried(queue, delivery, decision);
    } else if (delivery->failed == HINT_RECIPIENT && !pacing_has_room(queue, lane)) {
        delivery->tried |= UINT32_C(1) << host; /* as in await_turn() */
    } else {
        pacing_keep(
            queue, lane, delivery,
            time_min(time_min(now + recheck, decision_next_host_due(decision, now)), returns_at));
    }
    return true;
}

/* A wrong password, or a bad certificate, is to be found by one connection and not by many. */
static bool awaits_proof(const struct queue *queue, const struct destination *destination,
                         size_t host)
{
    struct buffer demands = {0};
    bool awaits = !destination->meets_terms && destination->attempts > 0 &&
                  terms_add_demands(queue->context->config, &destination->nexthop,
                                    &destination->cached.hosts.items[host], &demands);

    buffer_free(&demands);
    return awaits;
}

static bool start_remote(struct queue *queue, struct delivery *delivery, struct decision *decision)
{
    struct destination *destination = delivery->destination;
    struct delivery *batch[JOB_RECIPIENTS_MAX];
    size_t host = choose_host(queue, delivery, resume_try(queue, delivery, decision));
    struct lane *lane = pacing_lane(queue, delivery, host);

    /* Mail waits for a closed pace first, or it would take turns that it cannot use. */
    if (throttle_is_paused(destination->sites[host], delivery) &&
        (queue->context->now >= decision->situation.returns_at ||
         pacing_wait(queue, lane, delivery) <= LANE_TURN_MILLISECONDS)) {
        await_turn(queue, delivery, host, decision);
        return true;
    }
    if (lane && !decision->hints[host].hint)
        pacing_note_wait(queue, delivery, host, lane);
    if (lane && await_pace(queue, delivery, host, lane, decision))
        return true;
    destination->awaits_room = awaits_proof(queue, destination, host) ||
                               !slots_admit(&destination->sites[host]->slots, &destination->link) ||
                               !slots_admit(destination->slots, &destination->link) ||
                               !fleet_admit(queue, delivery, decision, host);
    if (destination->awaits_room)
        return false;
    size_t count = gather(queue, delivery, host, lane, batch);
    if (can_record(queue, batch, count))
        attempt_start(queue, batch, count, host, lane);
    return true;
}

/* Lets those next in line for a user's mailbox share a process, a lock and a sync. */
static void fill_batch(struct queue *queue, struct attempt *attempt)
{
    const struct list *line = &attempt->destination->ready;
    const struct delivery *first = attempt->deliveries[0];
    uint64_t size = first->message->size;

    while (!list_empty(line) && attempt->count < LOCAL_BATCH_MAX &&
           queue->destinations.batched_count < BATCHED_MAX) {
        struct delivery *next = DELIVERY_OF(line->next);
        struct decision decision;

        size += next->message->size;
        if (next->kind != first->kind || size > BATCH_SIZE_MAX || !message_may_go(next->message))
            break;
        delivery_decide(queue, next, &decision);
        if (decision.verdict.action != RETRY_TRY || !can_record(queue, &next, 1))
            break;
        attempt_add_local(queue, attempt, next);
    }
    attempt->emptied_line = list_empty(line);
}

static bool start_local(struct queue *queue, struct delivery *delivery)
{
    struct destination *destination = delivery->destination;

    if (!slots_admit(&destination->sites[0]->slots, &destination->link) ||
        !slots_admit(destination->slots, &destination->link))
        return false;
    if (!can_record(queue, &delivery, 1))
        return true;
    struct attempt *attempt = attempt_start_local(queue, delivery);
    if (destination->takes_batches && recipient_is_named(delivery->kind))
        fill_batch(queue, attempt);
    return true;
}

/* Deals with the first in line. Returns false if the line has to wait. */
static bool step(struct queue *queue, struct destination *destination)
{
    struct delivery *delivery = DELIVERY_OF(destination->ready.next);
    bool remote = destination_is_remote(destination);
    struct decision decision;

    list_remove(&destination->link);
    if (defer_if_held(queue, delivery))
        return true;
    delivery_decide(queue, delivery, &decision);
    if (remote && lookup_is_needed(queue, delivery, &decision)) {
        lookup_start(queue, destination);
        return false;
    }
    if (decision.verdict.action != RETRY_TRY) {
        defer_untried(queue, delivery, &decision);
        return true;
    }
    if (remote && !fleet_skip_dead(queue, delivery, &decision))
        return true;
    return remote ? start_remote(queue, delivery, &decision) : start_local(queue, delivery);
}

unsigned dispatch_line(struct queue *queue, struct destination *destination)
{
    unsigned steps = 1;

    list_remove(&destination->link);
    if (destination->wants_lookup && list_empty(&destination->ready) &&
        !destination->is_resolving && !hold_applies(queue->context->config, &destination->nexthop))
        lookup_start(queue, destination);
    for (; !list_empty(&destination->ready) && !destination->is_resolving; steps++) {
        if (steps == TURN_STEPS) {
            destination_schedule(&queue->destinations, destination);
            break;
        }
        if (!step(queue, destination))
            break;
    }
    destination->awaits_room &= !list_empty(&destination->ready);
    return steps;
}

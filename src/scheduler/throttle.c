#include "scheduler/throttle.h"

#include <assert.h>
#include <string.h>

#include "mail/address.h"

enum {
    JUST_NOW_MILLISECONDS = 5000,
    CEILING_MILLISECONDS = 60000,
    SHORT_PAUSE_MILLISECONDS =
        1000, /* for a host to notice a close, or a message to take its turn */
    PAUSE_MAX = MINUTE,
    RUN_PAUSE_MAX = 8, /* seconds; a queue run leaves the rest of the mail to the next one */
    REST_FACTOR = 4,
    REST_MAX_MILLISECONDS = 250,
};

static void hold_run(struct queue *queue, struct site *site, bool hold)
{
    queue->run_count += (size_t)hold - site->holds_run;
    site->holds_run = hold;
}

bool throttle_is_paused(const struct site *site, const struct delivery *delivery)
{
    bool has_turn = site->turn.bits == delivery->message->id.bits &&
                    site->turn_at == delivery->destination &&
                    text_equal(site->turn_domain, address_domain(delivery->address));

    return (timer_is_set(&site->pause) && !has_turn) ||
           (throttle_is_struggling(site) && site->slots.active > 0);
}

void throttle_keep(struct queue *queue, struct site *site, struct delivery *delivery, time_t until)
{
    if (delivery->message->in_run && throttle_pause(site) <= RUN_PAUSE_MAX)
        hold_run(queue, site, true);
    delivery_set_state(queue, delivery, DELIVERY_WAITING);
    list_append(&site->paused, &delivery->link);
    message_wake_at(queue, delivery->message, until);
}

static void wake(struct queue *queue, const struct site *site, struct delivery *delivery)
{
    list_remove(&delivery->link);
    if (site->holds_run || !queue->context->daemon)
        message_join_run(queue, delivery->message);
    else
        message_wake_at(queue, delivery->message, 0);
}

void throttle_release(struct queue *queue, struct site *site)
{
    list_each (link, &site->paused)
        wake(queue, site, DELIVERY_OF(link));
    hold_run(queue, site, false);
}

/* A delivery's claim to the next turn. */
struct claim {
    struct delivery *delivery;
    time_t offered;  /* when the host last failed it, or 0 */
    bool next_round; /* its sender has had a turn in this one */
};

static struct claim claim_of(const struct queue *queue, const struct site *site,
                             struct delivery *delivery)
{
    struct retry_context retry = message_retry_context(queue, delivery->message);
    struct candidate candidate = delivery_candidate(delivery);
    time_t offered = decision_last_offer(&retry, &candidate, site->key);
    const char *last_sender = site->last_sender[offered != 0];

    return (struct claim){delivery, offered,
                          last_sender && strcmp(candidate.sender, last_sender) <= 0};
}

/*
 * Senders take turns. A sender's turns go to their oldest and newest message by turns, so that
 * neither end waits for all the rest.
 */
static bool goes_before(const struct site *site, const struct claim *one, const struct claim *other)
{
    int senders = strcmp(delivery_sender(one->delivery), delivery_sender(other->delivery));
    time_t age = other->delivery->message->arrived - one->delivery->message->arrived;

    if (senders != 0)
        return one->next_round != other->next_round ? other->next_round : senders < 0;
    if (one->offered != other->offered)
        return one->offered < other->offered;
    return site->turns % 2 ? age <= 0 : age > 0;
}

/*
 * Mail that the host has not been offered goes first. But one retry follows each round of it, or a
 * host that greylists after the dot would never be offered the mail that it takes. A turn that made
 * no connection, as when its mail was returned untried, does not end a round.
 */
static void give_turn(struct queue *queue, struct site *site)
{
    struct claim best[2] = {0}; /* of new mail, and of retries */

    list_each (link, &site->paused) {
        struct claim claim = claim_of(queue, site, DELIVERY_OF(link));
        struct claim *rival = &best[claim.offered != 0];

        if (!rival->delivery || goes_before(site, &claim, rival))
            *rival = claim;
    }
    bool round_is_over = best[0].next_round && !site->last_was_retry && !site->turn.bits;

    site->last_was_retry = !best[0].delivery || (best[1].delivery && round_is_over);
    site->turns += !site->last_was_retry;

    struct delivery *chosen = best[site->last_was_retry].delivery;
    assert(chosen);
    mem_replace(&site->last_sender[site->last_was_retry], delivery_sender(chosen));
    site->turn = chosen->message->id;
    site->turn_at = chosen->destination;
    mem_replace(&site->turn_domain, address_domain(chosen->address));
    wake(queue, site, chosen);
    delivery_enqueue(queue, chosen); /* ahead of the message's other recipients */
    timer_set(queue->context, &site->pause, SHORT_PAUSE_MILLISECONDS);
}

void throttle_rest(struct queue *queue, struct site *site, int64_t busy_ms)
{
    slots_set_limit(&site->slots, 0);
    timer_set(queue->context, &site->pause, time_min(REST_FACTOR * busy_ms, REST_MAX_MILLISECONDS));
}

void throttle_end_pause(struct queue *queue, struct site *site)
{
    if (site->slots.limit == 0)
        slots_set_limit(&site->slots, 1);
    else if (!throttle_is_struggling(site) || list_empty(&site->paused))
        throttle_release(queue, site);
    else if (site->slots.active == 0 && !queue->context->stopping)
        give_turn(queue, site);
}

void throttle_begin(struct site *site)
{
    site->was_used = true;
    site->turn = (struct queue_id){0};
    slots_take(&site->slots);
    if (throttle_is_struggling(site))
        timer_cancel(&site->pause);
}

void throttle_greeted(const struct queue *queue, struct site *site, bool widen)
{
    size_t most = queue->context->config->host_connections;

    site->greeted_at = queue->context->steady_ms;
    if (site->lowered_at && site->greeted_at - site->lowered_at < CEILING_MILLISECONDS &&
        site->ceiling < most)
        most = site->ceiling;
    if (widen && !throttle_is_struggling(site))
        slots_set_limit(&site->slots, site->slots.limit < most ? site->slots.limit + 1 : most);
}

bool throttle_hit_limit(struct queue *queue, struct site *site)
{
    size_t others = site->slots.active - 1;
    int64_t now = queue->context->steady_ms;

    if (others == 0 && (!site->greeted_at || now - site->greeted_at > JUST_NOW_MILLISECONDS))
        return false;
    site->lowered_at = now;
    site->ceiling = others > 0 ? others : 1;
    if (site->ceiling < site->slots.limit)
        slots_set_limit(&site->slots, site->ceiling);
    if (others == 0)
        timer_set(queue->context, &site->pause, SHORT_PAUSE_MILLISECONDS);
    return true;
}

void throttle_end_struggle(struct queue *queue, struct site *site)
{
    if (throttle_is_struggling(site)) {
        timer_cancel(&site->pause);
        throttle_release(queue, site);
    }
    site->failures = 0;
}

time_t throttle_pause(const struct site *site)
{
    time_t pause = 1;

    for (unsigned i = STRUGGLE_FAILURES; i < site->failures && pause < PAUSE_MAX; i++)
        pause *= 2;
    return time_min(pause, PAUSE_MAX);
}

void throttle_count_failure(struct queue *queue, struct site *site, struct queue_id id)
{
    for (unsigned i = 0; i < site->failures && !throttle_is_struggling(site); i++)
        if (site->failed[i].bits == id.bits)
            return;
    if (site->failures < COUNT_OF(site->failed))
        site->failed[site->failures] = id;
    if (++site->failures < STRUGGLE_FAILURES)
        return;
    slots_set_limit(&site->slots, 1);
    list_splice(&queue->destinations.runnable,
                &site->slots.waiters); /* they may have other hosts */
    timer_set(queue->context, &site->pause, throttle_pause(site) * 1000);
    if (site->holds_run && (throttle_pause(site) > RUN_PAUSE_MAX || list_empty(&site->paused)))
        hold_run(queue, site, false);
}

void throttle_end(struct queue *queue, struct site *site)
{
    slots_release(&site->slots);
    if (throttle_is_struggling(site) && !timer_is_set(&site->pause))
        timer_set(queue->context, &site->pause, SHORT_PAUSE_MILLISECONDS);
}

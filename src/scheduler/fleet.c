#include "scheduler/fleet.h"

#include <stdlib.h>
#include <string.h>

#include "scheduler/fleet_wait.h"
#include "scheduler/quota.h"

/* In milliseconds. */
enum {
    TRUST_FOR = 5000,  /* that a host is alive */
    PEEK_AGAIN = 5000, /* at a dead host, which another server may have found alive */
    PROBE_MAX = 60000, /* after this, a probe that hangs keeps no other server waiting */
    REVIEW_GAP = 50,
};

/* What was last heard of a host. One that has none must be asked about. */
struct word {
    struct table_entry entry;
    enum shared_host_state state;
    int64_t until; /* these two are on the steady clock */
    int64_t review_at;
    struct list waiters; /* destinations, for HOST_THEIRS */
    char key[];
};

static struct word *find(const struct queue *queue, const char *key)
{
    struct table_entry *entry = table_find(&queue->fleet.words, key);

    return entry ? CONTAINER_OF(entry, struct word, entry) : NULL;
}

/* A Unix socket, and the usual loopback addresses, are another host for each server. */
static bool is_shared(const struct queue *queue, const struct site *site)
{
    const char *place = queue->fleet.link ? strchr(text_after(site->key, "host:"), ':') + 1 : NULL;

    return place && place[0] != '/' && !text_after(place, "127.0.0.1:") &&
           !text_after(place, "127.0.1.1:") && !text_after(place, "[::1]:");
}

static void ask(const struct queue *queue, enum shared_verb verb, const char *key, time_t wait)
{
    uint64_t longest = (uint64_t)queue->context->config->retry_interval_max * 1000;

    queue->fleet.link->ask(queue->fleet.link,
                           &(struct shared_question){verb, key, {longest, (uint64_t)wait * 1000}});
}

static void review_in(struct queue *queue, struct word *word, int64_t delay)
{
    struct timer *timer = &queue->fleet.timer;

    word->review_at = queue->context->steady_ms + delay;
    if (!timer_is_set(timer) || word->review_at + REVIEW_GAP < timer->due)
        timer_set(queue->context, timer, time_max(delay, REVIEW_GAP));
}

static struct word *find_or_add(struct queue *queue, const char *key)
{
    struct word *word = find(queue, key);
    size_t size = strlen(key) + 1;

    if (word)
        return word;
    word = mem_alloc(sizeof *word + size);
    list_init(&word->waiters);
    table_add(&queue->fleet.words, &word->entry, memcpy(word->key, key, size));
    return word;
}

static struct site *site_of(const struct queue *queue, const struct word *word)
{
    struct table_entry *entry = table_find(&queue->destinations.sites, word->key);

    return entry ? CONTAINER_OF(entry, struct site, entry) : NULL;
}

/* Has all mail that the word holds back judged again. */
static void release_mail(struct queue *queue, struct word *word)
{
    bool ends_early = word->state == HOST_DEAD && word->until > queue->context->steady_ms;
    const struct site *site = ends_early ? site_of(queue, word) : NULL;

    list_splice(&queue->destinations.runnable, &word->waiters);
    if (site && site->users > 0)
        queue_wake_site(
            queue, site,
            CONTAINER_OF(table_next(&queue->destinations.by_key, NULL), struct destination, entry));
}

/* For `why`: until when the host counts as dead. With 0, it does not. */
static void note_in_hints(const struct queue *queue, const char *host_key, int64_t duration)
{
    const struct context *context = queue->context;
    char *key = mem_format("fleet:%s", text_after(host_key, "host:"));
    time_t end = (context->wall_ms + duration) / 1000;
    const time_t margin = 1; /* for rounding, which is not worth a write */

    if (duration > 0 && llabs(end - hints_find_time(context->hints, key, context->now)) > margin)
        hints_set_time(context->hints, key, end, context->now);
    else if (duration <= 0 && !context->stopping)
        hints_forget(context->hints, key);
    free(key);
}

static void believe(struct queue *queue, struct word *word, enum shared_host_state state,
                    int64_t duration)
{
    int64_t period = state == HOST_OURS ? SHARED_RENEW_MILLISECONDS : PEEK_AGAIN;

    release_mail(queue, word);
    note_in_hints(queue, word->key, state == HOST_DEAD ? duration : 0);
    word->state = state;
    word->until = queue->context->steady_ms + duration;
    review_in(queue, word, time_min(period, duration));
}

static void forget(struct queue *queue, struct word *word)
{
    release_mail(queue, word);
    note_in_hints(queue, word->key, 0);
    table_remove(&queue->fleet.words, &word->entry);
    free(word);
}

void fleet_set_link(struct queue *queue, struct fleet_link *link)
{
    table_each (entry, &queue->fleet.words)
        forget(queue, CONTAINER_OF(entry, struct word, entry));
    table_free(&queue->fleet.words);
    timer_cancel(&queue->fleet.timer);
    queue->fleet.link = link;
    quotas_restart(queue);
}

static void take_claim(struct queue *queue, struct word *word, struct shared_answer answer)
{
    int64_t longest = queue->context->config->retry_interval_max * 1000;

    if (answer.value == HOST_THEIRS && list_empty(&word->waiters))
        forget(queue, word);
    else if (answer.value == HOST_THEIRS && queue->context->steady_ms < word->until)
        review_in(queue, word, SHARED_POLL_MILLISECONDS);
    else if (answer.value == HOST_OURS)
        believe(queue, word, HOST_OURS, PROBE_MAX);
    else if (answer.value == HOST_DEAD && answer.wait_ms > 0)
        believe(queue, word, HOST_DEAD, time_min((int64_t)answer.wait_ms, longest));
    else
        believe(queue, word, HOST_ALIVE, TRUST_FOR);
}

void fleet_take_answer(struct queue *queue, const struct shared_question *question,
                       struct shared_answer answer)
{
    struct word *word = find(queue, question->key);

    if (question->verb == SHARED_CONNECTIONS)
        quota_take_answer(queue, question->key, answer);
    else if (word && word->state == HOST_THEIRS && question->verb == SHARED_CLAIM)
        take_claim(queue, word, answer);
    else if (word && word->state == HOST_DEAD && question->verb == SHARED_PEEK &&
             (answer.value != HOST_DEAD ||
              queue->context->steady_ms + (int64_t)answer.wait_ms + PEEK_AGAIN < word->until))
        forget(queue, word);
}

static void review(struct queue *queue, struct word *word)
{
    const struct site *site = site_of(queue, word);
    int64_t left = word->until - queue->context->steady_ms;

    if (word->state == HOST_THEIRS) {
        word->review_at = TIME_NEVER;
        ask(queue, SHARED_CLAIM, word->key, 0);
    } else if (word->state == HOST_OURS && left > 0 && site && site->slots.active > 0) {
        ask(queue, SHARED_CLAIM, word->key, 0);
        review_in(queue, word, SHARED_RENEW_MILLISECONDS);
    } else if (word->state == HOST_DEAD && left > 0 && site) {
        ask(queue, SHARED_PEEK, word->key, 0);
        note_in_hints(queue, word->key, left); /* the clock may have been set */
        review_in(queue, word, time_min(PEEK_AGAIN, left));
    } else {
        if (word->state == HOST_OURS)
            ask(queue, SHARED_RELEASE, word->key, 0);
        forget(queue, word);
    }
}

void fleet_review(struct queue *queue)
{
    table_each (entry, &queue->fleet.words) {
        struct word *word = CONTAINER_OF(entry, struct word, entry);

        if (word->review_at <= queue->context->steady_ms)
            review(queue, word);
        else if (word->review_at != TIME_NEVER)
            review_in(queue, word, word->review_at - queue->context->steady_ms);
    }
}

static time_t heeds_until(const struct queue *queue, const struct delivery *delivery,
                          const struct decision *decision, size_t host)
{
    struct retry_context retry = message_retry_context(queue, delivery->message);
    struct candidate candidate = delivery_candidate(delivery);

    return fleet_wait_end(&retry, &candidate, decision, host);
}

/* Until when the delivery leaves a host alone that others call dead, or 0. */
static time_t skips_until(const struct queue *queue, const struct delivery *delivery,
                          const struct decision *decision, size_t host)
{
    const struct context *context = queue->context;
    const struct word *word = find(queue, delivery->destination->sites[host]->key);

    if (!word || word->state != HOST_DEAD || word->until <= context->steady_ms)
        return 0;
    time_t until = time_min(context->now + (word->until - context->steady_ms + 999) / 1000,
                            heeds_until(queue, delivery, decision, host));
    return until > context->now ? until : 0;
}

/* A verdict may name only the hosts that are to be tried first. Returns whether others are due. */
static bool find_other_hosts(const struct queue *queue, const struct delivery *delivery,
                             struct decision *decision)
{
    struct retry_context retry = message_retry_context(queue, delivery->message);
    struct candidate candidate = delivery_candidate(delivery);
    struct decision other;

    for (size_t i = 0; i < decision->situation.path_count; i++)
        if (skips_until(queue, delivery, decision, i))
            candidate.tried |= UINT32_C(1) << i;
    decision_make(&retry, &candidate, &other);
    if (other.verdict.action == RETRY_TRY)
        decision->verdict.paths = other.verdict.paths;
    return other.verdict.action == RETRY_TRY;
}

bool fleet_skip_dead(struct queue *queue, struct delivery *delivery, struct decision *decision)
{
    time_t next = TIME_NEVER;
    uint32_t dead = 0;

    for (size_t i = 0; queue->fleet.link && i < decision->situation.path_count; i++) {
        bool is_open = decision->verdict.paths >> i & 1;
        time_t until = is_open ? skips_until(queue, delivery, decision, i)
                               : decision->situation.paths[i].history.next;

        /* A try that has waited for a pace may have outlasted the retry time of its first host. */
        if (delivery->tried >> i & 1 && until > 0)
            until = time_max(until, queue->context->now + 1);
        if (until <= queue->context->now)
            continue;
        next = time_min(next, until);
        if (is_open)
            dead |= UINT32_C(1) << i;
    }
    decision->verdict.paths &= ~dead;
    decision->verdict.until = dead ? next : 0;
    if (!dead || decision->verdict.paths || find_other_hosts(queue, delivery, decision))
        return true;
    if (delivery->failed == HINT_RECIPIENT) { /* a second opinion is not waited for */
        delivery->tried |= dead;
        return false;
    }
    /* Nothing is recorded, so mail that has not been tried here still counts as new. */
    if (!delivery->wait_is_logged) {
        struct buffer reason = {0};

        fleet_wait_describe(decision->hints[__builtin_ctz(dead)].host, &reason);
        message_log(queue, delivery->message, "deferred to=<%s>: %s", delivery->address,
                    reason.data);
        buffer_free(&reason);
    }
    delivery->wait_is_logged = true;
    delivery_wait(queue, delivery, next);
    return false;
}

uint32_t fleet_prefer(const struct queue *queue, const struct destination *destination,
                      uint32_t hosts)
{
    uint32_t ours = 0;
    uint32_t open = hosts;

    for (size_t i = 0; queue->fleet.link && i < destination->site_count; i++) {
        const struct word *word = find(queue, destination->sites[i]->key);

        if (word && word->state == HOST_OURS)
            ours |= UINT32_C(1) << i;
        else if (word && word->state == HOST_THEIRS)
            open &= ~(UINT32_C(1) << i);
    }
    return hosts & ours ? hosts & ours : open ? open : hosts;
}

bool fleet_admit(struct queue *queue, const struct delivery *delivery,
                 const struct decision *decision, size_t host)
{
    const struct site *site = delivery->destination->sites[host];

    if (!is_shared(queue, site))
        return true;
    struct word *word = find(queue, site->key);

    if ((word && (word->state == HOST_ALIVE || word->state == HOST_OURS)) ||
        heeds_until(queue, delivery, decision, host) <= queue->context->now)
        return true;
    if (!word || word->state == HOST_DEAD) { /* that has just run out */
        word = find_or_add(queue, site->key);
        word->state = HOST_THEIRS; /* until we know better */
        word->until = queue->context->steady_ms + PROBE_MAX;
        word->review_at = TIME_NEVER;
        ask(queue, SHARED_CLAIM, site->key, 0);
    }
    list_append(&word->waiters, &delivery->destination->link);
    return false;
}

void fleet_note_alive(struct queue *queue, const struct site *site)
{
    if (!queue->fleet.link && queue->context->config->shared_hints.name)
        note_in_hints(queue, site->key, 0); /* an earlier run may have heard otherwise */
    if (!is_shared(queue, site))
        return;
    struct word *word = find_or_add(queue, site->key);

    if (word->state == HOST_ALIVE && word->until - queue->context->steady_ms > TRUST_FOR / 2)
        return;
    ask(queue, SHARED_ALIVE, site->key, 0);
    believe(queue, word, HOST_ALIVE, TRUST_FOR);
}

void fleet_note_failure(struct queue *queue, const struct site *site, const struct result *failure)
{
    const struct context *context = queue->context;

    if (!is_shared(queue, site))
        return;
    const struct hint *hint = hints_find(context->hints, site->key, context->now);
    struct word *word = find(queue, site->key);
    bool is_ours = failure->error.traits & ERROR_OURS || failure->error.cause == CAUSE_AUTH_FAILED;

    /* A host that refuses us may well mean only this server's address or name. */
    if (failure->blame == BLAME_GREETING || failure->outcome.reply) {
        fleet_note_alive(queue, site);
        return;
    }
    if (!is_ours && hint && hint->history.next > context->now)
        ask(queue, SHARED_DEAD, site->key,
            time_min(hint->history.next - context->now, context->config->retry_interval_max));
    else
        ask(queue, SHARED_RELEASE, site->key, 0);
    if (word && word->state != HOST_THEIRS)
        forget(queue, word);
}

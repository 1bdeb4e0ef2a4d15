#include "scheduler/failure.h"

#include <string.h>

/* A try that was not due can bring the next one forward, for all mail that the hint holds back. */
static void wake_sooner(struct queue *queue, const struct delivery *failed, const struct host *host,
                        enum hint_kind kind, time_t next)
{
    struct destination *destination = failed->destination;

    if (kind == HINT_HOST || kind == HINT_TERMS) {
        for (size_t i = 0; i < destination->site_count; i++)
            if (ip_equal(&destination->cached.hosts.items[i].ip, &host->ip))
                queue_wake_site(queue, destination->sites[i], destination);
        return;
    }
    queue_wake_waiting(queue, destination, kind == HINT_RECIPIENT ? failed->address : NULL, next);
}

void failure_add(struct queue *queue, const struct delivery *delivery, enum hint_kind kind,
                 const struct host *host, const struct result *result, uint64_t started)
{
    struct context *context = queue->context;
    struct retry_context retry = message_retry_context(queue, delivery->message);
    struct candidate candidate = delivery_candidate(delivery);
    struct buffer key = {0};

    decision_hint_key(context->config, &candidate, kind, host, &key);
    if (key.length == 0) /* a reload has dropped the demands that failed */
        return;
    const struct hint *known = hints_find(context->hints, key.data, context->now);
    if (!known || known->sequence <= started || known->history.next <= context->now) {
        struct hint *hint = hints_change(context->hints, key.data, context->now);
        time_t planned = hint->history.next;
        const struct retry_rule *rule = decision_rule(&retry, &candidate, host, &result->error);
        /* Mail that waits goes by the new error's rule too, and its last try may be due. */
        bool ends_sooner = hint->history.tries > 0 &&
                           retry_cutoff(rule) <
                               retry_cutoff(decision_rule(&retry, &candidate, host, &hint->error));

        /* Another recipient's failure must not hide that this try has sent the content there. */
        unsigned was_sent = kind == HINT_MESSAGE && hint->history.next > context->now
                                ? hint->error.traits & ERROR_SENT
                                : 0;

        /* Time without a network of our own does not count toward the host's cutoff. */
        if ((hint->error.traits | result->error.traits) & ERROR_OURS)
            hint->history.first = context->now;
        bool had_time_left = planned > context->now && !retry_is_past_cutoff(rule, &hint->history);

        retry_record_failure(rule, &hint->history, context->now, context_random(context));
        /* New mail has taken an address past its cutoff, so the mail that waits has its last try.
         */
        ends_sooner |= (kind == HINT_RECIPIENT || kind == HINT_LOCAL) && had_time_left &&
                       retry_is_past_cutoff(rule, &hint->history);
        hint->error = result->error;
        hint->error.traits |= was_sent;
        outcome_copy(&hint->outcome, &result->outcome);
        hint->planned = planned;
        hint->released = false;
        hint->sequence = ++context->sequence;
        if ((ends_sooner || hint->history.next < planned) && delivery->destination)
            wake_sooner(queue, delivery, host, kind,
                        ends_sooner ? context->now : hint->history.next);
    } else if (kind == HINT_MESSAGE && result->error.traits & ERROR_SENT) {
        hints_change(context->hints, key.data, context->now)->error.traits |= ERROR_SENT;
    }
    buffer_free(&key);
}

time_t failure_clear(struct queue *queue, const struct candidate *candidate, enum hint_kind kind,
                     const struct host *host)
{
    const struct context *context = queue->context;
    struct buffer key = {0};

    decision_hint_key(context->config, candidate, kind, host, &key);
    const struct hint *hint = hints_find(context->hints, buffer_text(&key), context->now);
    time_t next = hint ? time_max(hint->history.next, 1) : 0;

    if (hint)
        hints_forget(context->hints, key.data);
    buffer_free(&key);
    return next;
}

bool failure_is_passed_on(const struct queue *queue, const struct delivery *delivery,
                          const struct recipients *targets)
{
    const struct config *config = queue->context->config;
    struct candidate candidate = delivery_candidate(delivery);
    struct buffer own = {0};
    struct buffer other = {0};
    bool is_shared = false;

    decision_hint_key(config, &candidate, HINT_LOCAL, NULL, &own);
    bool has_hint = hints_find(queue->context->hints, own.data, queue->context->now);

    for (size_t i = 0; has_hint && i < targets->count && !is_shared; i++) {
        candidate = (struct candidate){.address = targets->items[i].address};
        decision_hint_key(config, &candidate, HINT_LOCAL, NULL, &other);
        is_shared = recipient_is_named(targets->items[i].kind) && text_equal(own.data, other.data);
    }
    buffer_free(&own);
    buffer_free(&other);
    return is_shared;
}

static bool is_of_source_address(const struct hint *hint)
{
    const char *status = hint->outcome.status;

    return hint->error.traits & ERROR_OURS && status && text_equal(status, "4.3.5");
}

void failure_retry_terms(struct queue *queue, time_t changed)
{
    const struct context *context = queue->context;

    table_each (entry, &context->hints->table) {
        const struct hint *hint = hints_find(context->hints, entry->key, context->now);

        if (hint && text_after(entry->key, "host:") && hint->history.last <= changed &&
            (strchr(entry->key, '+') || is_of_source_address(hint)))
            hints_change(context->hints, entry->key, context->now)->history.next = context->now;
    }
}

static const struct hint *find_refused_login(const struct context *context,
                                             const struct destination *destination)
{
    const struct candidate candidate = {.nexthop = &destination->nexthop};
    const struct hosts *hosts = &destination->cached.hosts;
    const struct hint *latest = NULL;
    struct buffer key = {0};

    for (size_t i = 0; i < hosts->count; i++) {
        decision_hint_key(context->config, &candidate, HINT_TERMS, &hosts->items[i], &key);
        const struct hint *hint = hints_find(context->hints, buffer_text(&key), context->now);

        if (hint && hint->error.cause == CAUSE_AUTH_FAILED && hint->error.traits & ERROR_SENT &&
            (!latest || hint->history.last > latest->history.last))
            latest = hint;
    }
    buffer_free(&key);
    return latest;
}

static bool has_address(const struct hosts *hosts, const struct ip *ip)
{
    for (size_t i = 0; i < hosts->count; i++)
        if (ip_equal(&hosts->items[i].ip, ip))
            return true;
    return false;
}

void failure_carry_login(struct queue *queue, const struct destination *destination,
                         const struct hosts *found)
{
    const struct context *context = queue->context;
    const struct candidate candidate = {.nexthop = &destination->nexthop};
    const struct hint *refusal = destination->nexthop.configured && !destination->meets_terms
                                     ? find_refused_login(context, destination)
                                     : NULL;
    struct buffer key = {0};

    for (size_t i = 0; refusal && i < found->count; i++) {
        decision_hint_key(context->config, &candidate, HINT_TERMS, &found->items[i], &key);
        if (key.length == 0 || has_address(&destination->cached.hosts, &found->items[i].ip))
            continue;
        struct hint *hint = hints_change(context->hints, key.data, context->now);

        hint->history = refusal->history;
        hint->error = refusal->error;
        hint->sequence = refusal->sequence;
        outcome_copy(&hint->outcome, &refusal->outcome);
    }
    buffer_free(&key);
}

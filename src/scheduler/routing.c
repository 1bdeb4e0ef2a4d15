#include "scheduler/routing.h"

#include <stdlib.h>

#include "route/aliases.h"
#include "scheduler/defer.h"
#include "scheduler/failure.h"
#include "scheduler/finish.h"
#include "scheduler/record.h"

struct user_lookup {
    struct action action;
    struct user_query query;
    struct list delivery; /* empty if its message has meanwhile been removed or returned */
};

/* The router has no place for it, for now or for good. */
static void refuse(struct queue *queue, struct delivery *delivery, const struct outcome *outcome)
{
    struct decision decision;

    if (outcome->kind == OUTCOME_FAILED) {
        finish_delivery(queue, delivery, outcome, NULL);
        return;
    }
    delivery_decide(queue, delivery, &decision);
    if (decision.verdict.action != RETRY_TRY) {
        defer_untried(queue, delivery, &decision);
        return;
    }
    delivery->failed = HINT_LOCAL;
    failure_add(queue, delivery, HINT_LOCAL, NULL, &(struct result){*outcome},
                queue->context->sequence);
    defer_after_failure(queue, delivery, outcome);
}

static void expand(struct queue *queue, struct delivery *delivery, struct recipients *targets)
{
    struct candidate candidate = delivery_candidate(delivery);
    struct outcome outcome = {0};

    if (!failure_is_passed_on(queue, delivery, targets))
        failure_clear(queue, &candidate, HINT_LOCAL, NULL);
    outcome_set(&outcome, OUTCOME_EXPANDED, "2.0.0", "an alias with %zu target%s", targets->count,
                targets->count == 1 ? "" : "s");
    finish_delivery(queue, delivery, &outcome, targets);
    outcome_free(&outcome);
}

static void follow(struct queue *queue, struct delivery *delivery, struct route *route,
                   const struct recipient *recipient)
{
    if (route->is_our_trouble) {
        finish_later(queue, delivery, route->outcome.text);
    } else if (route->kind == ROUTE_REFUSE) {
        refuse(queue, delivery, &route->outcome);
    } else if (route->kind == ROUTE_EXPAND) {
        expand(queue, delivery, &route->targets);
    } else {
        struct destination *destination = destination_for(&queue->destinations, route, recipient);

        delivery->may_go_bare = route->may_go_bare;
        delivery_assign(delivery, destination);
        delivery->is_spared |= queue->waves < destination->spared_until;
        list_append(&destination->ready, &delivery->link);
        if (list_empty(&destination->link))
            destination_schedule(&queue->destinations, destination);
    }
}

/* Takes over the answers so far. */
static void look_up(struct queue *queue, struct delivery *delivery, const char *name,
                    struct account_answers *answers)
{
    struct user_lookup *lookup = mem_alloc(sizeof *lookup);

    lookup->action = (struct action){ACTION_LOOK_UP_USER, .user = &lookup->query};
    lookup->query = (struct user_query){mem_strdup(name), *answers};
    *answers = (struct account_answers){0};
    list_init(&lookup->delivery);
    list_append(&lookup->delivery, &delivery->link);
    context_act(queue->context, &lookup->action);
}

static void await_alias(struct queue *queue, struct delivery *delivery)
{
    if (!timer_is_set(&queue->alias_pause))
        timer_set(queue->context, &queue->alias_pause, ALIASES_PAUSE_MS);
    list_append(&queue->awaiting_alias, &delivery->link);
}

void routing_end_pause(struct queue *queue)
{
    list_splice(queue->unrouted.next, &queue->awaiting_alias);
}

static void route_ours(struct queue *queue, struct delivery *delivery,
                       const struct envelope *envelope, struct account_answers *answers)
{
    struct backend *backend = queue->context->backend;
    struct route route = {0};
    enum route_need need = backend->route(backend, envelope, delivery->index, answers, &route);

    if (need == NEED_ACCOUNT)
        look_up(queue, delivery, route.mailbox, answers);
    else if (need == NEED_PAUSE)
        await_alias(queue, delivery);
    else
        follow(queue, delivery, &route, &envelope->recipients.items[delivery->index]);
    route_free(&route);
}

static enum lookup find_declared(const struct queue *queue, const struct delivery *delivery)
{
    struct backend *backend = queue->context->backend;

    return queue->context->config->virtual_aliases && delivery->kind == RECIPIENT_ADDRESS
               ? backend->find_declared(backend, delivery->address)
               : LOOKUP_MISSING;
}

void routing_fail(struct queue *queue, struct delivery *delivery, const struct outcome *outcome)
{
    if (find_declared(queue, delivery) == LOOKUP_MISSING)
        finish_delivery(queue, delivery, outcome, NULL);
    else
        finish_later(queue, delivery, "virtual_aliases was unreadable, and may declare its domain");
}

static bool is_for_another_host(const struct queue *queue, const struct delivery *delivery)
{
    return delivery->kind == RECIPIENT_ADDRESS &&
           !router_needs_files(queue->context->config, delivery->address) &&
           find_declared(queue, delivery) == LOOKUP_MISSING;
}

static void route_with(struct queue *queue, struct delivery *delivery,
                       struct account_answers *answers)
{
    const struct config *config = queue->context->config;
    const struct spool_file *file;
    struct route route = {0};

    list_remove(&delivery->link);
    delivery_assign(delivery, NULL);
    delivery_forget_hosts(delivery);
    delivery->bare_name = false;
    delivery->failed = HINT_NONE;
    if (!message_may_go(delivery->message)) {
        delivery_wait(queue, delivery, TIME_NEVER);
    } else if (is_for_another_host(queue, delivery)) {
        /* Mail for other hosts is routed without its file, which is what makes a dead host free. */
        struct sender_facts sender = {delivery_sender(delivery), delivery->has_owner,
                                      delivery->message->origin, delivery->message->uid};

        router_route_remote(config, &sender, delivery->address, &route);
        follow(queue, delivery, &route, NULL);
    } else if (!list_empty(&queue->awaiting_alias)) {
        await_alias(queue, delivery); /* it would overtake older mail */
    } else if ((file = record_file(queue, delivery->message))) {
        route_ours(queue, delivery, &file->envelope, answers);
    } else {
        finish_later(queue, delivery, "cannot read the spool file");
    }
    route_free(&route);
}

void routing_route(struct queue *queue, struct delivery *delivery)
{
    route_with(queue, delivery, &(struct account_answers){0});
}

void routing_user_found(struct queue *queue, struct action *action)
{
    struct user_lookup *lookup = CONTAINER_OF(action, struct user_lookup, action);

    if (!list_empty(&lookup->delivery) && !queue->context->stopping)
        route_with(queue, DELIVERY_OF(lookup->delivery.next), &lookup->query.answers);
    routing_free_action(action);
}

void routing_free_action(struct action *action)
{
    struct user_lookup *lookup = CONTAINER_OF(action, struct user_lookup, action);

    list_remove(&action->link);
    list_remove(&lookup->delivery);
    account_answers_free(&lookup->query.answers);
    free(lookup->query.name);
    free(lookup);
}

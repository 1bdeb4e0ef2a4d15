#include "cmd/ringtwice/inquiry.h"

#include "base/log.h"
#include "cmd/ringtwice/serve.h"
#include "hints/store.h"

bool inquiry_open(struct inquiry *inquiry, const struct config *config, struct problem *problem)
{
    struct control_answer answer;

    *inquiry = (struct inquiry){.hints.expire = config->retry_data_expire};
    if (!(inquiry->spool = spool_open(config->spool, problem)))
        return false;
    inquiry->runner_is_up =
        serve_request_if_running(config, CONTROL_SAVE, &(struct control_request){0}, &answer);
    if (!hints_load(&inquiry->hints, config->spool, problem))
        log_warning("the hints are left out: %s", problem->text);
    if (!(inquiry->rules = retry_rules_load(config, NULL, 0, problem)))
        log_warning("the retry rules are left out: %s", problem->text);
    inquiry->router = router_new(config);
    inquiry->outlook =
        (struct outlook){config, inquiry->rules, &inquiry->hints, .now = clock_now()};
    return true;
}

void inquiry_close(struct inquiry *inquiry)
{
    if (inquiry->router)
        router_free(inquiry->router);
    if (inquiry->rules)
        retry_rules_free(inquiry->rules);
    hints_free(&inquiry->hints);
    spool_close(inquiry->spool);
}

void inquiry_recipient(struct inquiry *inquiry, const struct spool_file *file, size_t index,
                       struct standing *standing)
{
    const struct envelope *envelope = &file->envelope;
    const struct recipient *recipient = &envelope->recipients.items[index];
    struct route *route = &standing->route;

    *route = (struct route){0};
    router_route(inquiry->router, envelope, index, route);
    standing->known = (struct known_hosts){0};
    standing->subject = (struct subject){
        .id = file->id,
        .arrived = envelope->arrived,
        .mail_class = file->facts.mail_class,
        .sender = envelope_sender(envelope, index),
        .address = envelope_address(envelope, index),
        .target = recipient_is_named(recipient->kind) ? NULL : route->mailbox,
        .fresh = recipient->outcome.kind == OUTCOME_NONE,
    };
    if (route->kind == ROUTE_REMOTE) {
        struct buffer key = {0};

        outlook_route_key(&route->nexthop, &key);
        standing->known = outlook_recall_hosts(&inquiry->hints, key.data, inquiry->outlook.now);
        standing->subject.nexthop = &route->nexthop;
        standing->subject.hosts = &standing->known.hosts;
        buffer_free(&key);
    }
    if (inquiry->rules)
        outlook_judge(&inquiry->outlook, &standing->subject, &standing->prospect);
    else
        standing->prospect = (struct prospect){{RETRY_TRY}};
}

void standing_free(struct standing *standing)
{
    route_free(&standing->route);
    hosts_free(&standing->known.hosts);
}

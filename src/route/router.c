#include "route/router.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>

#include "mail/address.h"
#include "route/domain.h"
#include "route/namesake.h"
#include "route/resolve.h"
#include "route/srs_return.h"
#include "route/targets.h"

struct router {
    struct resolver resolver;
    struct accounts *accounts; /* for router_route() */
    struct srs *srs;
};

static void open_aliases(struct router *router, struct workers *writer)
{
    const struct config *config = router->resolver.config;

    aliases_free(router->resolver.aliases);
    aliases_free(router->resolver.virtual_aliases);
    router->resolver.aliases = aliases_of_settings(config, 0, writer);
    router->resolver.virtual_aliases = aliases_of_settings(config, ALIASES_VIRTUAL, writer);
}

struct router *router_new(const struct config *config)
{
    struct router *router = mem_alloc(sizeof *router);

    router->resolver.config = config;
    open_aliases(router, NULL);
    return router;
}

void router_keep_aliases(struct router *router, struct workers *writer)
{
    open_aliases(router, writer);
}

bool router_read_virtual_aliases(struct router *router)
{
    return aliases_has(router->resolver.virtual_aliases, "postmaster") != LOOKUP_PENDING;
}

void router_take_srs(struct router *router, struct srs *srs)
{
    srs_free(router->srs);
    router->srs = srs;
}

void router_free(struct router *router)
{
    if (!router)
        return;
    aliases_free(router->resolver.aliases);
    aliases_free(router->resolver.virtual_aliases);
    accounts_free(router->accounts);
    srs_free(router->srs);
    free(router);
}

bool router_is_ours(const struct config *config, const char *address)
{
    struct domain_name domain = domain_of(address);

    return domain_is_local(config, domain.text) || domain_is_virtual(config, domain.text) ||
           srs_is_ours(config, address);
}

bool router_needs_files(const struct config *config, const char *address)
{
    if (router_is_ours(config, address))
        return true;
    if (!config->virtual_aliases)
        return false;
    struct domain_name domain = domain_of(address);

    return text_equal(domain.text, config->recipient_domain) ||
           config_domain_listed(&config->redirect_domains, domain.text);
}

enum lookup router_find_declared(struct router *router, const char *address)
{
    const struct config *config = router->resolver.config;

    return config->virtual_aliases && !router_is_ours(config, address)
               ? resolve_declared(&router->resolver, address)
               : LOOKUP_MISSING;
}

static bool names_itself(const struct config *config, const struct envelope *envelope, size_t index)
{
    const struct recipient *recipient = &envelope->recipients.items[index];

    if (recipient->kind != RECIPIENT_ADDRESS || recipient->parent >= index ||
        target_is_reroute(envelope, index) ||
        domain_sets_apart(recipient, envelope_address(envelope, recipient->parent)))
        return false;
    char *own = domain_canonical(config, recipient->address);
    char *parents = domain_canonical(config, envelope_address(envelope, recipient->parent));
    bool same =
        text_equal(own, parents) ||
        domain_repeats_name(config, recipient, envelope_address(envelope, recipient->parent));
    free(own);
    free(parents);
    return same;
}

/* A target of a .forward, of an :include: list, or of an alias that has an owner. */
static bool is_resubmitted(const struct envelope *envelope, size_t index)
{
    const struct recipient *all = envelope->recipients.items;

    return all[index].grant == GRANT_FORWARD || all[index].sender ||
           (all[index].parent < index && all[all[index].parent].kind == RECIPIENT_INCLUDE);
}

/* A command is a separate destination for each user or alias that names it. */
static char *name_destination(const struct recipient *recipient)
{
    struct buffer name = {0};

    target_describe(recipient, &name);
    if (recipient->granted_by)
        buffer_format(&name, " (%.*s)", (int)strcspn(recipient->granted_by, "\n"),
                      recipient->granted_by);
    return buffer_take(&name);
}

static enum route_need route_to_lmtp(struct router *router, const char *address,
                                     struct route *route)
{
    const struct config *config = router->resolver.config;
    enum lookup namesake = namesake_find(config, router->resolver.virtual_aliases, address);

    if (namesake == LOOKUP_PENDING)
        return NEED_PAUSE;
    remote_route_to(config, &config->mailbox_lmtp, route);
    route->may_go_bare =
        namesake == LOOKUP_MISSING && domain_is_local(config, domain_of(address).text);
    return NEED_NOTHING;
}

/* The hub's domain may well be a local one too. */
static bool is_at_hub(const struct config *config, const struct recipient *recipient)
{
    return recipient->kind == RECIPIENT_MAILBOX && config->mail_hub.domain &&
           text_equal_nocase(address_domain(recipient->address), config->mail_hub.domain);
}

/* The virtual aliases are unreadable, and may have gained the domain that a route would refuse. */
static void await_virtual_aliases(const struct query *query)
{
    const struct aliases *table = query->resolver->virtual_aliases;
    struct route *route = query->route;
    struct problem problem;

    if (route->outcome.kind != OUTCOME_FAILED || !aliases_may_lack_names(table, &problem))
        return;
    route_free(route);
    *route = (struct route){.kind = ROUTE_REFUSE, .is_our_trouble = true};
    outcome_set(&route->outcome, OUTCOME_DEFERRED, "4.3.5", "virtual_aliases may declare %s: %s",
                domain_of(query->address).text, problem.text);
}

static enum route_need route_away(struct query *query, const struct envelope *envelope,
                                  size_t index, bool may_be_declared)
{
    const struct config *config = query->resolver->config;
    const struct recipient *recipient = &envelope->recipients.items[index];
    struct sender_facts sender = {envelope_sender(envelope, index), recipient->sender != NULL,
                                  envelope->origin, envelope->uid};

    if (recipient->kind == RECIPIENT_ADDRESS && router_needs_files(config, query->address)) {
        enum route_need need = resolve_redirect(query);

        if (query->route->kind != ROUTE_REMOTE)
            return need;
    }
    router_route_remote(config, &sender, query->address, query->route);
    if (may_be_declared)
        await_virtual_aliases(query);
    return NEED_NOTHING;
}

static void add_alias_domain(const struct config *config, const char *name, struct route *route)
{
    char *address = address_qualify(name, config->alias_domain);

    route->kind = ROUTE_EXPAND;
    recipients_add(&route->targets, RECIPIENT_ADDRESS, address);
    free(address);
}

enum route_need router_decide(struct router *router, const struct envelope *envelope, size_t index,
                              const struct account_answers *answers, struct route *route)
{
    const struct config *config = router->resolver.config;
    const struct recipient *recipient = &envelope->recipients.items[index];
    enum lookup declared = recipient->kind == RECIPIENT_ADDRESS
                               ? router_find_declared(router, recipient->address)
                               : LOOKUP_MISSING;
    struct query query = {&router->resolver,
                          recipient->address,
                          answers,
                          route,
                          .has_sender = *envelope_sender(envelope, index) != '\0',
                          .is_declared = declared == LOOKUP_FOUND,
                          .skips_virtual = domain_skips_virtual(config, recipient),
                          .is_resubmitted = is_resubmitted(envelope, index),
                          .names_itself = names_itself(config, envelope, index),
                          .named_in = recipient->grant};

    *route = (struct route){0};
    if (declared == LOOKUP_PENDING)
        return NEED_PAUSE;
    if (query.is_declared)
        return resolve_address(&query);
    if (!recipient_is_named(recipient->kind))
        *route = (struct route){.kind = ROUTE_LOCAL, .mailbox = name_destination(recipient)};
    else if (domain_is_added(config, recipient))
        add_alias_domain(config, recipient->address, route);
    else if (!router_is_ours(config, recipient->address) || is_at_hub(config, recipient))
        return route_away(&query, envelope, index, declared == LOOKUP_FAILED);
    else if (recipient->kind == RECIPIENT_ADDRESS && srs_is_ours(config, recipient->address))
        srs_return_route(router->srs, recipient->address,
                         envelope->arrived ? envelope->arrived : clock_now(), route);
    else if (recipient->kind == RECIPIENT_ADDRESS)
        return resolve_address(&query);
    else if (config->mail_hub.domain)
        remote_route_to_hub(config, recipient->address, route);
    else if (config->mailbox_lmtp.host)
        return route_to_lmtp(router, recipient->address, route);
    else
        return resolve_user(&query);
    return NEED_NOTHING;
}

enum route_need router_verify(struct router *router, const char *address,
                              const struct account_answers *answers, struct route *route)
{
    const struct config *config = router->resolver.config;
    enum lookup declared = router_find_declared(router, address);
    struct query query = {&router->resolver, address, answers, route,
                          .is_declared = declared == LOOKUP_FOUND};
    char *name = address_local_part(address);
    bool is_postmaster = text_equal_nocase(name, "postmaster");

    free(name);
    *route = (struct route){0};
    if (declared == LOOKUP_PENDING)
        return NEED_PAUSE;
    if (srs_is_ours(config, address))
        srs_return_route(router->srs, address, clock_now(), route);
    else if (!is_postmaster)
        return query.is_declared || router_is_ours(config, address) ? resolve_address(&query)
                                                                    : resolve_redirect(&query);
    return NEED_NOTHING;
}

void router_open_srs(struct router *router)
{
    const char *path = router->resolver.config->srs_secret;
    struct problem unused; /* the route of such an address says so */

    if (path)
        router_take_srs(router, srs_load(router->resolver.config,
                                         open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY | O_NONBLOCK),
                                         &unused));
}

void router_route(struct router *router, const struct envelope *envelope, size_t index,
                  struct route *route)
{
    struct account_answers answers = {0};
    enum route_need need;

    while ((need = router_decide(router, envelope, index, &answers, route)) != NEED_NOTHING) {
        if (!router->accounts)
            router->accounts = accounts_new(NULL);
        if (need == NEED_PAUSE)
            aliases_pause();
        else
            accounts_wait_for(router->accounts, route->mailbox, &answers);
        route_free(route);
    }
    account_answers_free(&answers);
}

#include "route/resolve.h"

#include <stdlib.h>
#include <string.h>

#include "mail/address.h"
#include "route/archive.h"
#include "route/domain.h"
#include "route/remote.h"
#include "route/targets.h"

/* The owner of a list gets its bounces. Mail from <> stays so, or a bounce could cause another. */
static enum lookup apply_owner(struct query *query, struct aliases *aliases, const char *key)
{
    struct recipients *targets = &query->route->targets;
    struct recipients owners = {0};
    struct problem unused;
    char *name = mem_format("owner-%s", key);
    bool is_public = *query->domain && !text_equal(query->domain, "localhost");
    char *owner =
        address_qualify(name, is_public ? query->domain : query->resolver->config->hostname);
    enum lookup lookup = query->has_sender && address_check(owner, &unused)
                             ? aliases_find(aliases, name, &owners, &query->problem)
                             : LOOKUP_MISSING;

    /* A mistake in the owner's entry is to hold up only the owner's mail. */
    bool has_owner = lookup == LOOKUP_FOUND || lookup == LOOKUP_FAILED;

    for (size_t i = 0; has_owner && i < targets->count; i++)
        targets->items[i].sender = mem_strdup(owner);
    recipients_free(&owners);
    free(owner);
    free(name);
    return lookup == LOOKUP_PENDING ? LOOKUP_PENDING : LOOKUP_FOUND;
}

/* The target "@domain" keeps the local part of the address. */
static void keep_local_part(struct recipient *target, const char *address)
{
    char *domain = target->address;

    if (target->kind != RECIPIENT_ADDRESS || domain[0] != '@')
        return;
    target->address = mem_format("%.*s%s", (int)address_local_length(address), address, domain);
    free(domain);
}

/* The addresses among the targets get the tag, unless that was a part of the entry's name. */
static void pass_on_tag(const struct query *query, const char *key)
{
    const struct recipients *targets = &query->route->targets;
    size_t untagged = strlen(query->untagged);
    int length = (int)(strlen(query->name) - untagged);

    if (length == 0 || query->address[0] == '"' || text_after(key, query->name))
        return;
    for (struct recipient *each = targets->items; each < targets->items + targets->count; each++) {
        int local = (int)address_local_length(each->address);
        char *tagged = mem_format("%.*s%.*s%s", local, each->address, length,
                                  query->address + untagged, each->address + local);
        struct problem unused;

        if (local > 0 && recipient_is_named(each->kind) && address_check(tagged, &unused))
            mem_replace(&each->address, tagged);
        free(tagged);
    }
}

/* Turns an expansion into a refusal, if that is what its target stands for. */
static bool take_refusal(struct route *route)
{
    if (route->targets.items[0].outcome.kind == OUTCOME_NONE)
        return false;
    route->kind = ROUTE_REFUSE;
    route->is_refused_by_alias = true;
    outcome_copy(&route->outcome, &route->targets.items[0].outcome);
    recipients_truncate(&route->targets, 0);
    return true;
}

static enum lookup follow_entry(struct query *query, struct aliases *aliases, enum grant_kind grant,
                                const char *key)
{
    struct route *route = query->route;

    if (take_refusal(route))
        return LOOKUP_FOUND;
    if (grant == GRANT_VIRTUAL && query->resolver->config->virtual_keeps_tag)
        pass_on_tag(query, key);
    keep_local_part(route->targets.items, query->address);
    targets_grant(&route->targets, grant, key);
    targets_keep_tag(&route->targets, query->resolver->config, key, query->address);
    return apply_owner(query, aliases, key);
}

/* The key is NAME@DOMAIN, or the bare name if `domain` is NULL. */
static enum lookup try_key(struct query *query, enum grant_kind grant, const char *name,
                           const char *domain)
{
    const struct resolver *resolver = query->resolver;
    struct aliases *aliases =
        grant == GRANT_VIRTUAL ? resolver->virtual_aliases : resolver->aliases;
    char *key = domain ? mem_format("%s@%s", name, domain) : mem_strdup(name);
    enum lookup lookup = aliases_find(aliases, key, &query->route->targets, &query->problem);

    if (lookup == LOOKUP_FOUND)
        lookup = follow_entry(query, aliases, grant, key);
    free(key);
    return lookup;
}

static enum lookup try_names(struct query *query, enum grant_kind grant, const char *domain)
{
    enum lookup lookup = try_key(query, grant, query->name, domain);

    if (lookup == LOOKUP_MISSING && !text_equal(query->name, query->untagged))
        lookup = try_key(query, grant, query->untagged, domain);
    return lookup;
}

/* Every domain has a postmaster (RFC 5321 section 4.5.1), and people answer our reports. */
static enum lookup try_role(struct query *query, enum grant_kind grant, const char *target)
{
    if (archive_is_owner(query->resolver->config, query->address))
        target = "postmaster";
    else if (!text_equal(query->untagged, "postmaster") &&
             !text_equal(query->untagged, "mailer-daemon"))
        return LOOKUP_MISSING;
    recipients_add(&query->route->targets, RECIPIENT_ADDRESS, target)->grant = grant;
    return LOOKUP_FOUND;
}

/* In Postfix's order: the address, the bare name, and the whole domain. */
static enum lookup try_virtual_keys(struct query *query, bool has_addresses, bool has_bare_names)
{
    enum lookup lookup = LOOKUP_MISSING;

    if (query->names_itself)
        return LOOKUP_MISSING;
    if (has_addresses)
        lookup = try_names(query, GRANT_VIRTUAL, query->domain);
    /* A bare name with a dot may be the line that declares a domain. */
    if (lookup == LOOKUP_MISSING && has_bare_names &&
        !domain_is_virtual(query->resolver->config, query->untagged))
        lookup = try_names(query, GRANT_VIRTUAL, NULL);
    if (lookup == LOOKUP_MISSING && has_addresses)
        lookup = try_key(query, GRANT_VIRTUAL, "", query->domain);
    return lookup;
}

/* Mail for a domain that is not known to have virtual aliases does not wait for a broken file. */
static enum lookup unless_unreadable(const struct query *query, enum lookup lookup)
{
    struct problem unused;

    return lookup == LOOKUP_FAILED &&
                   aliases_may_lack_names(query->resolver->virtual_aliases, &unused)
               ? LOOKUP_MISSING
               : lookup;
}

/* Postfix adds its own domain to a bare target before it looks that up. */
static bool stands_for_own_address(const struct query *query)
{
    const struct config *config = query->resolver->config;

    return !*query->domain && query->named_in != GRANT_NONE && !query->names_itself &&
           config_domain_listed(&config->implied_virtual_domains, config->recipient_domain);
}

static enum lookup try_virtual(struct query *query)
{
    const struct config *config = query->resolver->config;
    bool is_virtual = query->is_declared || domain_is_virtual(config, query->domain);
    bool has_bare_names = domain_is_local(config, query->domain);
    enum lookup lookup = stands_for_own_address(query)
                             ? try_names(query, GRANT_VIRTUAL, config->recipient_domain)
                             : LOOKUP_MISSING;

    if (lookup == LOOKUP_MISSING)
        lookup = try_virtual_keys(query, *query->domain != '\0', has_bare_names);
    if (is_virtual && lookup == LOOKUP_MISSING && !query->names_itself)
        return try_role(query, GRANT_VIRTUAL, "postmaster");
    return is_virtual ? lookup : unless_unreadable(query, lookup);
}

static enum lookup try_redirect(struct query *query)
{
    const struct config *config = query->resolver->config;
    bool is_listed = config_domain_listed(&config->redirect_domains, query->domain);
    enum lookup lookup =
        try_virtual_keys(query, is_listed, text_equal(query->domain, config->recipient_domain));

    if (!is_listed)
        return unless_unreadable(query, lookup);
    return lookup == LOOKUP_MISSING && !query->names_itself &&
                   aliases_may_lack_names(query->resolver->virtual_aliases, &query->problem)
               ? LOOKUP_FAILED
               : lookup;
}

static enum lookup try_alias(struct query *query)
{
    bool was_tried = query->names_itself && query->named_in != GRANT_VIRTUAL;
    enum lookup lookup = was_tried ? LOOKUP_MISSING : try_names(query, GRANT_ALIAS, NULL);

    return lookup == LOOKUP_MISSING ? try_role(query, GRANT_ALIAS, "root") : lookup;
}

static enum lookup try_account(struct query *query, const char *name)
{
    const struct account_answer *answer = account_answers_find(query->answers, name);

    if (!answer) {
        query->route->mailbox = mem_strdup(name);
        return LOOKUP_PENDING;
    }
    if (answer->lookup == LOOKUP_FOUND) {
        query->route->kind = ROUTE_LOCAL;
        query->route->mailbox = mem_strdup(answer->text);
    } else if (answer->lookup == LOOKUP_FAILED) {
        problem_set(&query->problem, "%s", answer->text);
    }
    return answer->lookup;
}

static enum lookup try_user(struct query *query)
{
    struct strings names = {0};
    enum lookup lookup = LOOKUP_MISSING;

    user_names(query->resolver->config, query->address, &names);
    for (size_t i = 0; i < names.count && lookup == LOOKUP_MISSING; i++)
        lookup = try_account(query, names.items[i]);
    strings_free(&names);
    return lookup;
}

/* The hub has the mailboxes, and reads the .forward files. */
static enum lookup try_hub(struct query *query)
{
    const struct hub_setting *hub = &query->resolver->config->mail_hub;
    enum lookup lookup = hub->takes_all ? LOOKUP_FOUND : try_user(query);

    if (lookup == LOOKUP_FOUND)
        remote_route_to_hub(query->resolver->config, query->address, query->route);
    return lookup;
}

/* Everything but the catch-all. */
static enum lookup try_steps(struct query *query)
{
    const struct resolver *resolver = query->resolver;
    bool is_local = domain_is_local(resolver->config, query->domain);
    enum lookup lookup = query->skips_virtual ? LOOKUP_MISSING : try_virtual(query);

    if (lookup == LOOKUP_MISSING && is_local)
        lookup = try_alias(query);
    if (lookup == LOOKUP_MISSING && query->skips_virtual && query->is_resubmitted)
        lookup = try_virtual(query);
    if (lookup == LOOKUP_MISSING && is_local)
        lookup = resolver->config->mail_hub.domain ? try_hub(query) : try_user(query);
    if (lookup == LOOKUP_MISSING && query->skips_virtual && !query->is_resubmitted)
        lookup = try_virtual(query);
    if (lookup != LOOKUP_MISSING || query->names_itself)
        return lookup;
    bool is_virtual = domain_is_virtual(resolver->config, query->domain);

    if ((is_local && aliases_may_lack_names(resolver->aliases, &query->problem)) ||
        aliases_may_lack_names(resolver->virtual_aliases, &query->problem))
        return LOOKUP_FAILED;
    /* Only one of them, as two slow mounts might never be confirmed at the same moment. */
    return aliases_confirm(is_virtual ? resolver->virtual_aliases : resolver->aliases)
               ? LOOKUP_MISSING
               : LOOKUP_PENDING;
}

static enum lookup try_address(struct query *query, enum lookup (*steps)(struct query *query))
{
    *query->route = (struct route){.kind = ROUTE_EXPAND};
    query->name = text_lower(address_local_part(query->address));
    query->untagged =
        mem_strndup(query->name, user_untagged_length(query->resolver->config, query->name));
    query->domain = mem_strdup(domain_of(query->address).text);
    enum lookup lookup = steps(query);

    free(query->name);
    free(query->untagged);
    free(query->domain);
    return lookup;
}

/* A catch-all that names nobody is a mistake in the settings, and so no reason to bounce. */
static enum lookup check_catch_all(struct query *query, const struct recipient *target)
{
    const struct config *config = query->resolver->config;
    const struct domain_name domain = domain_of(target->address);
    struct route route = {0};
    struct query check = {.resolver = query->resolver,
                          .address = target->address,
                          .answers = query->answers,
                          .route = &route};

    if (target_needs_grant(target)) {
        problem_set(&query->problem,
                    "only an alias can name a command, file or list; make one, and name it here");
        return LOOKUP_FAILED;
    }
    if (!domain_is_local(config, domain.text) && !domain_is_virtual(config, domain.text))
        return LOOKUP_FOUND;
    enum lookup lookup =
        target->kind == RECIPIENT_MAILBOX ? try_user(&check) : try_address(&check, try_steps);

    if (lookup == LOOKUP_PENDING)
        mem_replace(&query->route->mailbox, route.mailbox);
    route_free(&route);
    if (lookup != LOOKUP_MISSING)
        return lookup == LOOKUP_PENDING ? LOOKUP_PENDING : LOOKUP_FOUND;
    problem_set(&query->problem, "%s is no user or alias", target->address);
    return LOOKUP_FAILED;
}

static enum lookup try_catch_all(struct query *query)
{
    const struct config *config = query->resolver->config;
    struct recipients *targets = &query->route->targets;

    if (!config->catch_all || query->names_itself ||
        !domain_is_local(config, domain_of(query->address).text))
        return LOOKUP_MISSING;
    enum lookup lookup = targets_parse_alias(config->catch_all, targets, &query->problem)
                             ? LOOKUP_FOUND
                             : LOOKUP_FAILED;

    if (lookup == LOOKUP_FOUND && targets->count > 0 && take_refusal(query->route))
        return LOOKUP_FOUND;
    if (lookup == LOOKUP_FOUND && targets->count > 0)
        keep_local_part(targets->items, query->address);
    for (size_t i = 0; lookup == LOOKUP_FOUND && i < targets->count; i++)
        lookup = check_catch_all(query, &targets->items[i]);
    if (lookup == LOOKUP_FAILED)
        problem_prefix(&query->problem, "catch_all");
    return lookup == LOOKUP_FOUND && targets->count == 0 ? LOOKUP_MISSING : lookup;
}

static enum route_need conclude(const struct query *query, enum lookup lookup)
{
    struct route *route = query->route;

    if (lookup == LOOKUP_PENDING)
        return route->mailbox ? NEED_ACCOUNT : NEED_PAUSE;
    if (lookup == LOOKUP_FOUND)
        return NEED_NOTHING;
    route_free(route);
    route->kind = ROUTE_REFUSE;
    if (lookup == LOOKUP_FAILED)
        outcome_set(&route->outcome, OUTCOME_DEFERRED, "4.3.5", "%s", query->problem.text);
    else if (query->names_itself)
        outcome_set(&route->outcome, OUTCOME_FAILED, "5.4.6",
                    "%s is no user, and its alias is a loop", query->address);
    else
        outcome_set(&route->outcome, OUTCOME_FAILED, "5.1.1", "unknown user %s", query->address);
    return NEED_NOTHING;
}

/* A bare name with a dot looks like a declaration, so the address must have an entry too. */
static enum lookup try_declared(struct query *query)
{
    struct aliases *table = query->resolver->virtual_aliases;
    enum lookup lookup =
        strchr(query->domain, '.') ? aliases_has(table, query->domain) : LOOKUP_MISSING;

    if (lookup != LOOKUP_FOUND)
        return lookup == LOOKUP_MISSING && aliases_may_lack_names(table, &query->problem)
                   ? LOOKUP_FAILED
                   : lookup;
    query->is_declared = true;
    lookup = try_virtual(query);
    if (lookup == LOOKUP_MISSING && aliases_may_lack_names(table, &query->problem))
        return LOOKUP_FOUND;
    return lookup == LOOKUP_FAILED ? LOOKUP_FOUND : lookup; /* an entry with a mistake */
}

enum lookup resolve_declared(const struct resolver *resolver, const char *address)
{
    struct route route;
    enum lookup lookup =
        try_address(&(struct query){resolver, address, .route = &route}, try_declared);

    route_free(&route);
    return lookup;
}

enum route_need resolve_address(struct query *query)
{
    const struct config *config = query->resolver->config;
    enum lookup lookup = try_address(query, try_steps);

    /* An LMTP server has mailboxes for people who are not users of this host. */
    if (lookup == LOOKUP_MISSING && query->names_itself && config->mailbox_lmtp.host) {
        route_free(query->route);
        remote_route_to(config, &config->mailbox_lmtp, query->route);
        return NEED_NOTHING;
    }
    return conclude(query, lookup == LOOKUP_MISSING ? try_catch_all(query) : lookup);
}

enum route_need resolve_user(struct query *query)
{
    *query->route = (struct route){0};
    return conclude(query, try_user(query));
}

enum route_need resolve_redirect(struct query *query)
{
    enum lookup lookup = try_address(query, try_redirect);

    if (lookup != LOOKUP_MISSING)
        return conclude(query, lookup);
    query->route->kind = ROUTE_REMOTE;
    return NEED_NOTHING;
}

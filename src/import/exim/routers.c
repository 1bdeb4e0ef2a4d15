/* Follows the routers in their order, and carries over those that send mail to other hosts. */
#include <string.h>

#include "config/config.h"
#include "import/convert.h"
#include "import/exim/reader.h"
#include "import/words.h"

/* Options that change nothing about who gets the mail. */
static const char harmless[] =
    "debug_print more verify expn log_as_local cannot_route_message retry_use_local_part "
    "same_domain_copy_routing host_find_failed ignore_target_hosts hosts_randomize dnssec_request* "
    "allow_* forbid_* directory_transport file_transport pipe_transport "
    "reply_transport check_ancestor skip_syntax_errors syntax_errors_* qualify_preserve_domain "
    "group initgroups";

enum scope {
    SCOPE_ALL,
    SCOPE_LOCAL,
    SCOPE_REMOTE,
    SCOPE_LISTED, /* the router's `domains` */
};

struct walk {
    struct exim *exim;
    bool has_default; /* a router has taken all remote mail */
    struct pairs alias_files;

    /* The router in hand. */
    struct exim_block *router;
    enum scope scope;
    struct pairs domains;
};

static void find_scope(struct walk *walk)
{
    struct plan *plan = walk->exim->plan;
    const struct exim_option *option = exim_take(walk->router, "domains");
    const char *list = option ? exim_normal(plan, option->value) : "*";
    const char *others = text_after(list, "!+local_domains:");

    if (text_equal(list, "*")) {
        walk->scope = walk->has_default ? SCOPE_LOCAL : SCOPE_ALL;
    } else if (text_equal(list, "+local_domains")) {
        walk->scope = SCOPE_LOCAL;
    } else if (text_equal(list, "!+local_domains") || (others && text_equal(others, "*"))) {
        walk->scope = SCOPE_REMOTE;
    } else if (option) {
        walk->scope = SCOPE_LISTED;
        exim_domains(walk->exim, others ? others : option->value, option->source, OMIT_SERIOUS,
                     &walk->domains);
        /* A list that ends in a negation matches everything else. */
        const char *last = strrchr(list, ':') ? strrchr(list, ':') + 1 : list;
        if (*last == '!')
            plan_omit(plan, option->source, OMIT_SERIOUS,
                      "the domains of the router %s end in an exception, which we cannot follow",
                      walk->router->name);
        for (size_t i = walk->domains.count; others && i-- > 0;) {
            if (exim_is_local(walk->exim, walk->domains.items[i].key))
                walk->domains.items[i] = walk->domains.items[--walk->domains.count];
        }
    }
}

/* `hosts` is NULL for the domain's MX hosts. */
static void add_route(struct walk *walk, const char *pattern, const char *hosts,
                      struct source source)
{
    struct exim *exim = walk->exim;
    bool is_default = text_equal(pattern, "*");

    if (walk->has_default && !exim_is_local(exim, pattern))
        return;
    const char *hop = exim_hop(exim, walk->router, hosts, source);
    walk->has_default |= is_default;
    if (!hop)
        return;
    if (walk->scope != SCOPE_REMOTE && !(is_default && !hosts))
        strings_add(&exim->routed, pattern);
    if (!is_default)
        plan_set(exim->plan, source, "route", "%s %s", pattern, hop);
    else if (hosts)
        plan_set(exim->plan, source, "smarthost", "%s", hop);
}

/* For those of the router's domains that a pattern of its own matches. */
static void add_routes(struct walk *walk, const char *pattern, const char *hosts,
                       struct source source)
{
    const struct pairs *domains =
        walk->scope == SCOPE_LOCAL ? &walk->exim->local_domains : &walk->domains;

    if (walk->scope == SCOPE_ALL || walk->scope == SCOPE_REMOTE)
        add_route(walk, pattern, hosts, source);
    for (size_t i = 0; i < domains->count; i++) {
        const struct pair *domain = &domains->items[i];

        if (config_domain_matches(pattern, domain->key))
            add_route(walk, domain->key, hosts, hosts ? source : domain->source);
        else if (config_domain_matches(domain->key, pattern))
            add_route(walk, pattern, hosts, source);
    }
}

/* "HOSTS [OPTION...]". The hosts have quotes if they have blanks. */
static const char *hosts_of(struct walk *walk, const char *data, struct source source)
{
    struct plan *plan = walk->exim->plan;
    size_t length = text_unquoted_span(data, " \t");
    struct strings options = {0};

    strings_split(&options, data + length, " \t");
    for (size_t i = 0; i < options.count; i++) {
        if (!words_have("byname bydns randomize no_randomize", options.items[i]))
            plan_omit(plan, source, OMIT_SERIOUS, "\"%s\" in a route is not carried over",
                      options.items[i]);
    }
    strings_free(&options);
    return text_equal(data, "byname") ? "" : exim_unquote(plan, data, length);
}

static void carry_route_list(struct walk *walk, const struct exim_option *list)
{
    struct strings rules = {0};

    exim_split(list->value, ';', &rules);
    for (size_t i = 0; i < rules.count; i++) {
        char *data = rules.items[i];
        const char *pattern = strsep(&data, " \t");
        const char *hosts = hosts_of(walk, data ? text_trim(data) : "", list->source);
        struct pairs patterns = {0};

        exim_domains(walk->exim, pattern, list->source, OMIT_SERIOUS, &patterns);
        for (size_t j = 0; j < patterns.count; j++)
            add_routes(walk, patterns.items[j].key, hosts, list->source);
        pairs_free(&patterns);
    }
    strings_free(&rules);
}

static bool carry_route_data(struct walk *walk, const struct exim_option *data)
{
    struct plan *plan = walk->exim->plan;
    const char *type = "";
    const char *path = exim_lookup(plan, data->value, "$domain", &type);
    bool is_partial = text_after(type, "partial-") != NULL;
    struct pairs table = {0};
    struct problem problem;

    if (!path && !strchr(data->value, '$')) {
        add_routes(walk, "*", hosts_of(walk, data->value, data->source), data->source);
        return true;
    }
    if (!path || !pairs_read(plan, path, PAIRS_COLON | PAIRS_OPTIONAL, &table, &problem))
        return false;
    pairs_sort_domains(&table);
    pairs_index(&table);
    /* The usual router looks both its domains and their hosts up in this file. */
    if (walk->domains.count && text_equal(walk->domains.items[0].source.file, path)) {
        walk->scope = SCOPE_ALL;
        walk->domains.count = 0;
    }
    for (size_t i = 0; i < table.count; i++) {
        const struct pair *entry = &table.items[i];
        const char *hosts = hosts_of(walk, entry->value, entry->source);
        const char *parent = is_partial ? text_after(entry->key, "*.") : NULL;

        if (*entry->key == '*' && !parent && !(!entry->key[1] && strchr(type, '*'))) {
            plan_omit(plan, entry->source, OMIT_MINOR, "\"%s\" matched nothing for Exim either",
                      entry->key);
            continue;
        }
        if (parent && !pairs_find(&table, parent))
            add_routes(walk, parent, hosts, entry->source);
        add_routes(walk, entry->key, hosts, entry->source);
    }
    pairs_free(&table);
    return true;
}

/* A redirect router that fails every address. */
static bool carry_refusal(struct walk *walk)
{
    struct exim *exim = walk->exim;
    const struct exim_option *data = exim_take(walk->router, "data");

    if (!data || !text_after(data->value, ":fail:") || exim_leftover(walk->router, harmless))
        return false;
    if (!walk->has_default)
        plan_set(exim->plan, data->source, "route", "* refuse");
    walk->has_default = true;
    return true;
}

static bool carry_remote(struct walk *walk, const char *driver)
{
    struct exim_block *router = walk->router;
    const struct exim_option *list = exim_take(router, "route_list");
    const struct exim_option *data = exim_take(router, "route_data");

    /* A satellite's second router sends on what `mail_hub` does. */
    if (plan_has(walk->exim->plan, "mail_hub") && plan_has(walk->exim->plan, "smarthost") &&
        exim_take(router, "check_local_user"))
        return true;
    (void)exim_take(router, "transport");
    (void)exim_take(router, "fallback_hosts");
    if (exim_leftover(router, harmless))
        return false;
    if (text_equal(driver, "dnslookup"))
        add_routes(walk, "*", NULL, router->source);
    else if (list)
        carry_route_list(walk, list);
    else
        return data && carry_route_data(walk, data);
    return true;
}

static bool carry(struct walk *walk)
{
    struct exim_block *router = walk->router;
    const char *driver = exim_value(router, "driver", "");

    size_t listed = walk->exim->plan->count;

    find_scope(walk);
    /* A domain that was left out may be a local one, whose names only this router knew. */
    if (walk->exim->plan->count > listed)
        walk->exim->unknown_names = router->source;
    if (text_equal(driver, "ipliteral") || (walk->scope == SCOPE_LISTED && !walk->domains.count))
        return true;
    if (words_have("dnslookup manualroute", driver))
        return carry_remote(walk, driver);
    if (walk->scope == SCOPE_REMOTE)
        return carry_refusal(walk);
    if (walk->scope == SCOPE_LISTED)
        return exim_virtual_router(walk->exim, router, harmless, &walk->domains);
    return exim_local_router(walk->exim, router, harmless, &walk->alias_files);
}

static void give_up(const struct walk *walk)
{
    const struct exim_block *router = walk->router;

    plan_omit(walk->exim->plan, router->source, OMIT_SERIOUS,
              "the router %s is not carried over; see where its mail should go", router->name);
    if (walk->scope != SCOPE_REMOTE)
        walk->exim->unknown_names = router->source;
}

/* A local domain that a router sends elsewhere is, in our terms, one that we relay to. */
static void carry_local_domains(struct exim *exim)
{
    struct table seen = {0};

    for (size_t i = 0; i < exim->local_domains.count; i++) {
        const struct pair *domain = &exim->local_domains.items[i];
        bool is_routed = config_domain_listed(&exim->routed, domain->key) &&
                         !text_equal(domain->key, "localhost");

        if (table_add_key(&seen, domain->key))
            plan_set(exim->plan, domain->source, is_routed ? "relay_domains" : "local_domains",
                     "%s", domain->key);
    }
    table_free_keys(&seen);
}

void exim_routers(struct exim *exim)
{
    const struct exim_blocks *routers = &exim->config.blocks[EXIM_ROUTERS];
    struct walk walk = {.exim = exim};

    for (size_t i = 0; i < routers->count; i++) {
        walk.router = &routers->items[i];
        if (!carry(&walk))
            give_up(&walk);
        pairs_free(&walk.domains);
        walk.domains = (struct pairs){0};
    }
    if (!walk.has_default)
        plan_omit(exim->plan, exim->source, OMIT_SERIOUS,
                  "no router that was carried over takes remote mail");
    carry_local_domains(exim);
    exim_aliases(exim, &walk.alias_files);
    if (exim->unknown_names.file)
        convert_unknown_recipients(exim->plan, exim->unknown_names, NULL);
    pairs_free(&walk.alias_files);
}

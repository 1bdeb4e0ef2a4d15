/* Follows the aliases, but not a .forward or a list, which are their owners' to read. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cmd/ringtwice/setup/findings.h"
#include "mail/address.h"
#include "route/alias_text.h"
#include "route/aliases.h"
#include "route/router.h"
#include "route/targets.h"

enum {
    RECIPIENTS_FOLLOWED = 100,
    ALIASES_MILLISECONDS = 10000, /* a large file, or a slow directory, must not take all day */
};

struct walk {
    struct check *check;
    struct router *router;
    struct table told; /* the dead ends, as many aliases may lead to one */
    const char *what;  /* is being followed */
    bool is_vital;     /* it must not be refused even on purpose, and its domains are looked up */
};

static void tell(struct walk *walk, const char *target, const char *why)
{
    if (!table_add_key(&walk->told, target))
        return;
    if (text_ends_nocase(why, target))
        check_warning(walk->check, "%s is not delivered: %s", walk->what, why);
    else
        check_warning(walk->check, "%s is not delivered: %s (%s)", walk->what, why, target);
}

/* A word with any of the shell's own characters may stand for another path. */
static void check_path(struct walk *walk, const struct recipient *target)
{
    bool is_pipe = target->kind == RECIPIENT_PIPE;
    char *path = mem_strndup(target->address, strcspn(target->address, is_pipe ? " \t" : ""));

    if (path[0] == '/' && !strpbrk(path, SHELL_CHARACTERS) && access(path, F_OK) < 0 &&
        errno == ENOENT)
        tell(walk, path, is_pipe ? "there is no such program" : "there is no such list");
    free(path);
}

static void check_domain(struct walk *walk, const char *address, const struct nexthop *hop)
{
    struct location location;

    check_locate(walk->check, hop, &location);
    if (location.hosts.count == 0 && location.failure.kind == OUTCOME_FAILED)
        tell(walk, address, location.failure.text);
    location_free(&location);
}

static void check_end(struct walk *walk, const struct recipient *target, const struct route *route)
{
    bool is_meant = route->is_refused_by_alias || target->parent == RECIPIENT_NO_PARENT;

    if (route->kind == ROUTE_EXPAND ||
        (route->kind == ROUTE_REFUSE && (walk->is_vital || !is_meant)))
        tell(walk, target->address, route->outcome.text);
    else if (target->kind == RECIPIENT_PIPE || target->kind == RECIPIENT_INCLUDE)
        check_path(walk, target);
    else if (route->kind == ROUTE_REMOTE && walk->is_vital && !route->nexthop.configured)
        check_domain(walk, target->address, &route->nexthop);
}

static void follow(struct walk *walk, const char *what, const char *address)
{
    struct envelope envelope = {.sender = mem_strdup(""), .origin = ORIGIN_LOCAL};
    struct recipients *all = &envelope.recipients;
    struct expansion expansion = {0};
    struct route route;

    walk->what = what;
    recipients_add(all, RECIPIENT_ADDRESS, address);
    for (size_t i = 0; i < all->count && i < RECIPIENTS_FOLLOWED; i++) {
        router_route(walk->router, &envelope, i, &route);
        if (route.kind == ROUTE_EXPAND &&
            expansion_admit(&expansion, walk->check->config, &envelope, i, &route.targets,
                            &route.outcome)) {
            all->items[i].outcome.kind = OUTCOME_EXPANDED;
            targets_move(all, &route.targets);
        } else {
            check_end(walk, &all->items[i], &route);
        }
        route_free(&route);
    }
    expansion_free(&expansion);
    envelope_free(&envelope);
}

static void follow_alias(struct walk *walk, const struct alias *alias)
{
    char *what = mem_format("mail for %s", alias->name);
    char *address = mem_format("%s%s", alias->name[0] == '@' ? "no-such-user" : "", alias->name);

    /* "@old.test @new.test" keeps the name, and is not meant to work for every one. */
    if (alias->name[0] != '@' || !(alias->value[0] == '@' || strstr(alias->value, "%1")))
        follow(walk, what, address);
    free(address);
    free(what);
}

/* check.c tells of a file that cannot be read, and of mistakes in its syntax. */
static void follow_file(struct walk *walk, const char *path, bool is_virtual)
{
    int64_t deadline = clock_steady_ms() + ALIASES_MILLISECONDS;
    struct table entries = {0};
    struct textfile file;
    struct problem unused;
    size_t skipped = 0;

    if (!path || !textfile_open(&file, path, &unused))
        return;
    alias_text_parse(&file, is_virtual, &entries);
    table_each (entry, &entries) {
        if (clock_steady_ms() < deadline)
            follow_alias(walk, CONTAINER_OF(entry, struct alias, entry));
        else
            skipped++;
    }
    if (skipped > 0)
        check_warning(walk->check,
                      "%s: there was no time to follow %zu more aliases; use `ringtwice route`",
                      path, skipped);
    alias_text_free(&entries);
    textfile_close(&file);
}

static bool has_alias(const struct config *config, const char *name)
{
    struct aliases *aliases = aliases_new(config->aliases, ALIASES_OPTIONAL);
    struct recipients targets = {0};
    struct problem problem;
    enum lookup lookup;

    while ((lookup = aliases_find(aliases, name, &targets, &problem)) == LOOKUP_PENDING)
        aliases_pause();
    recipients_free(&targets);
    aliases_free(aliases);
    return lookup == LOOKUP_FOUND;
}

/* A host that only has a smarthost, and no alias for root, means its mail to leave. */
static void check_origin(struct check *check)
{
    const struct config *config = check->config;
    char *root = address_qualify("root", config->recipient_domain);

    if (!router_is_ours(config, root) && (!config->smarthost.host || has_alias(config, "root")))
        check_warning(check,
                      "local_domains lacks %s, the origin, so mail to a bare name such as root "
                      "leaves this host as %s, past the aliases; add it, or set "
                      "`recipient_domain = %s`",
                      config->recipient_domain, root,
                      config_domain_is_local(config, config->hostname) ? config->hostname
                                                                       : "localhost");
    free(root);
}

void check_addresses(struct check *check)
{
    const struct config *config = check->config;

    check_origin(check);
    if (!check->is_mail_user)
        return;
    struct walk walk = {check, router_new(config), .is_vital = true};

    follow(&walk, "mail for postmaster", "postmaster");
    if (has_alias(config, "root"))
        follow(&walk, "mail for root", "root");
    if (config->archive)
        follow(&walk, "archive: the copy", config->archive);
    if (config->catch_all)
        follow(&walk, "catch_all: its mail", "no-such-user");
    walk.is_vital = false;
    follow_file(&walk, config->aliases, false);
    follow_file(&walk, config->virtual_aliases, true);
    table_free_keys(&walk.told);
    router_free(walk.router);
}

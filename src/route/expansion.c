/*
 * Keeps duplicates and loops out of the tree of recipients. A target is dropped only in favour of
 * a recipient that still leads somewhere: two halves of a loop must not each rely on the other.
 * The nodes hold the shape of the tree. What became of a recipient is read from the envelope.
 */
#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "route/domain.h"
#include "route/router.h"
#include "route/targets.h"

enum {
    DEPTH_MAX = 32,
    REROUTES_MAX = 100, /* each takes an edit, unless two processes see different files */
};

struct expansion_node {
    struct table_entry entry;
    char *key;
    size_t index;
    struct expansion_node *parent;
    struct expansion_node *children; /* without those that were found to lead nowhere */
    struct expansion_node *sibling;
    bool is_linked; /* among its parent's children */
    unsigned depth; /* 0 for one that the sender named, or that is routed anew */
    unsigned reroutes;
};

/* The expansion of one recipient. */
struct admission {
    struct expansion *expansion;
    const struct config *config;
    const struct recipient *all;
    struct expansion_node *node;
    const char *via;       /* its address, or the one that led to it */
    struct table admitted; /* the keys of the targets that stay */
    bool looped;           /* a target came back to an ancestor that leads nowhere else */
    bool covered;          /* a target was dropped for a recipient that leads somewhere */
};

/*
 * The same command, file or list is another delivery for another user, alias or list: its rights
 * may differ, and either may cease to name it while it waits.
 */
static char *granted_key(const struct recipient *recipient, const char *via)
{
    const char *trail = recipient->granted_by ? recipient->granted_by : "";
    const char *list = strrchr(trail, '\n');

    return mem_format("%d%s\n%s\n%d%.*s%s", recipient->kind, recipient->address, via,
                      recipient->grant, (int)strcspn(trail, "\n"), trail, list ? list : "");
}

/* Case counts, as Bob and bob may be two users. The local delivery merges those that are one. */
static char *address_key(const struct config *config, enum recipient_kind kind, const char *address,
                         bool skips_virtual)
{
    char *canonical = domain_mailbox(config, address);
    char *key = mem_format("%d%s%s", kind, canonical, skips_virtual ? "\n" : "");

    free(canonical);
    return key;
}

/*
 * A command is told which address led to it, `via`, so it runs once for each. A .forward is the
 * same user's in every local domain, even in one that has virtual aliases.
 */
static char *key_of(const struct config *config, const struct recipient *recipient, const char *via)
{
    if (domain_is_added(config, recipient))
        return mem_format("+%s", recipient->address);
    if (!target_needs_grant(recipient))
        return address_key(config, recipient->kind, recipient->address,
                           domain_skips_virtual(config, recipient));
    bool by_address = recipient->kind == RECIPIENT_PIPE || recipient->grant == GRANT_NONE;
    char *canonical = by_address ? domain_canonical(config, via) : NULL;

    if (canonical && recipient->grant == GRANT_FORWARD)
        *strrchr(canonical, '@') = '\0';
    char *key = granted_key(recipient, canonical ? canonical : "");

    free(canonical);
    return key;
}

static struct expansion_node *find(const struct table *table, const char *key)
{
    struct table_entry *entry = table_find(table, key);

    return entry ? CONTAINER_OF(entry, struct expansion_node, entry) : NULL;
}

static void link_node(struct expansion_node *node)
{
    for (; node->parent && !node->is_linked; node = node->parent) {
        node->sibling = node->parent->children;
        node->parent->children = node;
        node->is_linked = true;
    }
}

static void forget_key(struct expansion *expansion, const char *key)
{
    struct expansion_node *known = find(&expansion->by_key, key);

    if (known)
        table_remove(&expansion->by_key, &known->entry);
}

/* The lists between an address that is routed anew and its stale target have to be read again. */
static void forget_stale(struct expansion *expansion, const struct expansion_node *reroute,
                         const struct recipient *all, const struct config *config)
{
    char *address = domain_canonical(config, all[reroute->index].address);
    bool on_the_way = true;

    for (const struct expansion_node *node = reroute->parent; node && on_the_way;
         node = node->depth > 0 ? node->parent : NULL) {
        if (target_needs_grant(&all[node->index])) {
            forget_key(expansion, node->key);
        } else {
            char *other = domain_canonical(config, all[node->index].address);

            on_the_way = text_equal(other, address); /* an alias may lead to its own user */
            free(other);
        }
    }
    free(address);
}

static void add_node(struct expansion *expansion, const struct config *config,
                     const struct envelope *envelope)
{
    const struct recipient *all = envelope->recipients.items;
    size_t index = expansion->count;
    struct expansion_node *node = mem_alloc(sizeof *node);

    *node = (struct expansion_node){
        .key = key_of(config, &all[index], envelope_address(envelope, index)), .index = index};
    if (all[index].parent < index) {
        node->parent = expansion->nodes[all[index].parent];
        node->depth = node->parent->depth + 1;
        node->reroutes = node->parent->reroutes;
        link_node(node);
    }
    if (target_is_reroute(envelope, index)) {
        node->depth = 0;
        node->reroutes++;
        forget_stale(expansion, node, all, config);
    }
    forget_key(expansion, node->key);
    table_add(&expansion->by_key, &node->entry, node->key);
    expansion->nodes = mem_grow(expansion->nodes, index, sizeof(struct expansion_node *));
    expansion->nodes[expansion->count++] = node;
}

/* Whether the recipient itself has been, or may yet be, delivered or failed. */
static bool is_end(const struct admission *a, const struct expansion_node *node)
{
    const struct recipient *recipient = &a->all[node->index];
    enum outcome_kind kind = recipient->outcome.kind;

    if (node == a->node || kind == OUTCOME_EXPANDED)
        return false;
    if (!recipient->finished || (kind != OUTCOME_NONE && kind != OUTCOME_DEFERRED))
        return true;
    /* Older journals say only "finished". It may have been expanded, and a second copy is safer. */
    return recipient->kind != RECIPIENT_INCLUDE &&
           !(recipient->kind == RECIPIENT_ADDRESS && router_is_ours(a->config, recipient->address));
}

/* Whether there is an end at or below `top`. Dead branches are cut, so each is walked only once. */
static bool leads_somewhere(const struct admission *a, struct expansion_node *top)
{
    struct expansion_node *node = top;

    while (!is_end(a, node)) {
        if (node->children) {
            node = node->children;
        } else if (node == top) {
            return false;
        } else {
            node->parent->children = node->sibling;
            node->is_linked = false;
            node = node->parent;
        }
    }
    return true;
}

enum recurrence {
    RECURS_NOT,
    RECURS_AS_SELF, /* an alias names itself, and so means what the name would without the alias */
    RECURS_BY_FORWARD, /* the mail is back at a user whose .forward sent it on, or at their alias */
    RECURS_AS_LOOP,
};

static enum recurrence find_recurrence(struct admission *a, const struct recipient *target,
                                       const char *key, struct expansion_node **earlier)
{
    struct expansion_node *forwarder = NULL;
    enum grant_kind left_by = target->grant;
    bool is_nearest = true;

    for (*earlier = a->node; *earlier;
         *earlier = (*earlier)->depth > 0 ? (*earlier)->parent : NULL) {
        const struct recipient *ancestor = &a->all[(*earlier)->index];

        if (target->kind == RECIPIENT_INCLUDE && ancestor->kind == RECIPIENT_INCLUDE &&
            text_equal(ancestor->address, target->address))
            return RECURS_AS_LOOP;
        if (left_by == GRANT_FORWARD && ancestor->kind == RECIPIENT_ADDRESS)
            forwarder = *earlier;
        if ((text_equal((*earlier)->key, key) && !domain_sets_apart(target, ancestor->address)) ||
            (ancestor->kind == RECIPIENT_ADDRESS &&
             (left_by == GRANT_ALIAS || left_by == GRANT_FORWARD) &&
             domain_repeats_name(a->config, target, ancestor->address))) {
            *earlier = forwarder ? forwarder : *earlier;
            return forwarder ? RECURS_BY_FORWARD : is_nearest ? RECURS_AS_SELF : RECURS_AS_LOOP;
        }
        is_nearest &= ancestor->kind != RECIPIENT_ADDRESS;
        left_by = ancestor->grant;
    }
    return RECURS_NOT;
}

/* A user without a .forward gets mail without becoming a RECIPIENT_MAILBOX first. */
static bool mailbox_has_it(const struct admission *a, const char *address, bool skips_virtual)
{
    char *key = address_key(a->config, RECIPIENT_ADDRESS, address, skips_virtual);
    const struct expansion_node *user = find(&a->expansion->by_key, key);

    free(key);
    return user && a->all[user->index].outcome.kind == OUTCOME_DELIVERED;
}

/* Imported mail tells for which address a command or file is done, but not who named it. */
static bool was_done_before_import(const struct admission *a, const struct recipient *target)
{
    char *key = key_of(a->config, &(struct recipient){target->kind, target->address}, a->via);
    const struct expansion_node *done = find(&a->expansion->by_key, key);

    free(key);
    return done && a->all[done->index].outcome.kind == OUTCOME_DELIVERED;
}

/* A recipient whose failure is not reported cannot replace one whose failure is. */
static bool can_replace(const struct recipient *known, const struct recipient *target)
{
    enum outcome_kind kind = known->outcome.kind;

    return recipient_wants(known, NOTIFY_FAILURE) || !recipient_wants(target, NOTIFY_FAILURE) ||
           kind == OUTCOME_DELIVERED || kind == OUTCOME_RELAYED;
}

static bool is_duplicate(const struct admission *a, const struct recipient *target, const char *key)
{
    struct expansion_node *known = find(&a->expansion->by_key, key);

    return (known && !domain_sets_apart(target, a->all[known->index].address) &&
            can_replace(&a->all[known->index], target) && leads_somewhere(a, known)) ||
           (target_needs_grant(target) && was_done_before_import(a, target)) ||
           (target->kind == RECIPIENT_MAILBOX && (mailbox_has_it(a, target->address, false) ||
                                                  mailbox_has_it(a, target->address, true)));
}

static bool admit(struct admission *a, struct recipient *target)
{
    struct expansion_node *earlier = NULL;
    char *key = key_of(a->config, target, a->via);
    enum recurrence recurrence =
        domain_is_added(a->config, target) ? RECURS_NOT : find_recurrence(a, target, key, &earlier);

    if (recurrence == RECURS_BY_FORWARD) {
        target->kind = RECIPIENT_MAILBOX;
        mem_replace(&target->address, a->all[earlier->index].address);
        free(key);
        key = key_of(a->config, target, a->via);
    }
    bool duplicate = recurrence != RECURS_AS_LOOP && recurrence != RECURS_AS_SELF &&
                     is_duplicate(a, target, key);

    a->looped |= recurrence == RECURS_AS_LOOP && !leads_somewhere(a, earlier);
    a->covered |= duplicate;
    char *spelling = mem_format("%s\n%s", key,
                                target->kind == RECIPIENT_ADDRESS && target->grant == GRANT_VIRTUAL
                                    ? domain_of(target->address).text
                                    : "");
    bool admitted =
        recurrence != RECURS_AS_LOOP && !duplicate && table_add_key(&a->admitted, spelling);

    free(spelling);
    free(key);
    return admitted;
}

static void free_node(struct expansion_node *node)
{
    free(node->key);
    free(node);
}

/* Keeps the order of those that stay. */
static void drop_unwanted(struct admission *a, struct recipients *targets)
{
    size_t kept = 0;

    for (size_t i = 0; i < targets->count; i++) {
        if (admit(a, &targets->items[i])) {
            struct recipient target = targets->items[i];

            targets->items[i] = targets->items[kept];
            targets->items[kept++] = target;
        }
    }
    recipients_truncate(targets, kept);
    table_free_keys(&a->admitted);
}

static void inherit(struct recipient *target, const struct recipient *parent, bool is_sole)
{
    /* A list with an owner is the end of the sender's request (RFC 3461 section 5.2.7.1). */
    if (target->sender)
        return;
    mem_replace(&target->sender, parent->sender);
    mem_replace(&target->orcpt, parent->orcpt);
    target->notify = is_sole ? parent->notify : parent->notify & ~(unsigned)NOTIFY_SUCCESS;
    if (parent->notify && !target->notify)
        target->notify = NOTIFY_NEVER;
}

bool expansion_admit(struct expansion *expansion, const struct config *config,
                     const struct envelope *envelope, size_t index, struct recipients *targets,
                     struct outcome *outcome)
{
    const struct recipients *all = &envelope->recipients;
    bool reroute = targets->count == 0;

    assert(index < all->count);
    while (expansion->count < all->count)
        add_node(expansion, config, envelope);
    struct admission a = {expansion, config, all->items, expansion->nodes[index],
                          envelope_address(envelope, index)};

    if (all->items[index].granted_by)
        targets_keep_tag(targets, config, all->items[index].granted_by, a.via);
    if (reroute)
        recipients_add(targets, RECIPIENT_ADDRESS, a.via);
    for (size_t i = 0; i < targets->count; i++) {
        targets->items[i].parent = (uint32_t)index;
        inherit(&targets->items[i], &all->items[index], targets->count == 1);
    }
    if (!reroute)
        drop_unwanted(&a, targets);
    link_node(a.node); /* it counted as expanded, which it is only once the journal says so */

    if (a.looped && !a.covered && targets->count == 0)
        outcome_set(outcome, OUTCOME_FAILED, "5.4.6", "the aliases for %s form a loop", a.via);
    else if (a.node->depth >= DEPTH_MAX && !reroute)
        outcome_set(outcome, OUTCOME_FAILED, "5.4.6",
                    "aliases, lists and forwarding are nested more than %d deep", DEPTH_MAX);
    else if (a.node->reroutes >= REROUTES_MAX)
        outcome_set(outcome, OUTCOME_FAILED, "5.4.6", "the aliases for %s keep changing", a.via);
    else if (all->count + targets->count > 2 * (size_t)TARGETS_MAX)
        outcome_set(outcome, OUTCOME_FAILED, "5.5.3", "the message expands to over %d recipients",
                    2 * TARGETS_MAX);
    else
        return true;
    recipients_truncate(targets, 0);
    return false;
}

bool expansion_has_twin(struct expansion *expansion, const struct config *config,
                        const struct envelope *envelope, size_t index)
{
    const struct recipients *all = &envelope->recipients;

    if (all->count == 1 || all->items[index].kind != RECIPIENT_ADDRESS)
        return false;
    while (expansion->named_count < all->count) {
        char *name = domain_canonical(config, all->items[expansion->named_count++].address);

        if (!table_add_key(&expansion->names, name))
            (void)table_add_key(&expansion->repeated_names, name);
        free(name);
    }
    char *own = domain_canonical(config, all->items[index].address);
    bool has_twin = table_find(&expansion->repeated_names, own) != NULL;
    free(own);
    return has_twin;
}

void expansion_free(struct expansion *expansion)
{
    for (size_t i = 0; i < expansion->count; i++)
        free_node(expansion->nodes[i]);
    free(expansion->nodes);
    table_free(&expansion->by_key);
    table_free_keys(&expansion->names);
    table_free_keys(&expansion->repeated_names);
    *expansion = (struct expansion){0};
}

/*
 * Keeps duplicates and loops out of the tree of recipients. A target is dropped only in favour of
 * a recipient that still leads somewhere: two halves of a loop must not each rely on the other.
 */
#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "route/domain.h"
#include "route/router.h"
#include "route/targets.h"

enum {
    DEPTH_MAX = 32
};

struct expansion_node {
    struct table_entry entry;
    char *key;
    size_t index;
    struct expansion_node *parent;
    size_t leaves; /* the recipients at or below this one that have not been expanded */
    bool expanded;
};

/* The expansion of one recipient. */
struct admission {
    struct expansion *expansion;
    const struct config *config;
    const struct recipient *all;
    struct expansion_node *node;
    const char *via;       /* its address, or the one that led to it */
    struct table admitted; /* of nodes that are in no tree */
    bool looped;
};

/* The same command is another delivery for another user, and so it is for another list's owner. */
static char *granted_key(const struct recipient *recipient, const char *via)
{
    const char *trail = recipient->granted_by ? recipient->granted_by : "";
    const char *list = strrchr(trail, '\n');
    int user_length = recipient->grant == GRANT_FORWARD ? (int)strcspn(trail, "\n") : 0;

    return mem_format("%d%s\n%s\n%.*s%s", recipient->kind, recipient->address, via, user_length,
                      trail, list ? list : "");
}

static char *address_key(const struct config *config, enum recipient_kind kind, const char *address)
{
    char *canonical = domain_canonical(config, address);
    char *key = mem_format("%d%s", kind, canonical);

    free(canonical);
    return key;
}

/* A command is told which address led to it, `via`, so it runs once for each. */
static char *key_of(const struct config *config, const struct recipient *recipient, const char *via)
{
    if (!target_needs_grant(recipient))
        return address_key(config, recipient->kind, recipient->address);
    char *canonical = recipient->kind == RECIPIENT_PIPE ? domain_canonical(config, via) : NULL;
    char *key = granted_key(recipient, canonical ? canonical : "");

    free(canonical);
    return key;
}

static struct expansion_node *find(const struct table *table, const char *key)
{
    struct table_entry *entry = table_find(table, key);

    return entry ? CONTAINER_OF(entry, struct expansion_node, entry) : NULL;
}

static void set_expanded(struct expansion_node *node, bool expanded)
{
    if (node->expanded == expanded)
        return;
    node->expanded = expanded;
    for (; node; node = node->parent)
        node->leaves += expanded ? (size_t)-1 : 1;
}

static void add_node(struct expansion *expansion, const struct config *config,
                     const struct envelope *envelope)
{
    const struct recipient *recipient = &envelope->recipients.items[expansion->count];
    const char *via = envelope_address(envelope, expansion->count);
    struct expansion_node *node = mem_alloc(sizeof *node);

    *node = (struct expansion_node){
        .key = key_of(config, recipient, via), .index = expansion->count, .expanded = true};
    if (recipient->parent < node->index) {
        node->parent = expansion->nodes[recipient->parent];
        set_expanded(node->parent, true);
    }
    set_expanded(node, recipient->outcome.kind == OUTCOME_EXPANDED);

    struct expansion_node *earlier = find(&expansion->by_key, node->key);
    if (earlier)
        table_remove(&expansion->by_key, &earlier->entry);
    table_add(&expansion->by_key, &node->entry, node->key);
    expansion->nodes =
        mem_grow(expansion->nodes, expansion->count, sizeof(struct expansion_node *));
    expansion->nodes[expansion->count++] = node;
}

enum kinship {
    KIN_NONE,
    KIN_SELF,    /* an alias names itself, and so means what the name would without the alias */
    KIN_FORWARD, /* the mail is back at a user whose .forward sent it on, or at their alias */
    KIN_LOOP,
};

static enum kinship find_kin(struct admission *a, const struct recipient *target, const char *key,
                             const struct expansion_node **kin)
{
    const struct expansion_node *forwarder = NULL;
    enum grant_kind left_by = target->grant;
    bool is_nearest = true;

    for (*kin = a->node; *kin; *kin = (*kin)->parent) {
        const struct recipient *ancestor = &a->all[(*kin)->index];

        if (target->kind == RECIPIENT_INCLUDE && ancestor->kind == RECIPIENT_INCLUDE &&
            text_equal(ancestor->address, target->address))
            return KIN_LOOP;
        if (left_by == GRANT_FORWARD && ancestor->kind == RECIPIENT_ADDRESS)
            forwarder = *kin;
        if (text_equal((*kin)->key, key)) {
            *kin = forwarder ? forwarder : *kin;
            return forwarder ? KIN_FORWARD : is_nearest ? KIN_SELF : KIN_LOOP;
        }
        is_nearest &= ancestor->kind != RECIPIENT_ADDRESS;
        left_by = ancestor->grant;
    }
    return KIN_NONE;
}

/* A user without a .forward gets mail without becoming a RECIPIENT_MAILBOX first. */
static bool mailbox_has_it(const struct admission *a, const struct recipient *target)
{
    char *key = address_key(a->config, RECIPIENT_ADDRESS, target->address);
    const struct expansion_node *user = find(&a->expansion->by_key, key);

    free(key);
    return user && a->all[user->index].outcome.kind == OUTCOME_DELIVERED;
}

static bool is_duplicate(const struct admission *a, const struct recipient *target, const char *key)
{
    const struct expansion_node *known = find(&a->expansion->by_key, key);

    return (known && known->leaves > 0) ||
           (target->kind == RECIPIENT_MAILBOX && mailbox_has_it(a, target));
}

static bool admit(struct admission *a, struct recipient *target)
{
    const struct expansion_node *kin;
    char *key = key_of(a->config, target, a->via);
    enum kinship kinship = find_kin(a, target, key, &kin);

    if (kinship == KIN_FORWARD) {
        target->kind = RECIPIENT_MAILBOX;
        mem_replace(&target->address, a->all[kin->index].address);
        free(key);
        key = key_of(a->config, target, a->via);
    }
    a->looped |= kinship == KIN_LOOP && kin->leaves == 0;
    if (kinship == KIN_LOOP || find(&a->admitted, key) ||
        (kinship != KIN_SELF && is_duplicate(a, target, key))) {
        free(key);
        return false;
    }
    struct expansion_node *node = mem_alloc(sizeof *node);
    node->key = key;
    table_add(&a->admitted, &node->entry, key);
    return true;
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
    table_each (entry, &a->admitted) {
        table_remove(&a->admitted, entry);
        free_node(CONTAINER_OF(entry, struct expansion_node, entry));
    }
    table_free(&a->admitted);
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

static size_t depth_of(const struct expansion_node *node)
{
    size_t depth = 0;

    for (; node->parent; node = node->parent)
        depth++;
    return depth;
}

bool expansion_admit(struct expansion *expansion, const struct config *config,
                     const struct envelope *envelope, size_t index, struct recipients *targets,
                     struct outcome *outcome)
{
    const struct recipients *all = &envelope->recipients;
    bool is_sole = targets->count == 1;

    assert(index < all->count);
    while (expansion->count < all->count)
        add_node(expansion, config, envelope);
    struct admission a = {expansion, config, all->items, expansion->nodes[index],
                          envelope_address(envelope, index)};
    set_expanded(a.node, true);
    drop_unwanted(&a, targets);

    if (a.looped && targets->count == 0) {
        outcome_set(outcome, OUTCOME_FAILED, "5.4.6", "the aliases for %s form a loop",
                    envelope_address(envelope, index));
    } else if (depth_of(a.node) >= DEPTH_MAX) {
        outcome_set(outcome, OUTCOME_FAILED, "5.4.6",
                    "aliases, lists and forwarding are nested more than %d deep", DEPTH_MAX);
    } else if (all->count + targets->count > 2 * (size_t)TARGETS_MAX) {
        outcome_set(outcome, OUTCOME_FAILED, "5.5.3", "the message expands to over %d recipients",
                    2 * TARGETS_MAX);
    } else {
        for (size_t i = 0; i < targets->count; i++) {
            targets->items[i].parent = (uint32_t)index;
            inherit(&targets->items[i], &all->items[index], is_sole);
        }
        return true;
    }
    set_expanded(a.node, false);
    recipients_truncate(targets, 0);
    return false;
}

void expansion_free(struct expansion *expansion)
{
    for (size_t i = 0; i < expansion->count; i++)
        free_node(expansion->nodes[i]);
    free(expansion->nodes);
    table_free(&expansion->by_key);
    *expansion = (struct expansion){0};
}

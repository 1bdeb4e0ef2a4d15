#include "scheduler/destination.h"

#include <stdlib.h>
#include <string.h>

enum {
    LOOKUPS_MAX = 200,    /* at once; more would overflow a resolver's socket */
    GRANT_DELIVERIES = 3, /* at once, so that no user's commands can take all local_deliveries */
};

static struct site *use_site(struct destinations *all, const char *key, size_t limit)
{
    struct table_entry *entry = table_find(&all->sites, key);
    struct site *site = entry ? CONTAINER_OF(entry, struct site, entry) : NULL;

    if (!site) {
        size_t size = strlen(key) + 1;

        site = mem_alloc(sizeof *site + size);
        slots_init(&site->slots, limit, &all->free_slots);
        timer_init(&site->pause, TIMER_SITE_PAUSE);
        list_init(&site->paused);
        table_add(&all->sites, &site->entry, memcpy(site->key, key, size));
    }
    site->users++;
    return site;
}

static struct site *use_grant_site(struct destinations *all, const struct recipient *recipient)
{
    char *key = mem_format("grant:%d:%.*s", recipient->grant,
                           (int)strcspn(recipient->granted_by, "\n"), recipient->granted_by);
    struct site *site = use_site(all, key, GRANT_DELIVERIES);

    free(key);
    return site;
}

static void free_site(struct destinations *all, struct site *site)
{
    list_remove(&site->slots.link);
    timer_cancel(&site->pause);
    table_remove(&all->sites, &site->entry);
    free(site->turn_domain);
    free(site->last_sender[0]);
    free(site->last_sender[1]);
    free(site);
}

static void drop_hosts(struct destination *destination)
{
    while (destination->site_count > 0)
        destination->sites[--destination->site_count]->users--;
    free(destination->sites);
    hosts_free(&destination->cached.hosts);
}

void destination_set_hosts(struct destinations *all, struct destination *destination,
                           struct cached_hosts cached)
{
    const struct candidate candidate = {.nexthop = &destination->nexthop};
    struct buffer key = {0};

    drop_hosts(destination);
    destination->cached = cached;
    destination->is_stored = false;
    destination->release = 0;
    destination->sites = mem_resize(NULL, cached.hosts.count, sizeof(struct site *));
    for (size_t i = 0; i < cached.hosts.count; i++) {
        decision_hint_key(all->context->config, &candidate, HINT_HOST, &cached.hosts.items[i],
                          &key);
        destination->sites[destination->site_count++] = use_site(all, key.data, 1);
    }
    buffer_free(&key);
}

void destination_store_hosts(const struct destinations *all, struct destination *destination)
{
    if (!destination->is_stored && destination->cached.hosts.count > 0)
        host_cache_store(all->context->hints, destination->key, &destination->cached,
                         all->context->now);
    destination->is_stored = true;
}

static void load_hosts(struct destinations *all, struct destination *destination)
{
    const struct context *context = all->context;

    destination_set_hosts(all, destination,
                          host_cache_load(context->hints, destination->key, context->now));
    destination->is_stored = true;
    destination->looked_up = destination->cached.resolved;
    if (destination->cached.expires <= context->now) {
        destination->cached.expires = 0;
        destination->wants_lookup = destination->cached.hosts.count > 0;
    }
}

static struct destination *make(struct destinations *all, const struct buffer *key,
                                const struct route *route, const struct recipient *recipient)
{
    struct destination *destination = mem_alloc(sizeof *destination + key->length + 1);

    list_init(&destination->link);
    list_init(&destination->ready);
    list_init(&destination->waiting);
    list_init(&destination->dormant);
    list_init(&destination->release_link);
    memcpy(destination->key, key->data, key->length);
    table_add(&all->by_key, &destination->entry, destination->key);
    if (route->kind == ROUTE_LOCAL) {
        destination->slots = recipient->kind == RECIPIENT_PIPE ? &all->commands : &all->mailboxes;
        destination->takes_batches = true;
        destination->mailbox = mem_strdup(route->mailbox);
        destination->sites = mem_alloc(sizeof(struct site *));
        destination->sites[destination->site_count++] =
            recipient->granted_by ? use_grant_site(all, recipient) : use_site(all, key->data, 1);
    } else {
        destination->slots = &all->connections;
        destination->nexthop = nexthop_copy(&route->nexthop);
        load_hosts(all, destination);
    }
    return destination;
}

struct destination *destination_for(struct destinations *all, const struct route *route,
                                    const struct recipient *recipient)
{
    struct buffer key = {0};

    if (route->kind == ROUTE_REMOTE)
        host_cache_key(&route->nexthop, &key);
    else
        buffer_format(&key, "mailbox:%s", route->mailbox);
    struct table_entry *entry = table_find(&all->by_key, buffer_text(&key));
    struct destination *destination =
        entry ? CONTAINER_OF(entry, struct destination, entry) : make(all, &key, route, recipient);
    buffer_free(&key);
    return destination;
}

static void free_destination(struct destinations *all, struct destination *destination)
{
    list_remove(&destination->link);
    list_remove(&destination->release_link);
    table_remove(&all->by_key, &destination->entry);
    drop_hosts(destination);
    nexthop_free(&destination->nexthop);
    free(destination->mailbox);
    free(destination);
}

void destination_schedule(struct destinations *all, struct destination *destination)
{
    list_remove(&destination->link);
    list_append(&all->runnable, &destination->link);
}

struct destination *destinations_next(struct destinations *all)
{
    list_each (link, &all->free_slots) {
        const struct slots *slots = CONTAINER_OF(link, struct slots, link);

        if (slots_have_room(slots) && !list_empty(&slots->waiters))
            return CONTAINER_OF(slots->waiters.next, struct destination, link);
        list_remove(link);
    }
    return list_empty(&all->runnable) ? NULL
                                      : CONTAINER_OF(all->runnable.next, struct destination, link);
}

void destinations_expire(struct destinations *all)
{
    table_each (entry, &all->by_key) {
        struct destination *destination = CONTAINER_OF(entry, struct destination, entry);

        destination->cached.resolved = destination->cached.expires = 0;
        destination->awaits_room = false;
    }
}

void destinations_tidy(struct destinations *all)
{
    table_each (entry, &all->by_key) {
        struct destination *destination = CONTAINER_OF(entry, struct destination, entry);

        if (destination->users == 0 && !destination->is_resolving &&
            destination->cached.expires <= all->context->now)
            free_destination(all, destination);
    }
    table_each (entry, &all->sites) {
        struct site *site = CONTAINER_OF(entry, struct site, entry);

        if (site->slots.active > 0)
            continue;
        /* What a host could take a while ago says little of now. */
        if (!site->was_used && text_after(site->key, "host:"))
            slots_set_limit(&site->slots, 1);
        site->was_used = false;
        if (site->users == 0 && list_empty(&site->slots.waiters) && !timer_is_set(&site->pause))
            free_site(all, site);
    }
}

void destinations_set_limits(struct destinations *all, bool has_transport)
{
    const struct config *config = all->context->config;

    slots_set_limit(&all->connections, has_transport ? config->total_connections : 0);
    slots_set_limit(&all->lookups, has_transport ? LOOKUPS_MAX : 0);
    slots_set_limit(&all->mailboxes, config->local_deliveries);
    slots_set_limit(&all->commands, config->local_deliveries);
}

void destinations_init(struct destinations *all, struct context *context)
{
    *all = (struct destinations){.context = context};
    list_init(&all->runnable);
    list_init(&all->free_slots);
    list_init(&all->releasing);
    slots_init(&all->connections, 0, &all->free_slots);
    slots_init(&all->lookups, 0, &all->free_slots);
    slots_init(&all->mailboxes, 0, &all->free_slots);
    slots_init(&all->commands, 0, &all->free_slots);
    destinations_set_limits(all, false);
    timer_init(&all->slow_lookups, TIMER_SLOW_LOOKUPS);
}

void destinations_free(struct destinations *all)
{
    table_each (entry, &all->by_key)
        free_destination(all, CONTAINER_OF(entry, struct destination, entry));
    table_each (entry, &all->sites)
        free_site(all, CONTAINER_OF(entry, struct site, entry));
    table_free(&all->by_key);
    table_free(&all->sites);
}

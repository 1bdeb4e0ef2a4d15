#include "scheduler/dormant.h"

#include <stdlib.h>
#include <string.h>

#include "mail/address.h"

/* The fields are those of struct message and struct delivery. */
struct dormant {
    struct entry entry;
    struct group *group;
    uint32_t place; /* among its members */
    uid_t uid;
    uint32_t file_size;
    uint32_t warned_age;
    uint8_t recipient_count;
    uint8_t index;
    enum mail_class mail_class : 3;
    enum origin origin : 3;
    enum recipient_kind kind : 4;
    bool warnable : 1;
    bool is_bulk : 1;
    bool in_run : 1;
    bool has_options : 1;
    bool failed_again : 1;
    bool forced : 1;
    bool fresh : 1;
    bool is_untried : 1;
    bool wait_is_logged : 1;
    bool stall_is_logged : 1;
    bool ends_batch : 1;
    bool was_released : 1;
    /* The sender; the address up to its group's suffix; and if it was released, `released_age`.
     */
    char texts[];
};

static const char *local_part_of(const struct dormant *dormant)
{
    return dormant->texts + strlen(dormant->texts) + 1;
}

static uint32_t released_age_of(const struct dormant *dormant)
{
    const char *local_part = local_part_of(dormant);
    uint32_t age = 0;

    if (dormant->was_released)
        memcpy(&age, local_part + strlen(local_part) + 1, sizeof age);
    return age;
}

/* For a message that has one. */
static const struct delivery *waiting_delivery(const struct message *message)
{
    const struct delivery *delivery = message->deliveries;

    while (delivery->state != DELIVERY_WAITING)
        delivery = delivery->sibling;
    return delivery;
}

static bool only_waits(const struct message *message)
{
    return message->pending == 1 && message->busy == 0 && message->ended == 0 && !message->file &&
           message->grace == GRACE_NONE && !message->lost && !message->removed &&
           !message->parked && !message->watched && !message->touched && !message->reporting &&
           !message->report_delayed && !message->unsynced;
}

bool dormant_can_hold(const struct message *message)
{
    if (!only_waits(message))
        return false;
    const struct delivery *delivery = waiting_delivery(message);

    return delivery->is_idle && !delivery->has_owner && message->recipient_count <= UINT8_MAX &&
           message->size <= UINT32_MAX && message->arrived == message->entry.arrived;
}

static struct group *group_for(struct dormants *all, struct destination *destination,
                               const char *suffix, bool held)
{
    const char *route = destination ? destination->key : "";
    struct buffer key = {0};

    buffer_format(&key, "%d:%zu:%s%s", held, strlen(route), route, suffix);
    struct table_entry *entry = table_find(&all->groups, key.data);
    struct group *group = entry ? CONTAINER_OF(entry, struct group, entry) : NULL;
    if (!group) {
        group = mem_alloc(sizeof *group + key.length + 1);
        table_add(&all->groups, &group->entry, memcpy(group->key, key.data, key.length));
        list_init(&group->link);
        group->destination = destination;
        group->suffix = group->key + key.length - strlen(suffix);
        group->held = held;
        if (destination) {
            list_append(&destination->dormant, &group->link);
            destination->users++;
        }
    }
    buffer_free(&key);
    return group;
}

static void free_group(struct dormants *all, struct group *group)
{
    if (group->destination)
        group->destination->users--;
    list_remove(&group->link);
    table_remove(&all->groups, &group->entry);
    free(group->members);
    free(group);
}

static void join_group(struct group *group, struct dormant *dormant, uint32_t size)
{
    dormant->group = group;
    dormant->place = group->count;
    group->members = mem_grow(group->members, group->count, sizeof *group->members);
    group->members[group->count++] = (struct member){dormant, dormant->entry.arrived, size};
}

static void leave_group(struct dormants *all, const struct dormant *dormant)
{
    struct group *group = dormant->group;
    struct member last = group->members[--group->count];

    group->members[dormant->place] = last;
    last.dormant->place = dormant->place;
    if (group->count == 0)
        free_group(all, group);
}

void dormant_pack(struct dormants *all, struct agenda *agenda, struct message *message)
{
    const struct delivery *delivery = waiting_delivery(message);
    size_t sender_size = strlen(message->sender) + 1;
    size_t local_length = address_local_length(delivery->address);
    size_t texts_size = sender_size + local_length + 1;
    size_t age_size = message->released_age ? sizeof message->released_age : 0;
    /* The texts start in the padding at the end of the struct, which sizeof would add again. */
    size_t size = offsetof(struct dormant, texts) + texts_size + age_size;
    struct dormant *dormant = mem_alloc(size > sizeof *dormant ? size : sizeof *dormant);

    dormant->entry =
        (struct entry){.id = message->id, .arrived = message->entry.arrived, .is_dormant = true};
    dormant->uid = message->uid;
    dormant->file_size = message->file_size;
    dormant->warned_age = message->warned_age;
    dormant->recipient_count = (uint8_t)message->recipient_count;
    dormant->index = (uint8_t)delivery->index;
    dormant->mail_class = message->mail_class;
    dormant->origin = message->origin;
    dormant->kind = delivery->kind;
    dormant->warnable = message->warnable;
    dormant->is_bulk = message->is_bulk;
    dormant->in_run = message->in_run;
    dormant->has_options = message->has_options;
    dormant->failed_again = delivery->failed_again;
    dormant->forced = delivery->forced;
    dormant->fresh = delivery->fresh;
    dormant->is_untried = delivery->is_untried;
    dormant->wait_is_logged = delivery->wait_is_logged;
    dormant->stall_is_logged = delivery->stall_is_logged;
    dormant->ends_batch = delivery->ends_batch;
    dormant->was_released = age_size > 0;
    memcpy(dormant->texts, message->sender, sender_size);
    memcpy(dormant->texts + sender_size, delivery->address, local_length);
    memcpy(dormant->texts + texts_size, &message->released_age, age_size);

    join_group(
        group_for(all, delivery->destination, delivery->address + local_length, message->held),
        dormant, (uint32_t)message->size);
    index_add(&all->index, &dormant->entry);
    agenda_replace(agenda, &message->entry, &dormant->entry);
}

static struct delivery *unpack_delivery(const struct dormant *dormant, struct message *message)
{
    const struct group *group = dormant->group;
    const char *local_part = local_part_of(dormant);
    size_t local_length = strlen(local_part);
    size_t suffix_size = strlen(group->suffix) + 1;
    struct delivery *delivery = mem_alloc(sizeof *delivery + local_length + suffix_size);

    *delivery = (struct delivery){
        .message = message,
        .destination = group->destination,
        .index = dormant->index,
        .failed_again = dormant->failed_again,
        .forced = dormant->forced,
        .fresh = dormant->fresh,
        .is_untried = dormant->is_untried,
        .state = DELIVERY_WAITING,
        .kind = dormant->kind,
        .is_idle = true,
        .wait_is_logged = dormant->wait_is_logged,
        .stall_is_logged = dormant->stall_is_logged,
        .ends_batch = dormant->ends_batch,
    };
    memcpy(delivery->address, local_part, local_length);
    memcpy(delivery->address + local_length, group->suffix, suffix_size);
    list_init(&delivery->link);
    if (delivery->destination) {
        list_append(&delivery->destination->waiting, &delivery->link);
        delivery->destination->users++;
    }
    return delivery;
}

struct message *dormant_unpack(struct dormants *all, struct agenda *agenda, struct entry *entry)
{
    struct dormant *dormant = CONTAINER_OF(entry, struct dormant, entry);
    size_t sender_size = strlen(dormant->texts) + 1;
    struct message *message = mem_alloc(sizeof *message + sender_size);

    *message = (struct message){
        .entry = {.id = entry->id, .arrived = entry->arrived},
        .id = entry->id,
        .arrived = entry->arrived,
        .released_age = released_age_of(dormant),
        .size = dormant->group->members[dormant->place].size,
        .uid = dormant->uid,
        .file_size = dormant->file_size,
        .recipient_count = dormant->recipient_count,
        .warned_age = dormant->warned_age,
        .pending = 1,
        .mail_class = dormant->mail_class,
        .origin = dormant->origin,
        .warnable = dormant->warnable,
        .is_bulk = dormant->is_bulk,
        .held = dormant->group->held,
        .in_run = dormant->in_run,
        .has_options = dormant->has_options,
    };
    memcpy(message->sender, dormant->texts, sender_size);
    message->deliveries = unpack_delivery(dormant, message);

    agenda_replace(agenda, entry, &message->entry);
    index_remove(&all->index, entry);
    leave_group(all, dormant);
    free(dormant);
    return message;
}

static bool has_local_part(const struct dormant *dormant, const char *address, size_t length)
{
    const char *local_part = local_part_of(dormant);

    return strncmp(local_part, address, length) == 0 && local_part[length] == '\0';
}

void dormant_wake_at(struct agenda *agenda, const struct destination *destination,
                     const char *address, time_t when)
{
    size_t local_length = address ? address_local_length(address) : 0;

    list_each (link, &destination->dormant) {
        const struct group *group = CONTAINER_OF(link, struct group, link);

        if (address && !text_equal(address + local_length, group->suffix))
            continue;
        for (size_t i = 0; i < group->count; i++)
            if (!address || has_local_part(group->members[i].dormant, address, local_length))
                agenda_advance(agenda, &group->members[i].dormant->entry, when);
    }
}

void dormants_free(struct dormants *all)
{
    table_each (entry, &all->groups) {
        struct group *group = CONTAINER_OF(entry, struct group, entry);

        for (size_t i = 0; i < group->count; i++)
            free(group->members[i].dormant);
        free_group(all, group);
    }
    table_free(&all->groups);
    index_free(&all->index);
}

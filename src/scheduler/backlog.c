#include "scheduler/backlog.h"

#include <stdlib.h>
#include <string.h>

#include "mail/address.h"

#define BACKLOG_PREFIX "backlog:"

bool backlog_is_bulk(const struct facts *facts)
{
    return facts->mail_class == CLASS_NON_URGENT ||
           (facts->mail_class == CLASS_NORMAL && facts->traits & TRAIT_LIST);
}

void backlog_add_sender(struct buffer *key, const char *sender)
{
    size_t local_length = address_local_length(sender);
    size_t stem = strcspn(sender, "+=");

    buffer_add(key, sender, stem < local_length ? stem : local_length);
    buffer_add_text(key, sender + local_length);
}

static struct buffer key_of(const char *pace, const char *sender)
{
    struct buffer key = {0};

    buffer_format(&key, BACKLOG_PREFIX "%s ", pace);
    backlog_add_sender(&key, sender);
    return key;
}

static uint32_t load(const struct hints *hints, const char *key, time_t now)
{
    const struct hint *hint = hints_find(hints, key, now);
    struct wire in = hint ? wire_over(hint->note.data, hint->note.length) : wire_over("", 0);

    return (uint32_t)wire_number(&in, INT32_MAX);
}

uint32_t backlog_in_hints(const struct hints *hints, const char *pace, const char *sender,
                          time_t now)
{
    struct buffer key = key_of(pace, sender);
    uint32_t count = load(hints, key.data, now);

    buffer_free(&key);
    return count;
}

static struct backlog *find(const struct backlogs *all, const char *key)
{
    struct table_entry *entry = table_find(&all->by_key, key);

    return entry ? CONTAINER_OF(entry, struct backlog, entry) : NULL;
}

static struct backlog *find_or_add(struct backlogs *all, const char *key)
{
    struct backlog *backlog = find(all, key);
    size_t size = strlen(key) + 1;

    if (backlog)
        return backlog;
    backlog = mem_alloc(sizeof *backlog + size);
    table_add(&all->by_key, &backlog->entry, memcpy(backlog->key, key, size));
    list_init(&backlog->unsaved);
    return backlog;
}

const struct backlog *backlog_find(const struct backlogs *all, const char *pace, const char *sender)
{
    struct buffer key = key_of(pace, sender);
    const struct backlog *backlog = find(all, key.data);

    buffer_free(&key);
    return backlog;
}

struct backlog *backlog_count(struct backlogs *all, const char *pace, const char *sender, int step)
{
    struct buffer key = key_of(pace, sender);
    struct backlog *backlog = find_or_add(all, key.data);

    buffer_free(&key);
    backlog->waiting += step;
    return backlog;
}

void backlog_touch(struct backlogs *all, struct backlog *backlog)
{
    if (list_empty(&backlog->unsaved))
        list_append(&all->unsaved, &backlog->unsaved);
}

void backlogs_save(struct backlogs *all)
{
    const struct context *context = all->context;

    list_each (link, &all->unsaved) {
        const struct backlog *backlog = CONTAINER_OF(link, struct backlog, unsaved);
        uint32_t count = backlog->waiting + backlog->earlier;
        struct buffer note = {0};

        wire_add_number(&note, count);
        if (count > 1) /* dated a day ahead, as the usage is */
            hints_set_note(context->hints, backlog->key, &note, context->now + DAY);
        else
            hints_forget(context->hints, backlog->key);
        buffer_free(&note);
        list_remove(link);
    }
}

void backlogs_recount(struct backlogs *all)
{
    table_each (entry, &all->by_key) {
        struct backlog *backlog = CONTAINER_OF(entry, struct backlog, entry);

        if (backlog->earlier > 0)
            backlog_touch(all, backlog);
        backlog->earlier = 0;
    }
}

void backlogs_init(struct backlogs *all, struct context *context)
{
    *all = (struct backlogs){context};
    list_init(&all->unsaved);
    table_each (entry, &context->hints->table)
        if (text_after(entry->key, BACKLOG_PREFIX))
            find_or_add(all, entry->key)->earlier = load(context->hints, entry->key, context->now);
    if (context->daemon)
        backlogs_recount(all);
}

static void free_backlog(struct backlogs *all, struct backlog *backlog)
{
    list_remove(&backlog->unsaved);
    table_remove(&all->by_key, &backlog->entry);
    free(backlog);
}

void backlogs_tidy(struct backlogs *all)
{
    backlogs_save(all);
    table_each (entry, &all->by_key) {
        struct backlog *backlog = CONTAINER_OF(entry, struct backlog, entry);

        if (backlog->waiting + backlog->earlier == 0)
            free_backlog(all, backlog);
    }
}

void backlogs_free(struct backlogs *all)
{
    table_each (entry, &all->by_key)
        free_backlog(all, CONTAINER_OF(entry, struct backlog, entry));
    table_free(&all->by_key);
}

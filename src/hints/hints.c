#include "hints/hints.h"

#include <stdlib.h>
#include <string.h>

#include "base/checksum.h"

enum {
    FORMAT_VERSION = 1
};

static struct hint *find(const struct hints *hints, const char *key)
{
    struct table_entry *entry = table_find(&hints->table, key);

    return entry ? CONTAINER_OF(entry, struct hint, entry) : NULL;
}

static bool has_expired(const struct hints *hints, const struct hint *hint, time_t now)
{
    return now - hint->history.last > hints->expire;
}

static struct hint *add(struct hints *hints, const char *key)
{
    size_t size = strlen(key) + 1;
    struct hint *hint = mem_alloc(sizeof *hint + size);

    table_add(&hints->table, &hint->entry, memcpy(hint->key, key, size));
    return hint;
}

static void discard(struct hints *hints, struct hint *hint)
{
    table_remove(&hints->table, &hint->entry);
    outcome_free(&hint->outcome);
    buffer_free(&hint->note);
    free(hint);
}

static void mark_changed(struct hints *hints, struct hint *hint)
{
    if (!hint->changed && !hints->rewrite)
        strings_add(&hints->changed, hint->key);
    hint->changed = true;
}

const struct hint *hints_find(const struct hints *hints, const char *key, time_t now)
{
    const struct hint *hint = find(hints, key);

    return hint && !has_expired(hints, hint, now) ? hint : NULL;
}

struct hint *hints_change(struct hints *hints, const char *key, time_t now)
{
    struct hint *hint = find(hints, key);

    if (!hint)
        hint = add(hints, key);
    else if (has_expired(hints, hint, now))
        hint->history = (struct retry_history){0};
    mark_changed(hints, hint);
    return hint;
}

void hints_set_note(struct hints *hints, const char *key, const struct buffer *note, time_t now)
{
    struct hint *hint = hints_change(hints, key, now);

    hint->history.last = now;
    buffer_clear(&hint->note);
    buffer_add(&hint->note, note->data, note->length);
}

void hints_set_time(struct hints *hints, const char *key, time_t value, time_t written)
{
    struct buffer note = {0};

    wire_add_number(&note, (uint64_t)value);
    hints_set_note(hints, key, &note, written);
    buffer_free(&note);
}

time_t hints_find_time(const struct hints *hints, const char *key, time_t now)
{
    const struct hint *hint = hints_find(hints, key, now);

    if (!hint)
        return 0;
    struct wire in = wire_over(hint->note.data, hint->note.length);

    return (time_t)wire_number(&in, TIME_NEVER);
}

bool hints_forget(struct hints *hints, const char *key)
{
    struct hint *hint = find(hints, key);

    if (!hint)
        return false;
    mark_changed(hints, hint);
    discard(hints, hint);
    return true;
}

size_t hints_tidy(struct hints *hints, time_t now)
{
    size_t count = 0;

    table_each (entry, &hints->table)
        if (has_expired(hints, CONTAINER_OF(entry, struct hint, entry), now))
            count += hints_forget(hints, entry->key);
    return count;
}

bool hints_need_saving(const struct hints *hints)
{
    return hints->rewrite || hints->changed.count > 0;
}

void hints_free(struct hints *hints)
{
    table_each (entry, &hints->table)
        discard(hints, CONTAINER_OF(entry, struct hint, entry));
    table_free(&hints->table);
    strings_free(&hints->changed);
}

struct failures hints_list_failures(const struct hints *hints, const char *prefix, time_t now)
{
    struct failures list = {mem_resize(NULL, hints->table.count, sizeof(const struct hint *))};

    table_each (entry, &hints->table) {
        const struct hint *hint = CONTAINER_OF(entry, struct hint, entry);

        if (hint->history.tries > 0 && !has_expired(hints, hint, now) &&
            text_after(hint->key, prefix))
            list.items[list.count++] = hint;
    }
    return list;
}

static int oldest_first(const void *left, const void *right)
{
    const struct hint *one = *(const struct hint *const *)left;
    const struct hint *other = *(const struct hint *const *)right;

    if (one->history.first != other->history.first)
        return one->history.first < other->history.first ? -1 : 1;
    return strcmp(one->key, other->key);
}

void hints_sort_failures(struct failures *list)
{
    qsort(list->items, list->count, sizeof(const struct hint *), oldest_first);
}

static uint64_t checksum_of_record(const char *key, const char *body, size_t length)
{
    return checksum_of(body, length, checksum_of(key, strlen(key), 0));
}

void hint_encode(const struct hint *hint, struct buffer *out)
{
    struct buffer body = {0};

    wire_add_number(&body, (uint64_t)hint->history.first);
    wire_add_number(&body, (uint64_t)hint->history.last);
    wire_add_number(&body, (uint64_t)hint->history.next);
    wire_add_number(&body, hint->history.tries);
    retry_error_encode(&hint->error, &body);
    outcome_encode(&hint->outcome, &body);
    if (hint->history.tries > 0)
        wire_add_number(&body, hint->error.traits);
    else
        buffer_add(&body, hint->note.data, hint->note.length);
    if (hint->released)
        wire_add_number(&body, true);
    wire_add_number(out, FORMAT_VERSION);
    wire_add_number(out, checksum_of_record(hint->key, body.data, body.length));
    buffer_add(out, body.data, body.length);
    buffer_free(&body);
}

/* Records without traits may blame a host for one message's 421, or for one policy's demands. */
static bool is_misblamed(const struct hint *hint)
{
    enum retry_cause cause = hint->error.cause;

    return text_after(hint->key, "host:") &&
           (cause == CAUSE_TLS_REQUIRED || cause == CAUSE_AUTH_FAILED || cause == CAUSE_MAIL_4XX ||
            cause == CAUSE_RCPT_4XX || cause == CAUSE_DATA_4XX);
}

bool hints_add_record(struct hints *hints, const char *key, const char *value, size_t length)
{
    struct wire in = wire_over(value, length);
    uint64_t version = wire_number(&in, UINT32_MAX);
    uint64_t checksum = wire_number(&in, UINT64_MAX);

    if (version != FORMAT_VERSION || checksum != checksum_of_record(key, in.at, in.left) ||
        find(hints, key))
        return false;
    struct hint *hint = add(hints, key);
    hint->history.first = (time_t)wire_number(&in, TIME_NEVER);
    hint->history.last = (time_t)wire_number(&in, TIME_NEVER);
    hint->history.next = (time_t)wire_number(&in, TIME_NEVER);
    hint->history.tries = (uint32_t)wire_number(&in, UINT32_MAX);
    hint->error = retry_error_decode(&in);
    outcome_decode(&hint->outcome, &in);
    bool has_traits = hint->history.tries > 0 && in.left > 0;
    if (has_traits)
        hint->error.traits = (unsigned)wire_number(&in, UINT32_MAX) & ERROR_ALL_TRAITS;
    hint->released = has_traits && in.left > 0 && wire_number(&in, true);
    if (in.broken || (!has_traits && is_misblamed(hint)))
        discard(hints, hint);
    else if (in.left > 0)
        buffer_add(&hint->note, in.at, in.left);
    return !in.broken;
}

#include "import/pairs.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

enum {
    SLACK = 2 /* seconds by which a copy of the two files may set them apart */
};

void pairs_add(struct plan *plan, struct pairs *pairs, struct source source, const char *key,
               const char *value)
{
    pairs->items = mem_grow(pairs->items, pairs->count, sizeof *pairs->items);
    pairs->items[pairs->count++] =
        (struct pair){text_lower(plan_text(plan, "%s", key)), plan_text(plan, "%s", value), source};
}

struct reading {
    struct plan *plan;
    unsigned flags;
    struct pairs *pairs;
    struct table keys;
    struct buffer entry; /* whose lines are being collected */
    struct source source;
};

static void finish_entry(struct reading *reading)
{
    if (reading->entry.length == 0)
        return;
    bool colon = reading->flags & PAIRS_COLON;
    char *key = reading->entry.data;
    char *end = key + text_unquoted_span(key, colon ? ": \t" : " \t");
    char *value = end + strspn(end, " \t");

    value = text_trim(value + (colon && *value == ':'));
    *end = '\0';
    key = text_lower(textfile_unquote(key));
    if (!*value && (reading->flags & PAIRS_SECRET))
        plan_omit(reading->plan, reading->source, OMIT_MINOR, "this line has no value");
    else if ((reading->flags & PAIRS_REPEATS) || table_add_key(&reading->keys, key))
        pairs_add(reading->plan, reading->pairs, reading->source, key, value);
    buffer_clear(&reading->entry);
}

static void check_compiled(struct plan *plan, const char *path)
{
    static const char *const suffixes[] = {".db", ".lmdb", ".cdb"};
    struct old_status text;
    struct old_status compiled;

    for (size_t i = 0; i < COUNT_OF(suffixes); i++)
        if (old_exists(plan->old, plan_text(plan, "%s%s", path, suffixes[i]), &compiled) &&
            old_exists(plan->old, path, &text) &&
            text.changed.tv_sec > compiled.changed.tv_sec + SLACK)
            plan_omit(plan, (struct source){path}, OMIT_MINOR,
                      "it was edited after %s%s was built, so the old server may not have known "
                      "its latest lines; they are carried over",
                      path, suffixes[i]);
}

bool pairs_read(struct plan *plan, const char *path, unsigned flags, struct pairs *pairs,
                struct problem *problem)
{
    struct reading reading = {plan, flags, pairs, .source = {plan_text(plan, "%s", path)}};
    struct textfile file;

    if (!old_open(plan->old, path, &file, problem)) {
        if (problem->number == ENOENT &&
            old_exists(plan->old, plan_text(plan, "%s.db", path), NULL))
            return problem_set(problem, "%s.db has no text beside it, and only a text can be read",
                               path);
        return problem->number == ENOENT && (flags & PAIRS_OPTIONAL);
    }
    for (char *line; (line = textfile_line(&file));) {
        size_t indent = strspn(line, " \t");

        if (!line[indent] || line[indent] == '#')
            continue;
        if (indent == 0)
            finish_entry(&reading);
        if (reading.entry.length == 0)
            reading.source.line = file.line;
        else
            buffer_add_char(&reading.entry, ' ');
        buffer_add_text(&reading.entry, line + indent);
    }
    finish_entry(&reading);
    check_compiled(plan, reading.source.file);
    textfile_close(&file);
    buffer_free(&reading.entry);
    table_free_keys(&reading.keys);
    return true;
}

void pairs_read_hosts(struct plan *plan, struct pairs *pairs)
{
    struct textfile file;
    struct problem problem;

    if (!old_open(plan->old, "/etc/hosts", &file, &problem))
        return;
    for (char *line; (line = textfile_line(&file));) {
        struct strings words = {0};

        strings_split(&words, textfile_uncomment(line), " \t");
        for (size_t i = 1; i < words.count; i++)
            pairs_add(plan, pairs, (struct source){"/etc/hosts", file.line}, words.items[i],
                      words.items[0]);
        strings_free(&words);
    }
    textfile_close(&file);
}

struct indexed {
    struct table_entry entry;
    size_t number;
    char key[]; /* in lower case */
};

void pairs_index(struct pairs *pairs)
{
    for (; pairs->indexed < pairs->count; pairs->indexed++) {
        const char *key = pairs->items[pairs->indexed].key;
        size_t size = strlen(key) + 1;
        struct indexed *indexed = mem_alloc(sizeof *indexed + size);

        indexed->number = pairs->indexed;
        if (table_find(&pairs->index, text_lower(memcpy(indexed->key, key, size))))
            free(indexed);
        else
            table_add(&pairs->index, &indexed->entry, indexed->key);
    }
}

const struct pair *pairs_find(const struct pairs *pairs, const char *key)
{
    char *lower = text_lower(mem_strdup(key));
    struct table_entry *entry = table_find(&pairs->index, lower);

    free(lower);
    if (entry)
        return &pairs->items[CONTAINER_OF(entry, struct indexed, entry)->number];
    for (size_t i = pairs->indexed; i < pairs->count; i++)
        if (text_equal_nocase(pairs->items[i].key, key))
            return &pairs->items[i];
    return NULL;
}

static size_t rank_of(const struct pair *pair)
{
    return *pair->key == '.' || *pair->key == '*' ? strlen(pair->key) : SIZE_MAX;
}

static int by_precedence(const void *left, const void *right)
{
    const struct pair *one = left;
    const struct pair *other = right;

    if (rank_of(one) != rank_of(other))
        return rank_of(one) < rank_of(other) ? 1 : -1;
    return (one->source.line > other->source.line) - (one->source.line < other->source.line);
}

void pairs_sort_domains(struct pairs *pairs)
{
    if (pairs->count)
        qsort(pairs->items, pairs->count, sizeof *pairs->items, by_precedence);
}

void pairs_free(struct pairs *pairs)
{
    table_each (entry, &pairs->index) {
        table_remove(&pairs->index, entry);
        free(CONTAINER_OF(entry, struct indexed, entry));
    }
    table_free(&pairs->index);
    free(pairs->items);
    *pairs = (struct pairs){0};
}

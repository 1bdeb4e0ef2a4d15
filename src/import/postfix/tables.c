#include "import/postfix/tables.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "import/berkeley.h"

enum {
    INCLUDES_MAX = 100
};

const struct pair *tables_find(const struct lookup_table *table, const char *key)
{
    return pairs_find(&table->pairs, key);
}

void tables_add(struct plan *plan, struct lookup_table *table, const struct pair *pair)
{
    if (tables_find(table, pair->key))
        return;
    pairs_add(plan, &table->pairs, pair->source, pair->key, pair->value);
    pairs_index(&table->pairs);
}

void tables_free(struct lookup_table *table)
{
    pairs_free(&table->pairs);
    *table = (struct lookup_table){0};
}

static const char *without_proxy(const char *name)
{
    return text_after(name, "proxy:") ? text_after(name, "proxy:") : name;
}

const char *table_text_file(const char *name)
{
    static const char *const types[] = {
        "hash:", "btree:", "lmdb:", "cdb:", "dbm:", "sdbm:", "texthash:"};

    for (size_t i = 0; i < COUNT_OF(types); i++)
        if (text_after(without_proxy(name), types[i]))
            return text_after(without_proxy(name), types[i]);
    return NULL;
}

/* The key that a regular expression over addresses stands for, or NULL. */
static const char *literal_key(struct plan *plan, const char *expression)
{
    static const char *const anything[] = {"/.*/",     "/.+/",     "/./",     "/^.*$/",
                                           "/^.+$/",   "/^.*/",    "/^/",     "/(.*)/",
                                           "/^(.*)$/", "/^(.+)$/", "/.*@.*/", "/@/"};
    static const char *const any_name[] = {"/^.*@", "/^.+@", "/.*@", "/.+@", "/^(.*)@", "/@"};
    char *key = plan_text(plan, "%s", expression);
    char *out = key;
    const char *at = NULL;

    for (size_t i = 0; i < COUNT_OF(anything); i++)
        if (text_equal(expression, anything[i]))
            return "*";
    for (size_t i = 0; !at && i < COUNT_OF(any_name); i++)
        if (text_after(expression, any_name[i]))
            at = text_after(expression, any_name[i]) - 1;
    if (!at)
        at = text_after(expression, "/^");
    for (; at && *at != '$'; at++) {
        bool is_escaped = *at == '\\' && at[1] && strchr(".+-@", at[1]);

        at += is_escaped;
        if (!is_escaped && !isalnum((unsigned char)*at) && (!*at || !strchr("@_-=", *at)))
            return NULL;
        *out++ = *at;
    }
    *out = '\0';
    return at && text_equal(at, "$/") && strchr(key, '@') ? key : NULL;
}

/* The first expression that matches decides, so one that an earlier one covers is dropped. */
static bool read_expressions(struct plan *plan, const char *path, struct pairs *pairs,
                             struct problem *problem)
{
    struct table seen = {0};
    bool done = pairs_read(plan, path, 0, pairs, problem);
    size_t kept = 0;

    for (size_t i = 0; done && i < pairs->count; i++) {
        struct pair pair = pairs->items[i];

        pair.key = literal_key(plan, pair.key);
        if (!pair.key || strchr(pair.value, '$')) {
            done = problem_set(problem, "line %u of %s is not a plain address or domain",
                               pair.source.line, path);
        } else if (!table_find(&seen, "*") &&
                   (*pair.key == '*' || !table_find(&seen, strchr(pair.key, '@')))) {
            table_add_key(&seen, pair.key);
            pairs->items[kept++] = pair;
        }
    }
    pairs->count = kept;
    table_free_keys(&seen);
    return done;
}

static bool read_networks(struct plan *plan, const char *path, struct pairs *pairs,
                          struct problem *problem)
{
    if (!pairs_read(plan, path, 0, pairs, problem))
        return false;
    for (size_t i = 0; i < pairs->count; i++)
        if (*pairs->items[i].key == '!' || text_equal(pairs->items[i].key, "if"))
            return problem_set(problem, "line %u of %s has a condition",
                               pairs->items[i].source.line, path);
    return true;
}

static bool read_inline(struct plan *plan, struct source source, const char *text,
                        struct pairs *pairs, struct problem *problem)
{
    struct words words = words_of(plan, words_unbrace(plan, text));
    bool done = true;

    for (size_t i = 0; done && i < words.count; i++) {
        char *value = plan_text(plan, "%s", words_unbrace(plan, words.items[i]));
        const char *key = text_trim(strsep(&value, "="));

        if (value)
            pairs_add(plan, pairs, source, key, text_trim(value));
        else
            done = problem_set(problem, "an entry of an inline table is not KEY=VALUE");
    }
    free(words.items);
    return done;
}

/* Many a guide has the text of a table of passwords deleted once it is compiled. */
static bool read_berkeley(struct plan *plan, const char *path, unsigned flags, struct pairs *pairs,
                          struct problem *problem)
{
    bool has_text = pairs_read(plan, path, flags, pairs, problem);

    return (has_text || !old_exists(plan->old, path, NULL)) &&
           berkeley_complete(plan, path, pairs, problem) && (has_text || pairs->count > 0);
}

static bool read_entries(struct plan *plan, struct source source, const char *name, unsigned flags,
                         struct pairs *pairs, struct problem *problem)
{
    const char *rest = strchr(name, ':') ? strchr(name, ':') + 1 : "";

    if (text_after(name, "hash:") || text_after(name, "btree:"))
        return read_berkeley(plan, rest, flags, pairs, problem);
    if (table_text_file(name))
        return pairs_read(plan, rest, flags, pairs, problem);
    if (text_after(name, "inline:"))
        return read_inline(plan, source, rest, pairs, problem);
    if (text_after(name, "cidr:") && *rest == '/')
        return read_networks(plan, rest, pairs, problem);
    if ((text_after(name, "regexp:") || text_after(name, "pcre:")) && *rest == '/' &&
        (flags & TABLE_OF_ADDRESSES))
        return read_expressions(plan, rest, pairs, problem);
    if (!text_after(name, "static:"))
        return problem_set(problem, "Ringtwice has no table like %.*s",
                           (int)(*rest == '/' ? strlen(name) : strcspn(name, ":")), name);
    pairs_add(plan, pairs, source, "*", words_unbrace(plan, rest));
    return true;
}

bool table_read(struct plan *plan, struct source source, const char *name, unsigned flags,
                struct lookup_table *table, struct problem *problem)
{
    struct pairs pairs = {0};

    name = without_proxy(name);
    bool done = read_entries(plan, source, name, flags, &pairs, problem);

    for (size_t i = 0; done && i < pairs.count; i++)
        tables_add(plan, table, &pairs.items[i]);
    table->in_order |= text_after(name, "cidr:") != NULL;
    table->is_partial |= !done;
    pairs_free(&pairs);
    return done;
}

void tables_read(struct postfix_files *files, const struct service *service, const char *name,
                 unsigned flags, struct lookup_table *table)
{
    struct value value = parameter(files, service, name);
    struct words words = words_of(files->plan, value.text);
    struct problem problem;

    for (size_t i = 0; i < words.count; i++)
        if (!table_read(files->plan, value.source, words.items[i], flags, table, &problem))
            plan_omit(files->plan, value.source, OMIT_SERIOUS, "%s: %s", name, problem.text);
    free(words.items);
}

struct list_reading {
    struct plan *plan;
    const char *name;
    struct lookup_table *table;
    unsigned includes;
};

/* A table of aliases is also asked for domains, but an expression with an @ matches none. */
static bool is_only_for_addresses(struct plan *plan, const char *name)
{
    struct pairs pairs = {0};
    struct problem problem;
    bool only = (text_after(name, "regexp:") || text_after(name, "pcre:")) &&
                pairs_read(plan, strchr(name, ':') + 1, 0, &pairs, &problem);

    for (size_t i = 0; only && i < pairs.count; i++)
        only = *pairs.items[i].key == '/' && strchr(pairs.items[i].key, '@');
    pairs_free(&pairs);
    return only;
}

static void read_words(struct list_reading *reading, struct source source, const char *text);

static bool read_file(struct list_reading *reading, const char *path, struct problem *problem)
{
    struct textfile file;

    if (++reading->includes > INCLUDES_MAX)
        return problem_set(problem, "it includes too many files");
    if (!old_open(reading->plan->old, path, &file, problem))
        return false;
    for (char *line; (line = textfile_line(&file));)
        read_words(reading, (struct source){path, file.line}, textfile_uncomment(line));
    textfile_close(&file);
    return true;
}

static void read_words(struct list_reading *reading, struct source source, const char *text)
{
    struct words words = words_of(reading->plan, text);
    struct problem problem;

    for (size_t i = 0; i < words.count && *words.items[i] != '#'; i++) {
        const char *word = words.items[i];
        bool is_table = isalpha((unsigned char)*word) && strchr(word, ':');

        if (is_only_for_addresses(reading->plan, word))
            continue;
        if (!is_table && *word != '/') {
            tables_add(reading->plan, reading->table, &(struct pair){word, "", source});
        } else if (is_table ? !table_read(reading->plan, source, word, 0, reading->table, &problem)
                            : !read_file(reading, word, &problem)) {
            plan_omit(reading->plan, source, OMIT_SERIOUS, "%s: %s", reading->name, problem.text);
            reading->table->is_partial = true;
        }
    }
    free(words.items);
}

void tables_read_list(struct postfix_files *files, const struct service *service, const char *name,
                      struct lookup_table *table)
{
    struct value value = parameter(files, service, name);

    read_words(&(struct list_reading){files->plan, name, table}, value.source, value.text);
}

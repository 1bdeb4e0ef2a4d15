#include "route/alias_text.h"

#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "route/targets.h"

/* An entry whose lines are being collected. */
struct draft_entry {
    struct buffer text;
    unsigned line;
    bool quoted;    /* its last line ended between quotes */
    bool continued; /* or with a backslash */
};

static size_t name_length(const char *text)
{
    bool quoted = false;
    size_t length = 0;

    for (; text[length] && (quoted || !strchr(": \t", text[length])); length++)
        quoted ^= text[length] == '"';
    return length;
}

static bool add_entry(struct table *entries, char *text, unsigned line, bool is_virtual)
{
    size_t length = name_length(text);
    char *value = text + length + strspn(text + length, " \t");

    if (length == 0 || (*value != ':' && !(is_virtual && memchr(text, '@', length))))
        return false;
    value += *value == ':' && !text_after(value, ":include:");
    struct alias *alias = mem_alloc(sizeof *alias);
    *alias = (struct alias){.name = text_lower(mem_strndup(text, length)), .line = line};
    targets_unquote(alias->name);

    struct table_entry *earlier = table_find(entries, alias->name);
    if (earlier) {
        CONTAINER_OF(earlier, struct alias, entry)->repeated = line;
        free(alias->name);
        free(alias);
        return true;
    }
    alias->value = mem_strdup(text_trim(value));
    table_add(entries, &alias->entry, alias->name);
    return true;
}

static bool finish_entry(struct draft_entry *draft, const struct textfile *file, bool is_virtual,
                         struct table *entries, struct problem *problem)
{
    bool valid = draft->text.length == 0 ||
                 add_entry(entries, draft->text.data, draft->line, is_virtual) ||
                 problem_set(problem, "%s:%u: expected NAME: RECIPIENTS", file->name, draft->line);

    buffer_free(&draft->text);
    *draft = (struct draft_entry){0};
    return valid;
}

static void add_line(struct draft_entry *draft, char *line, unsigned number)
{
    targets_uncomment(line, &draft->quoted);
    line = text_trim(line);
    size_t length = strlen(line);

    if (draft->text.length == 0)
        draft->line = number;
    else
        buffer_add_char(&draft->text, ' ');
    draft->continued = length > 0 && line[length - 1] == '\\';
    buffer_add(&draft->text, line, length - draft->continued);
}

bool alias_text_parse(struct textfile *file, bool is_virtual, struct table *entries,
                      struct problem *problem)
{
    struct draft_entry draft = {0};

    for (char *line; (line = textfile_line(file));) {
        size_t indent = strspn(line, " \t");

        if (!line[indent] || line[indent] == '#')
            continue;
        if (indent == 0 && !draft.continued &&
            !finish_entry(&draft, file, is_virtual, entries, problem))
            return false;
        add_line(&draft, line, file->line);
    }
    return finish_entry(&draft, file, is_virtual, entries, problem);
}

void alias_text_free(struct table *entries)
{
    table_each (entry, entries) {
        struct alias *alias = CONTAINER_OF(entry, struct alias, entry);

        table_remove(entries, entry);
        free(alias->name);
        free(alias->value);
        free(alias);
    }
    table_free(entries);
    *entries = (struct table){0};
}

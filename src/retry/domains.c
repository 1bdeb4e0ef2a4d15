#include "retry/domains.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "base/text.h"

enum {
    DOMAIN_LENGTH_MAX = 255, /* RFC 5321 section 4.5.3.1.2 */
    PARTIAL_LABELS = 2,
};

struct key {
    struct table_entry entry;
    char text[];
};

static const struct lookup {
    const char *prefix;
    enum retry_domains_format format;
} lookups[] = {{"lsearch;", DOMAINS_TEXT}, {"dbm;", DOMAINS_GDBM}, {"dbmnz;", DOMAINS_GDBM}};

/* Returns what follows "partial-" or "partial3-", or else `text`. */
static const char *parse_partial(const char *text, struct retry_domains *domains)
{
    const char *rest = text_after(text, "partial");

    if (!rest)
        return text;
    domains->partial = true;
    domains->labels_least =
        isdigit((unsigned char)*rest) ? (unsigned)(*rest++ - '0') : PARTIAL_LABELS;
    return *rest == '-' ? rest + 1 : text;
}

bool retry_domains_parse(const char *text, struct retry_domains *domains, struct problem *problem)
{
    *domains = (struct retry_domains){0};
    const char *type = parse_partial(text, domains);

    for (size_t i = 0; i < COUNT_OF(lookups); i++) {
        const char *file = text_after(type, lookups[i].prefix);

        if (!file)
            continue;
        if (*file == '\0')
            return problem_set(problem, "\"%s\" needs a file right after the semicolon", text);
        domains->format = lookups[i].format;
        domains->file = mem_strdup(file);
        return true;
    }
    return problem_set(problem, "unknown lookup in \"%s\": use lsearch or dbm", text);
}

void retry_domains_add(struct retry_domains *domains, const char *key, size_t length)
{
    struct key *added = mem_alloc(sizeof *added + length + 1);

    memcpy(added->text, key, length);
    if (table_find(&domains->keys, text_lower(added->text)))
        free(added);
    else
        table_add(&domains->keys, &added->entry, added->text);
}

/* A line that starts with white space continues the data of the one before, which we ignore. */
void retry_domains_add_lines(struct retry_domains *domains, struct textfile *file)
{
    for (const char *line; (line = textfile_line(file));) {
        bool quoted = *line == '"';
        size_t length = strcspn(line + quoted, quoted ? "\"" : ": \t");

        if (length > 0 && *line != '#')
            retry_domains_add(domains, line + quoted, length);
    }
}

static unsigned count_labels(const char *domain)
{
    unsigned count = 1;

    for (; *domain; domain++)
        count += *domain == '.';
    return count;
}

bool retry_domains_have(const struct retry_domains *domains, const char *domain)
{
    char room[sizeof "*." + DOMAIN_LENGTH_MAX] = "*.";
    size_t length = strlen(domain);

    if (length > DOMAIN_LENGTH_MAX)
        return false;
    if (table_find(&domains->keys, text_lower(memcpy(room + 2, domain, length + 1))))
        return true;
    if (!domains->partial)
        return false;
    /* Each shorter key is made in place, by a star over the end of the label that goes. */
    unsigned labels = count_labels(domain);
    for (char *dot = room + 1; dot && labels >= domains->labels_least; labels--) {
        dot[-1] = '*';
        if (table_find(&domains->keys, dot - 1))
            return true;
        dot = strchr(dot + 1, '.');
    }
    return domains->labels_least == 0 && table_find(&domains->keys, "*");
}

void retry_domains_free(struct retry_domains *domains)
{
    table_each (entry, &domains->keys) {
        table_remove(&domains->keys, entry);
        free(CONTAINER_OF(entry, struct key, entry));
    }
    table_free(&domains->keys);
    free(domains->file);
}

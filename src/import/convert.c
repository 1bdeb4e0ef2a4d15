#include "import/convert.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/ip.h"
#include "config/config.h"
#include "config/pattern.h"
#include "route/alias_text.h"

static size_t count_of(const char *text, char character)
{
    size_t count = 0;

    for (; *text; text++)
        count += *text == character;
    return count;
}

/* The length of a prefix that is written as 255.255.255.0; or else the text as it is. */
static const char *mask_bits(struct plan *plan, const char *text)
{
    struct ip mask;
    uint32_t value = 0;

    if (!ip_parse(text, &mask) || mask.family != AF_INET)
        return text;
    for (size_t i = 0; i < sizeof value; i++)
        value = value << 8 | mask.bytes[i];
    return (~value & (~value + 1)) == 0 ? plan_text(plan, "%d", __builtin_popcount(value)) : text;
}

/* Spells out a network that is given by its first octets or groups. */
static const char *complete_network(struct plan *plan, const char *text)
{
    size_t colons = count_of(text, ':');
    size_t dots = count_of(text, '.');

    if (colons > 0 && colons < 7 && !strstr(text, "::"))
        return plan_text(plan, "%s::/%zu", text, 16 * (colons + 1));
    if (colons == 0 && dots < 3)
        return plan_text(plan, "%s%s/%zu", text, &".0.0.0"[2 * dots], 8 * (dots + 1));
    return text;
}

const char *convert_network(struct plan *plan, const char *text)
{
    char *mask =
        plan_text(plan, "%s", text_after(text, "IPv6:") ? text_after(text, "IPv6:") : text);
    const char *address = strsep(&mask, "/");
    struct ip_network network;
    struct problem problem;

    if (!ip_network_parse(mask ? plan_text(plan, "%s/%s", address, mask_bits(plan, mask))
                               : complete_network(plan, address),
                          &network, &problem))
        return NULL;
    if (network.bits == (network.base.family == AF_INET ? 32 : 128))
        return plan_text(plan, "%s", ip_text(&network.base).text);
    return strings_adopt(&plan->texts, pattern_network_key(network.base, network.bits));
}

bool convert_trust(struct plan *plan, struct source source, const char *setting, const char *text)
{
    const char *network = convert_network(plan, text);

    if (!network)
        plan_omit(plan, source, OMIT_SERIOUS,
                  "\"%s\" is not an address or a network, which is all that %s takes", text,
                  setting);
    return network && plan_set(plan, source, setting, "%s", network);
}

unsigned convert_port(const char *text)
{
    static const struct {
        const char *name;
        unsigned port;
    } ports[] = {{"smtp", 25},   {"mail", 25},   {"submission", 587}, {"submissions", 465},
                 {"smtps", 465}, {"ssmtp", 465}, {"urd", 465},        {"lmtp", 24}};
    uint64_t number;

    for (size_t i = 0; i < COUNT_OF(ports); i++)
        if (text_equal_nocase(text, ports[i].name))
            return ports[i].port;
    return text_number(text, UINT16_MAX, &number) ? (unsigned)number : 0;
}

const char *convert_hop(struct plan *plan, const char *text)
{
    bool literal = *text == '[';
    char *port = plan_text(plan, "%s", text + literal);
    const char *host = strsep(&port, literal ? "]" : ":");
    struct ip ip;

    if (literal && (!port || (*port && *port != ':')))
        return NULL;
    if (literal)
        port = *port ? port + 1 : NULL;
    if (port && convert_port(port) == 0)
        return NULL;
    const char *suffix = port ? plan_text(plan, ":%u", convert_port(port)) : "";

    if (ip_parse(text_after(host, "IPv6:") ? text_after(host, "IPv6:") : host, &ip))
        return plan_text(plan, ip.family == AF_INET ? "%s%s" : "[%s]%s", ip_text(&ip).text, suffix);
    char *name = text_lower(plan_text(plan, "%s", host));

    if (text_ends_nocase(name, "."))
        name[strlen(name) - 1] = '\0';
    if (!pattern_is_host_name(name))
        return NULL;
    return plan_text(plan, "%s%s%s", name, suffix,
                     literal || text_equal(name, "localhost") ? "" : " mx");
}

const char *convert_hop_list(struct plan *plan, struct source source, struct strings *hops)
{
    struct table seen = {0};
    const char *list = NULL;

    for (size_t i = 0; i < hops->count; i++) {
        const char *hop = hops->items[i];

        if (!table_add_key(&seen, hop))
            continue;
        if (seen.count > NEXTHOP_LIST_MAX)
            plan_omit(plan, source, OMIT_MINOR,
                      "\"%s\" is not used, as a list has at most %d hosts", hop, NEXTHOP_LIST_MAX);
        else
            list = plan_text(plan, "%s%s%s", list ? list : "", list ? " or " : "", hop);
    }
    table_free_keys(&seen);
    strings_free(hops);
    return list;
}

bool convert_login(struct plan *plan, struct source source, const char *host, const char *user,
                   const char *password)
{
    if (!*user || !*password || strpbrk(user, " \t") || strpbrk(host, " \t")) {
        plan_omit(plan, source, OMIT_SERIOUS,
                  "the login for \"%s\" needs a password, and a user's name without a space", host);
        return false;
    }
    const char *file = plan_new_file(plan, plan_text(plan, "password-%s", host));

    return plan_secret(plan, source, file, password) &&
           plan_set(plan, source, "login", "%s %s password " PLAN_FOLDER "/%s", host, user, file);
}

const char *convert_login_advice(struct plan *plan, const char *host)
{
    return plan_text(plan,
                     "if it is meant for that host, put its password in a FILE that only root can "
                     "read, and add \"login = %s USER password FILE\"",
                     host);
}

const char *convert_pem_path(struct plan *plan, struct source source, const char *setting,
                             const char *path, const char *folder)
{
    struct textfile file;
    struct problem problem;

    if (*path != '/' || !old_exists(plan->old, path, NULL)) {
        plan_omit(plan, source, OMIT_SERIOUS, "the file \"%s\" for %s does not exist", path,
                  setting);
        return NULL;
    }
    if (!text_after(path, plan_text(plan, "%s/", folder)))
        return path;
    if (!old_open(plan->old, path, &file, &problem)) {
        plan_omit(plan, source, OMIT_MINOR, "%s, so keep it where it is", problem.text);
        return path;
    }
    const char *name = plan_new_file(plan, plan_text(plan, "%s.pem", setting));
    struct source whole = {plan_text(plan, "%s", path)};
    bool is_secret = strstr(buffer_text(&file.text), "PRIVATE KEY") != NULL;
    bool done = true;

    for (char *line; done && (line = textfile_line(&file));)
        done = is_secret ? plan_secret(plan, whole, name, line)
                         : plan_line(plan, whole, name, "%s", text_trim(line));
    textfile_close(&file);
    return done ? plan_text(plan, PLAN_FOLDER "/%s", name) : NULL;
}

bool convert_pem(struct plan *plan, struct source source, const char *setting, const char *path,
                 const char *folder)
{
    path = convert_pem_path(plan, source, setting, path, folder);
    return path && plan_set(plan, source, setting, "%s", path);
}

const char *convert_command(struct plan *plan, const struct strings *words,
                            const struct command_variable *variables)
{
    const char *command = NULL;

    for (size_t i = 0; i < words->count; i++) {
        const char *word = words->items[i];
        const struct command_variable *variable = variables;

        while (variable->word && !text_equal(variable->word, word))
            variable++;
        if (variable->word)
            word = plan_text(plan, "\"$%s\"", variable->name);
        else if (strpbrk(word, "$\\\"'`;&|<>()*?[]{}~#"))
            return NULL;
        command = plan_text(plan, "%s%s%s", command ? command : "", command ? " " : "", word);
    }
    return command;
}

static bool add_alias(struct plan *plan, struct source source, const char *file, const char *name,
                      const char *targets)
{
    if (!*name || strpbrk(name, "\"\\")) {
        plan_omit(plan, source, OMIT_SERIOUS, "\"%s\" cannot be the name of an alias", name);
        return false;
    }
    return plan_line(plan, source, file, strpbrk(name, ":# \t") ? "\"%s\": %s" : "%s: %s", name,
                     targets);
}

static int compare_lines(const void *left, const void *right)
{
    unsigned one = (*(const struct alias *const *)left)->line;
    unsigned other = (*(const struct alias *const *)right)->line;

    return (one > other) - (one < other);
}

const char *convert_qualify(struct plan *plan, const char *targets, const char *domain)
{
    struct buffer result = {0};
    bool has_bare = false;

    for (const char *at = targets; domain && *at; at += strspn(at, ", \t\n")) {
        size_t length = text_unquoted_span(at, ",");
        const char *target = text_trim(plan_text(plan, "%.*s", (int)length, at));
        bool is_bare = *target && !strpbrk(target, "@|/:\\\"<( \t");

        buffer_format(&result, "%s%s%s%s", result.length ? ", " : "", target, is_bare ? "@" : "",
                      is_bare ? domain : "");
        has_bare |= is_bare;
        at += length;
    }
    const char *qualified = strings_adopt(&plan->texts, buffer_take(&result));

    /* The text after :fail: or :defer: may have commas. */
    return has_bare && !text_after(targets, ":fail:") && !text_after(targets, ":defer:") ? qualified
                                                                                         : targets;
}

static void copy_aliases(struct plan *plan, struct textfile *file, struct table *names)
{
    struct table entries = {0};
    size_t count = 0;

    alias_text_parse(file, false, &entries);
    const struct alias **aliases = mem_resize(NULL, entries.count + 1, sizeof(struct alias *));

    table_each (entry, &entries)
        aliases[count++] = CONTAINER_OF(entry, struct alias, entry);
    qsort(aliases, count, sizeof(struct alias *), compare_lines);
    for (size_t i = 0; i < count; i++) {
        struct source source = {file->name, aliases[i]->line};

        if (text_after(aliases[i]->value, ALIAS_MISTAKE))
            plan_omit(plan, source, OMIT_MINOR, "the line for \"%s\" is not NAME: RECIPIENTS",
                      aliases[i]->name);
        else if (table_add_key(names, aliases[i]->name))
            add_alias(plan, source, PLAN_ALIASES, aliases[i]->name, aliases[i]->value);
    }
    free(aliases);
    alias_text_free(&entries);
}

void convert_aliases(struct plan *plan, struct source source, const struct strings *paths)
{
    struct old_status status;
    struct table names = {0};

    if (paths->count == 1 && old_exists(plan->old, paths->items[0], &status) && status.is_aliases) {
        plan_set(plan, source, "aliases", "/etc/aliases");
        return;
    }
    for (size_t i = 0; i < paths->count; i++) {
        const char *path = plan_text(plan, "%s", paths->items[i]);
        struct textfile file;
        struct problem problem;

        if (old_open(plan->old, path, &file, &problem)) {
            copy_aliases(plan, &file, &names);
        } else if (problem.number != ENOENT ||
                   old_exists(plan->old, plan_text(plan, "%s.db", path), NULL)) {
            plan_omit(plan, source, OMIT_SERIOUS, "aliases are missing: %s", problem.text);
            convert_unknown_recipients(plan, source, NULL);
        }
        textfile_close(&file);
    }
    /* An /etc/aliases that the old server did not read must not come to life. */
    if (names.count == 0 && old_exists(plan->old, "/etc/aliases", NULL))
        plan_set(plan, source, "aliases", "%s", "");
    table_free_keys(&names);
}

bool convert_virtual(struct plan *plan, struct source source, const char *name, const char *targets)
{
    return add_alias(plan, source, PLAN_VIRTUAL, name, targets);
}

void convert_unknown_recipients(struct plan *plan, struct source source, const char *domain)
{
    if (domain)
        convert_virtual(plan, source, plan_text(plan, "@%s", domain),
                        ":defer: The list of recipients is not complete yet");
    else if (!plan_has(plan, "catch_all")) /* one that names nobody defers its mail */
        plan_set(plan, source, "catch_all", "recipients-not-imported");
}

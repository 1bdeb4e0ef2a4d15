/* The types of settings that hold one value, or a list of like ones. */
#include "config/values.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "base/textfile.h"
#include "config/foreign.h"

enum {
    DNS_PORT = 53
};

char *setting_keep(struct config *config, char *text)
{
    return strings_adopt(&config->texts, text);
}

char *setting_copy(const struct assignment *a, const char *text)
{
    return setting_keep(a->config, mem_strdup(text));
}

void *setting_alloc(struct config *config, size_t size)
{
    return setting_keep(config, mem_alloc(size));
}

char *setting_path(struct config *config, const char *path)
{
    return setting_keep(config, textfile_path(config->path, path));
}

bool setting_choose(const char *word, const char *const *choices, unsigned *index,
                    struct problem *problem)
{
    struct buffer known = {0};

    for (*index = 0; choices[*index]; ++*index)
        if (text_equal_nocase(word, choices[*index]))
            return true;
    for (size_t i = 0; choices[i]; i++)
        buffer_format(&known, "%s%s", i ? ", " : "", choices[i]);
    problem_set(problem, "\"%s\" is not one of: %s", word, buffer_text(&known));
    buffer_free(&known);
    return false;
}

bool setting_check_domain(char *name, bool pattern, struct problem *problem)
{
    size_t length = strlen(text_lower(name));

    if (length > 1 && name[length - 1] == '.' && isalnum((unsigned char)name[length - 2]))
        name[length - 1] = '\0';
    if (name[0] == '$' || text_equal(name, "@"))
        return problem_set(problem, "\"%s\" stands for nothing here: write the name itself", name);
    return pattern_check_domain(name, pattern, problem);
}

bool setting_expect_words(const struct assignment *a, size_t min, size_t max, const char *form)
{
    return (a->words->count >= min && a->words->count <= max) ||
           problem_set(a->problem, "expected %s", form);
}

const char *setting_words_from(const struct assignment *a, size_t index)
{
    const char *rest = a->value;

    for (size_t i = 0; i < index; i++) {
        rest += strcspn(rest, " \t");
        rest += strspn(rest, " \t");
    }
    return rest;
}

static bool parse_text(const struct assignment *a)
{
    *(char **)a->field = *a->value ? setting_keep(a->config, mem_strdup(a->value)) : NULL;
    return true;
}

/* A plain one: no list, no quoting, and nothing that an alias takes for a file or a command. */
static bool parse_address(const struct assignment *a)
{
    const char *rest = a->value + strcspn(a->value, "@ \t,;:<>()[]\\\"|/");

    if (*rest && (*rest != '@' || rest == a->value))
        return problem_set(a->problem, "\"%s\" is not an address such as ann@example.org",
                           a->value);
    return (!*rest || pattern_check_domain(rest + 1, false, a->problem)) && parse_text(a);
}

static bool parse_path(const struct assignment *a)
{
    *(char **)a->field = *a->value ? setting_path(a->config, a->value) : NULL;
    return true;
}

static bool parse_table(const struct assignment *a)
{
    struct assignment plain = *a;

    plain.value = foreign_table_path(a->value);
    return parse_path(&plain);
}

/* Only the user's name may vary in a path, and only at its end, where it is added anyway. */
static bool parse_home_path(const struct assignment *a)
{
    static const char *const endings[] = {"/", "/%u", "/%n", "/$user", "/${user}", "/$local_part"};
    char *path = setting_copy(a, foreign_home_path(a->value));

    for (size_t i = 0; i < COUNT_OF(endings); i++)
        if (strlen(path) > strlen(endings[i]) && text_ends_nocase(path, endings[i]) &&
            (i == 0 || path[0] == '/'))
            path[strlen(path) - strlen(endings[i])] = '\0';
    *(char **)a->field = *path ? path : NULL;
    return true;
}

static bool parse_directory(const struct assignment *a)
{
    return *a->value
               ? parse_path(a)
               : problem_set(a->problem, "a path is needed; delete the line to get the default");
}

static bool parse_log(const struct assignment *a)
{
    if (!text_equal_nocase(a->value, "syslog") && !text_equal_nocase(a->value, "stderr"))
        return parse_directory(a);
    *(char **)a->field = text_lower(setting_keep(a->config, mem_strdup(a->value)));
    return true;
}

static bool parse_flag(const struct assignment *a)
{
    static const char *const words[] = {"yes", "no", "true", "false", "on", "off", "1", "0", NULL};
    unsigned index;

    if (!setting_choose(a->value, words, &index, a->problem))
        return false;
    *(bool *)a->field = index % 2 == 0;
    return true;
}

static bool parse_number(const struct assignment *a)
{
    unsigned min = a->type->min;
    unsigned max = a->type->max;
    uint64_t *number = a->field;

    return (text_number(a->value, max, number) && *number >= min) ||
           problem_set(a->problem, "\"%s\" is not a number from %u to %u", a->value, min, max);
}

static bool parse_size(const struct assignment *a)
{
    static const char units[] = "kmgt";
    size_t digits = strspn(a->value, "0123456789");
    const char *suffix = a->value + digits + strspn(a->value + digits, " ");
    const char *unit = *suffix ? strchr(units, tolower((unsigned char)*suffix)) : NULL;
    unsigned shift = unit ? 10 * (unsigned)(unit - units + 1) : 0;
    char *number = mem_strndup(a->value, digits);
    uint64_t *size = a->field;
    bool valid = text_number(number, (uint64_t)INT64_MAX >> shift, size);

    free(number);
    suffix += unit != NULL;
    if (!valid ||
        (*suffix && !text_equal_nocase(suffix, "b") && !(unit && text_equal_nocase(suffix, "ib"))))
        return problem_set(a->problem, "\"%s\" is not a size such as 4096, 100K or 50M", a->value);
    *size <<= shift;
    return true;
}

static bool parse_time(const struct assignment *a)
{
    return duration_parse(a->value, 1, a->field, a->problem);
}

static bool parse_timeout(const struct assignment *a)
{
    return parse_time(a) &&
           (*(time_t *)a->field > 0 || problem_set(a->problem, "the time must be at least 1s"));
}

bool setting_parse_list(const struct assignment *a)
{
    struct strings items = {0};
    bool valid = true;

    strings_split(&items, a->value, ",; \t");
    for (size_t i = 0; valid && i < items.count; i++) /* Exim puts a colon between the items */
        valid = text_equal(items.items[i], ":") || a->type->parse_item(a, items.items[i]);
    strings_free(&items);
    return valid;
}

static bool add_domain(const struct assignment *a, char *item)
{
    bool valid = setting_check_domain(item, true, a->problem);

    strings_add(a->field, item);
    return valid;
}

static bool append_network(const struct assignment *a, const char *item)
{
    struct ip_networks *networks = a->field;

    networks->items = mem_grow(networks->items, networks->count, sizeof *networks->items);
    return ip_network_parse(item, &networks->items[networks->count++], a->problem);
}

static bool add_network(const struct assignment *a, char *item)
{
    if (text_equal_nocase(item, "localhost"))
        return append_network(a, "127.0.0.1") && append_network(a, "::1");
    return append_network(a, item);
}

static bool add_resolver(const struct assignment *a, char *item)
{
    uint16_t port = DNS_PORT;
    char *host;
    struct ip ip;

    if (!ip_split_port(item, &host, &port, a->problem))
        return false;
    bool valid = ip_parse(host, &ip);
    free(host);
    if (!valid)
        return problem_set(a->problem, "\"%s\" is not an IP address", item);
    strings_adopt(a->field,
                  mem_format(ip.family == AF_INET ? "%s:%u" : "[%s]:%u", ip_text(&ip).text, port));
    return true;
}

static bool parse_mailbox_format(const struct assignment *a)
{
    static const char *const names[] = {
        [MAILBOX_MBOX] = "mbox", [MAILBOX_MAILDIR] = "maildir", NULL};
    unsigned index;

    if (!setting_choose(a->value, names, &index, a->problem))
        return false;
    *(enum mailbox_format *)a->field = (enum mailbox_format)index;
    return true;
}

static bool add_age(const struct assignment *a, const char *item, time_t bare_unit)
{
    struct ages *ages = a->field;
    time_t age;

    if (!duration_parse(item, bare_unit, &age, a->problem))
        return false;
    if (age == 0)
        return true;
    if (ages->count == AGES_MAX)
        return problem_set(a->problem, "more than %d ages", AGES_MAX);
    if (ages->count > 0 && age <= ages->items[ages->count - 1])
        return problem_set(a->problem, "the ages must ascend, and %s does not", item);
    ages->items[ages->count++] = age;
    return true;
}

static bool add_warn_age(const struct assignment *a, char *item)
{
    return add_age(a, item, HOUR);
}

static bool parse_warn_ages(const struct assignment *a)
{
    *(struct ages *)a->field = (struct ages){.set = true};
    return setting_parse_list(a);
}

static bool parse_return_age(const struct assignment *a)
{
    bool now = text_equal_nocase(a->value, "now");

    *(struct ages *)a->field = (struct ages){.set = true, .count = now};
    return now || !*a->value || add_age(a, a->value, DAY);
}

const struct setting_type type_text = {parse_text};
const struct setting_type type_address = {parse_address};
const struct setting_type type_path = {parse_path};
const struct setting_type type_table = {parse_table};
const struct setting_type type_home_path = {parse_home_path};
const struct setting_type type_directory = {parse_directory};
const struct setting_type type_log = {parse_log};
const struct setting_type type_flag = {parse_flag};
const struct setting_type type_count = {parse_number, .min = 1, .max = INT32_MAX};
const struct setting_type type_limit = {parse_number, .min = 0, .max = INT32_MAX};
const struct setting_type type_port = {parse_number, .min = 1, .max = UINT16_MAX};
const struct setting_type type_size = {parse_size};
const struct setting_type type_time = {parse_time};
const struct setting_type type_timeout = {parse_timeout};
const struct setting_type type_domains = {setting_parse_list, .adds = true, add_domain};
const struct setting_type type_networks = {setting_parse_list, .adds = true, add_network};
const struct setting_type type_resolvers = {setting_parse_list, .adds = true, add_resolver};
const struct setting_type type_mailbox_format = {parse_mailbox_format};
const struct setting_type type_warn_ages = {parse_warn_ages, .parse_item = add_warn_age};
const struct setting_type type_return_age = {parse_return_age};

/* Reads the settings file, fills in the defaults, and prints the result. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/textfile.h"
#include "config/foreign.h"
#include "config/names.h"
#include "config/settings.h"

static bool assign(struct config *config, const struct setting *setting, const char *value,
                   struct problem *problem)
{
    struct strings words = {0};

    strings_split(&words, value, " \t");
    bool valid = setting->type->parse(&(struct assignment){
        config, setting->type, (char *)config + setting->offset, value, &words, problem});
    strings_free(&words);
    return valid || problem_prefix(problem, "%s", setting->name);
}

/* Assigns a value that the user gave. */
static bool assign_given(struct config *config, const char *name, const char *value,
                         struct problem *problem)
{
    const struct setting *setting = setting_find(name);

    if (!setting && foreign_explain_name(name, problem))
        return false;
    if (!setting)
        return problem_set(problem, "unknown setting \"%s\"; the nearest is \"%s\"", name,
                           setting_nearest(name)->name);
    strings_adopt(&config->given, mem_format("%s = %s", name, value));
    return assign(config, setting, value, problem);
}

static const char *timeout_option(const char *option, const char **name)
{
    const char *rest = text_after(option, "Timeout.queuewarn");

    *name = rest ? "queue_warn" : "queue_return";
    return rest ? rest : text_after(option, "Timeout.queuereturn");
}

bool config_knows_option(const char *option)
{
    const char *name;

    return timeout_option(option, &name) ||
           (option[0] == 'T' && option[1] && strchr("0123456789/-", option[1])) ||
           text_after(option, "Tnow");
}

static bool apply_option(struct config *config, const char *option, struct problem *problem)
{
    const char *name;
    const char *rest = timeout_option(option, &name);
    char *text = rest ? mem_format("%s%s", name, rest) : mem_strdup(option[0] ? option + 1 : "");
    char *second = text;
    char *first = text_trim(strsep(&second, rest ? "=" : "/"));
    bool valid;

    if (!config_knows_option(option))
        valid = problem_set(
            problem, "sendmail's option \"%s\" is not T, Timeout.queuewarn or Timeout.queuereturn",
            option);
    else if (rest && !second)
        valid = problem_set(problem, "the option \"%s\" has no =TIME", option);
    else if (rest)
        valid = assign_given(config, text_lower(first), text_trim(second), problem);
    else
        valid = (!*first || assign_given(config, "queue_return", first, problem)) &&
                (!second || assign_given(config, "queue_warn", text_trim(second), problem));
    free(text);
    return valid;
}

bool config_apply_options(struct config *config, const struct strings *options,
                          struct problem *problem)
{
    for (size_t i = 0; i < options->count; i++)
        if (!apply_option(config, options->items[i], problem))
            return false;
    return true;
}

bool config_add_line(struct config *config, char *line, struct problem *problem)
{
    line = text_trim(textfile_uncomment(line));
    if (!*line)
        return true;
    if (line[0] == 'O' && config_knows_option(text_trim(line + 1)))
        return apply_option(config, text_trim(line + 1), problem);
    char *name = strsep(&line, "=");
    if (name[0] == 'O' && text_is_blank(name[1]))
        return !foreign_explain_name(name, problem) &&
               apply_option(config, text_trim(name + 1), problem);
    /* Only the first word is shown, as the rest might be a password. */
    if (!line)
        return !foreign_explain_name(name, problem) &&
               problem_set(problem, "expected NAME = VALUE, but no = follows \"%.*s\"",
                           (int)strcspn(name, " \t"), name);
    return assign_given(config, text_lower(text_trim(name)), textfile_unquote(text_trim(line)),
                        problem);
}

static bool parse_lines(struct config *config, struct textfile *file, struct problem *problem)
{
    for (char *line; (line = textfile_line(file));)
        if (!config_add_line(config, line, problem))
            return textfile_blame(file, problem);
    return true;
}

static void complete_nexthop(const struct config *config, struct nexthop *hop)
{
    for (; hop; hop = hop->next)
        if (hop->host && hop->host[0] != '/' && hop->port == 0)
            hop->port = (uint16_t)config->smtp_port;
}

bool config_set_defaults(struct config *config, struct problem *problem)
{
    for (const struct setting *setting = settings; setting->name; setting++)
        if (setting->initial && !config_is_set(config, setting->name) &&
            !assign(config, setting, setting->initial, problem))
            return false;
    if (!names_set_defaults(config, !config_is_set(config, "local_domains"), problem))
        return false;
    if (!config_is_set(config, "listen")) {
        if (!assign(config, setting_find("listen"), "127.0.0.1", problem) ||
            !assign(config, setting_find("listen"), "::1", problem))
            return false;
        config->listen.items[1].optional = true;
    }
    complete_nexthop(config, &config->smarthost);
    complete_nexthop(config, &config->fallback_relay);
    for (size_t i = 0; i < config->route.count; i++)
        complete_nexthop(config, &config->route.items[i].nexthop);
    for (size_t i = 0; i < config->sender_smarthost.count; i++)
        complete_nexthop(config, &config->sender_smarthost.items[i].nexthop);
    return true;
}

/* Finds a mistake that involves several settings. */
static const char *find_conflict(const struct config *config)
{
    if (!config->user || !config->command_user || !config->maildir)
        return "user, command_user and maildir need a value; delete the line to get the default";
    if (config->tls_key && !config->tls_certificate)
        return "tls_key needs tls_certificate";
    if (config->auth_passwords && config->auth_dovecot)
        return "set auth_passwords or auth_dovecot, not both";
    for (size_t i = 0; i < config->listen.count; i++) {
        const struct listen_setting *listen = &config->listen.items[i];

        if ((listen->tls || listen->old_tls || (listen->auth && !listen->plaintext_auth)) &&
            !config->tls_certificate)
            return "an auth, old_tls, tls or submission listener needs tls_certificate";
        if (listen->auth && !config->auth_passwords && !config->auth_dovecot)
            return "an auth or submission listener needs auth_passwords or auth_dovecot";
    }
    return NULL;
}

static bool check_filter_choice(const struct config *config, const struct filter_choice *choice,
                                struct problem *problem)
{
    struct strings names = {0};
    bool valid = true;

    strings_split(&names, choice->names ? choice->names : "", ",");
    for (size_t i = 0; valid && i < names.count; i++)
        valid =
            config_count_milters(config, &(struct filter_choice){names.items[i]}) > 0 ||
            problem_set(problem, "%s: no milter line has name=%s; add that to the filter's line",
                        config->path, names.items[i]);
    strings_free(&names);
    return valid;
}

struct config *config_new(const char *path)
{
    struct config *config = mem_alloc(sizeof *config);

    config->path = mem_strdup(path);
    return config;
}

static struct config *build(struct textfile *file, struct problem *problem)
{
    struct config *config = config_new(file->name);
    bool valid = parse_lines(config, file, problem) && config_set_defaults(config, problem);

    textfile_close(file);
    if (valid && find_conflict(config))
        valid = problem_set(problem, "%s: %s", config->path, find_conflict(config));
    valid = valid && config_check_logins(config, problem);
    for (size_t i = 0; valid && i < config->listen.count; i++)
        valid = check_filter_choice(config, &config->listen.items[i].filters, problem);
    if (valid && check_filter_choice(config, &config->sendmail_filters, problem))
        return config;
    config_free(config);
    return NULL;
}

struct config *config_read(const char *path, struct problem *problem)
{
    struct textfile file;
    bool is_missing = !textfile_open(&file, path ? path : CONFIG_FILE, problem);

    if (is_missing && (path || problem->number != ENOENT))
        return NULL;
    struct config *config = build(&file, problem);

    if (!config)
        return NULL;
    config->is_missing = is_missing;
    config_date_logins(config);
    return config;
}

struct config *config_load(const char *path, struct problem *problem)
{
    struct config *config = config_read(path, problem);

    if (config)
        config_add_virtual_domains(config);
    return config;
}

struct config *config_parse(const char *text, const char *path, struct problem *problem)
{
    struct textfile file;

    return textfile_decode(&file, text, strlen(text), path, problem) ? build(&file, problem) : NULL;
}

static void free_owned_patterns(struct owned_patterns *lines, size_t count)
{
    for (size_t i = 0; i < count; i++)
        strings_free(&lines[i].patterns);
    free(lines);
}

void config_free(struct config *config)
{
    if (!config)
        return;
    for (size_t i = 0; i < config->access.count; i++)
        free(config->access.items[i].codes.items);
    free(config->access.items);
    free_owned_patterns(config->known_recipients.items, config->known_recipients.count);
    free_owned_patterns(config->auth_senders.items, config->auth_senders.count);
    strings_free(&config->list_files);
    free(config->listen.items);
    free(config->relay_networks.items);
    free(config->etrn_networks.items);
    free(config->milter.items);
    free(config->route.items);
    for (size_t i = 0; i < config->sender_smarthost.count; i++)
        free(config->sender_smarthost.items[i].uids.items);
    free(config->sender_smarthost.items);
    free(config->source_address.items);
    free(config->rewrite.items);
    free(config->tls_policy.items);
    free(config->login.items);
    free(config->login_patterns.items);
    table_free(&config->login_keys);
    free(config->dkim.items);
    free(config->mailbox_command_if.items);
    free(config->pace.items);
    free(config->precedence.items);
    strings_free(&config->local_domains);
    strings_free(&config->virtual_domains);
    strings_free(&config->implied_virtual_domains);
    strings_free(&config->redirect_domains);
    strings_free(&config->unused_virtual_domains);
    strings_free(&config->relay_domains);
    strings_free(&config->relay_clients);
    strings_free(&config->resolver);
    strings_free(&config->texts);
    strings_free(&config->given);
    free(config->mistake);
    free(config->path);
    free(config);
}

static bool line_sets(const char *line, const char *name)
{
    const char *rest = text_after(line, name);

    return rest && *rest == ' ';
}

bool config_is_set(const struct config *config, const char *name)
{
    for (size_t i = 0; i < config->given.count; i++)
        if (line_sets(config->given.items[i], name))
            return true;
    return false;
}

static void print_default(const struct config *config, const struct setting *setting,
                          struct buffer *out)
{
    if (setting->initial)
        buffer_format(out, "%s = %s\n", setting->name, setting->initial);
    else if (text_equal(setting->name, "origin"))
        buffer_format(out, "origin = %s\n", config->origin);
    else if (text_equal(setting->name, "recipient_domain"))
        buffer_format(out, "recipient_domain = %s\n", config->recipient_domain);
    else if (setting->type == &type_hostname || text_equal(setting->name, "local_domains"))
        buffer_format(out, "%s = %s\n", setting->name, config->hostname);
    else if (setting->type == &type_listen)
        buffer_add_text(out, "listen = 127.0.0.1:25\nlisten = [::1]:25\n");
    else
        buffer_format(out, "# %s =\n", setting->name);
}

void config_print(const struct config *config, bool defaults, struct buffer *out)
{
    for (const struct setting *setting = settings; setting->name; setting++) {
        size_t start = out->length;

        for (size_t i = 0; i < config->given.count; i++) {
            if (!line_sets(config->given.items[i], setting->name))
                continue;
            if (!setting->type->adds)
                buffer_set_length(out, start);
            buffer_format(out, "%s\n", config->given.items[i]);
        }
        if (defaults && out->length == start)
            print_default(config, setting, out);
    }
}

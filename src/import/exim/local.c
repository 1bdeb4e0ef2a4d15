/* The routers for local domains, and the transports that fill mailboxes. */
#include <stdlib.h>
#include <string.h>

#include "import/convert.h"
#include "import/exim/reader.h"
#include "import/words.h"

enum {
    HOME_FIELD = 6 /* in /etc/passwd */
};

static const char harmless_in_transport[] =
    "debug_print delivery_date_add envelope_to_add return_path_add group mode mode_fail_narrower "
    "directory_mode create_directory create_file path message_prefix message_suffix log_* "
    "return_fail_output return_output temp_errors check_string escape_string batch_max";

/* PREFIX$local_part is a folder of mailboxes. Returns that folder, or NULL. */
static const char *folder_of_users(struct plan *plan, const char *path)
{
    const char *folder;

    if (!exim_match(plan, path, "%$local_part", &folder) &&
        !exim_match(plan, path, "%$local_part/", &folder))
        return NULL;
    if (*folder != '/' || !text_ends_nocase(folder, "/"))
        return NULL;
    return plan_text(plan, "%.*s", (int)strlen(folder) - 1, folder);
}

static bool carry_appendfile(struct plan *plan, struct exim_block *transport, struct source source)
{
    const struct exim_option *quota = exim_take(transport, "quota");
    const char *directory = exim_value(transport, "directory", "");
    const char *folder;

    if (quota)
        plan_tune(plan, quota->source, "mailbox_quota", "%s", quota->value);
    if (!exim_flag(transport, "maildir_format", false)) {
        folder = folder_of_users(plan, exim_value(transport, "file", ""));
        return folder && (text_equal(folder, "/var/mail") ||
                          plan_set(plan, source, "mailbox_directory", "%s", folder));
    }
    if (!exim_match(plan, directory, "$home/%", &folder))
        folder = folder_of_users(plan, directory);
    return folder && !strchr(folder, '$') && plan_set(plan, source, "mailbox_format", "maildir") &&
           (text_equal(folder, "Maildir") || plan_set(plan, source, "maildir", "%s", folder));
}

static const char *command_of(struct plan *plan, struct exim_block *transport)
{
    static const struct command_variable variables[] = {
        {"$local_part", "USER"}, {"$sender_address", "SENDER"}, {0}};
    struct strings words = {0};

    strings_split(&words, exim_value(transport, "command", ""), " \t");
    for (size_t i = 0; i < words.count; i++)
        mem_replace(&words.items[i], exim_normal(plan, words.items[i]));
    const char *command = convert_command(plan, &words, variables);

    strings_free(&words);
    return command;
}

/* Carries over a router that runs a command only for those who have some files. */
static bool carry_conditional(struct plan *plan, const struct exim_option *files,
                              const char *command)
{
    const char *list = exim_normal(plan, files->value);
    const char *skipped = text_after(list, "$local_part:");
    const char *parts[4];
    size_t count = 1;

    list = skipped ? skipped : list;
    if (exim_match(plan, list, "${ifexists{%}{%}{$home/%}}:+%", parts)) {
        memmove(parts, parts + 1, 3 * sizeof *parts);
        count = 2;
    } else if (!exim_match(plan, list, "$home/%:+%", parts)) {
        return false;
    }
    if (!old_exists(plan->old, parts[count], NULL))
        return true;
    for (size_t i = 0; i < count; i++)
        plan_set(plan, files->source, "mailbox_command_if", "%s %s", parts[i], command);
    return true;
}

static bool carry_mailboxes(struct exim *exim, struct exim_block *router, const char *harmless)
{
    struct plan *plan = exim->plan;
    const struct exim_option *name = exim_take(router, "transport");
    const struct exim_option *files = exim_take(router, "require_files");
    struct exim_block *transport =
        name ? exim_find(&exim->config.blocks[EXIM_TRANSPORTS], name->value) : NULL;
    const char *names = exim_normal(plan, exim_value(router, "local_parts", "!root"));

    if (!transport || !text_equal(names, "!root") || exim_leftover(router, harmless))
        return false;
    const char *driver = exim_value(transport, "driver", "");
    const char *command = text_equal(driver, "pipe") ? command_of(plan, transport) : NULL;
    const char *socket = text_equal(driver, "lmtp") ? exim_value(transport, "socket", NULL) : NULL;
    bool is_carried;

    if (files)
        is_carried = command && carry_conditional(plan, files, command);
    else if (command)
        is_carried = plan_set(plan, name->source, "mailbox_command", "%s", command);
    else if (socket)
        is_carried = plan_set(plan, name->source, "mailbox_lmtp", "%s", socket);
    else
        is_carried =
            text_equal(driver, "appendfile") && carry_appendfile(plan, transport, name->source);
    if (is_carried)
        exim_finish_transport(exim, transport, harmless_in_transport,
                              "quota_* maildir_* timeout headers_add headers_remove");
    exim->has_mailboxes |= is_carried && !files;
    return is_carried;
}

/* Debian's real-NAME is a user's mailbox, past aliases and .forward. */
static void review_targets(struct exim *exim, const char *text, struct source source)
{
    struct strings targets = {0};

    strings_split(&targets, text, ", \t");
    for (size_t i = 0; i < targets.count; i++) {
        const char *user = text_after(targets.items[i], "real-");

        if (!user || strchr(user, '@'))
            continue;
        plan_omit(exim->plan, source, OMIT_SERIOUS,
                  "real-%s means nothing here; write \\%s in its place", user, user);
        exim->unknown_names = source;
    }
    strings_free(&targets);
}

static void review_forward_file(struct exim *exim, const char *path)
{
    struct textfile file;
    struct problem problem;

    if (!old_exists(exim->plan->old, path, NULL))
        return;
    if (!old_open(exim->plan->old, path, &file, &problem)) {
        plan_omit(exim->plan, (struct source){path}, OMIT_MINOR,
                  "see that this is no Exim or Sieve filter, which would make the user's mail "
                  "wait: %s",
                  problem.text);
        return;
    }
    for (char *line; (line = textfile_line(&file));) {
        struct source source = {path, file.line};

        if (words_have("#eximfilter* #sievefilter*", exim_normal(exim->plan, line))) {
            plan_omit(
                exim->plan, source, OMIT_SERIOUS,
                "we do not run such filters, so this user's mail waits until the file is replaced");
            break;
        }
        review_targets(exim, textfile_uncomment(line), source);
    }
    textfile_close(&file);
}

/* The users' forwarding files stay as they are, and are only looked at. */
static bool carry_forwarding(struct exim *exim, const struct exim_option *option)
{
    const char *name;
    struct textfile users;
    struct problem problem;

    if (!exim_match(exim->plan, option->value, "$home/%", &name) || strchr(name, '$'))
        return false;
    if (old_open(exim->plan->old, "/etc/passwd", &users, &problem)) {
        for (char *line; (line = textfile_line(&users));) {
            const char *home = NULL;

            for (int field = 0; field < HOME_FIELD; field++)
                home = strsep(&line, ":");
            if (home && *home == '/')
                review_forward_file(exim, plan_text(exim->plan, "%s/%s", home, name));
        }
        textfile_close(&users);
    }
    return text_equal(name, ".forward") ||
           plan_set(exim->plan, option->source, "forward_file", "%s", name);
}

/* Routers that take the mail of users who exist. */
static bool carry_for_users(struct exim *exim, struct exim_block *router, const char *harmless)
{
    struct plan *plan = exim->plan;
    const struct exim_option *data = exim_take(router, "data");
    const struct exim_option *file = exim_take(router, "file");
    const char *condition = exim_normal(plan, exim_value(router, "condition", ""));
    const char *part;

    /* Debian's way past a broken .forward, and its test for system accounts while that is off. */
    if (text_equal(exim_value(router, "local_part_prefix", ""), "real-") ||
        strstr(condition, "{<{$local_user_uid}{0}}"))
        return true;
    if (*condition || *exim_value(router, "local_part_prefix", ""))
        return false;
    exim->knows_names = true;
    if (exim->has_mailboxes)
        return true;
    if (!data && !file)
        return carry_mailboxes(exim, router, harmless);
    if (file)
        (void)exim_take(router, "require_files");
    if (exim_leftover(router, harmless))
        return false;
    if (file)
        return carry_forwarding(exim, file);
    if (!exim_match(plan, data->value, "$local_part@%", &part))
        return false;
    if (!*part)
        plan_omit(plan, data->source, OMIT_MINOR,
                  "no domain is given for the users' mail, so it goes to their mailboxes here");
    exim->has_mailboxes = *part && plan_set(plan, data->source, "mail_hub", "%s", part);
    return true;
}

static void carry_tags(struct plan *plan, struct exim_block *router)
{
    const struct exim_option *option = exim_take(router, "local_part_suffix");
    char *suffixes = option ? exim_normal(plan, option->value) : NULL;
    struct buffer separators = {0};

    if (!option)
        return;
    bool is_tag = exim_flag(router, "local_part_suffix_optional", false);
    for (const char *suffix; (suffix = strsep(&suffixes, ":"));) {
        is_tag &= *suffix && text_equal(suffix + 1, "*");
        buffer_add_char(&separators, *suffix);
    }
    if (!is_tag)
        plan_omit(plan, option->source, OMIT_SERIOUS, "local_part_suffix = %s is not carried over",
                  option->value);
    else if (!plan_has(plan, "tag_separator"))
        plan_set(plan, option->source, "tag_separator", "%s", separators.data);
    buffer_free(&separators);
}

/* A bare target that got `domain` may be another entry of the table, and not a user. */
static const char *link_targets(struct plan *plan, const struct pairs *table,
                                const struct pair *entry, const char *domain)
{
    struct buffer result = {0};
    bool has_link = false;

    for (const char *at = entry->value; *at; at += strspn(at, ", \t\n")) {
        size_t length = text_unquoted_span(at, ",");
        const char *target = text_trim(plan_text(plan, "%.*s", (int)length, at));
        const char *address = convert_qualify(plan, target, domain);
        const struct pair *other =
            address != target ? pairs_find(table, strchr(entry->key, '@') ? address : target)
                              : NULL;

        has_link |= other && other != entry;
        buffer_format(&result, "%s%s", result.length ? ", " : "",
                      other && other != entry ? address : target);
        at += length;
    }
    const char *linked = strings_adopt(&plan->texts, buffer_take(&result));

    return has_link && *entry->value != ':' ? linked : entry->value;
}

/* A file of aliases with whole addresses, or with the names of one domain. */
static bool add_virtual_table(struct exim *exim, const char *path, const char *type,
                              const char *domain, bool keeps_domain)
{
    struct plan *plan = exim->plan;
    struct pairs table = {0};
    struct problem problem;
    bool is_read = pairs_read(plan, path, PAIRS_COLON, &table, &problem);

    pairs_index(&table);
    for (size_t i = 0; i < table.count; i++) {
        const struct pair *entry = &table.items[i];
        const char *name = domain ? plan_text(plan, "%s@%s", entry->key, domain) : entry->key;

        if (strchr(type, '*') && text_after(name, "*@"))
            name++;
        if (strchr(entry->value, '$') || !strchr(name, '@')) {
            plan_omit(plan, entry->source, OMIT_SERIOUS, "the alias %s is not carried over", name);
            is_read = false;
        } else if (*entry->value) {
            const char *added = keeps_domain ? strrchr(name, '@') + 1 : exim->recipient_domain;
            const char *targets = !domain || text_equal_nocase(domain, added)
                                      ? link_targets(plan, &table, entry, added)
                                      : entry->value;

            if (*name == '@')
                table_add_key(&exim->seen, name);
            is_read &= convert_virtual(
                plan, entry->source, name,
                convert_qualify(plan, targets, keeps_domain ? NULL : exim->bare_domain));
        }
    }
    pairs_free(&table);
    return is_read;
}

/* With no_more, a name that the router's table lacks did not go on to the user of that name. */
static bool close_domains(struct exim *exim, struct exim_block *router, const struct pairs *domains)
{
    const char *data = exim_normal(exim->plan, exim_value(router, "data", ""));
    /* A forced failure passes the address on all the same. */
    bool is_last = !exim_flag(router, "more", true) && !strstr(data, "}fail}");
    bool is_carried = true;

    /* Our virtual aliases come first, so they would also refuse what earlier routers took. */
    if (exim->knows_names || exim->unknown_names.file)
        return true;
    for (size_t i = 0; is_last && i < domains->count; i++) {
        const char *rest = plan_text(exim->plan, "@%s", domains->items[i].key);

        if (!strchr(rest, '*') && table_add_key(&exim->seen, rest))
            is_carried &=
                convert_virtual(exim->plan, router->source, rest, ":fail: No such recipient here");
    }
    return is_carried;
}

bool exim_virtual_router(struct exim *exim, struct exim_block *router, const char *harmless,
                         const struct pairs *domains)
{
    struct plan *plan = exim->plan;
    const char *data = exim_value(router, "data", "");
    const char *type = "";
    const char *path = exim_lookup(plan, data, "$local_part@$domain", &type);
    bool keeps_domain = exim_flag(router, "qualify_preserve_domain", false);
    bool is_carried = true;

    carry_tags(plan, router);
    if (exim_leftover(router, harmless))
        return false;
    /* A local domain is listed too, as its entries apply to the targets of aliases. */
    for (size_t i = 0; i < domains->count; i++) {
        const struct pair *domain = &domains->items[i];

        plan_set(plan, domain->source,
                 exim_is_local(exim, domain->key) ? "virtual_domains" : "redirect_domains", "%s",
                 domain->key);
    }
    if (path)
        return add_virtual_table(exim, path, type, NULL, keeps_domain) &&
               close_domains(exim, router, domains);
    path = exim_lookup(plan, data, "$local_part", &type);
    for (size_t i = 0; path && i < domains->count; i++) {
        const char *domain = domains->items[i].key;
        const char *mark = strstr(path, "$domain");
        const char *own = mark ? plan_text(plan, "%.*s%s%s", (int)(mark - path), path, domain,
                                           mark + strlen("$domain"))
                               : path;

        is_carried &= add_virtual_table(exim, own, type, domain, keeps_domain);
    }
    return path && is_carried && close_domains(exim, router, domains);
}

bool exim_local_router(struct exim *exim, struct exim_block *router, const char *harmless,
                       struct pairs *alias_files)
{
    struct plan *plan = exim->plan;
    const char *type = "";

    carry_tags(plan, router);
    if (exim_flag(router, "check_local_user", false))
        return carry_for_users(exim, router, harmless);

    const struct exim_option *data = exim_take(router, "data");
    if (!data)
        return false;
    /* Exim delivers nothing as root, and so has a last resort for root's mail. We need none. */
    if (exim->has_mailboxes && *data->value == '/' &&
        text_equal(exim_value(router, "local_parts", ""), "root")) {
        exim->root_file = data;
        return true;
    }
    const char *path = exim_lookup(plan, data->value, "$local_part", &type);
    const struct exim_option *user = exim_take(router, "user");
    bool is_unseen = exim_flag(router, "unseen", false);

    if (exim_leftover(router, harmless) || exim_take(router, "local_parts"))
        return false;
    if (!strchr(data->value, '$') && (is_unseen || exim->has_mailboxes))
        return plan_set(plan, data->source, is_unseen ? "archive" : "catch_all", "%s", data->value);
    if (is_unseen)
        return false;
    if (!path || strchr(path, '$'))
        return exim_virtual_router(exim, router, harmless, &exim->local_domains);
    if (user)
        plan_set(plan, user->source, "command_user", "%s", user->value);
    exim->knows_names = true;
    exim->keeps_domain |= exim_flag(router, "qualify_preserve_domain", false);
    exim_add_pair(alias_files, path, type, data->source);
    return true;
}

/* Looks for what an alias file means to Exim alone. Returns whether it has an alias for root. */
static bool review_aliases(struct exim *exim, const struct pair *file)
{
    struct pairs table = {0};
    struct problem problem;

    /* A file that cannot be read is listed when it is carried over. */
    (void)pairs_read(exim->plan, file->key, PAIRS_COLON | PAIRS_OPTIONAL, &table, &problem);
    for (size_t i = 0; i < table.count; i++) {
        const struct pair *alias = &table.items[i];

        if (text_equal(alias->key, "*") && strchr(file->value, '*'))
            plan_set(exim->plan, alias->source, "catch_all", "%s", alias->value);
        review_targets(exim, alias->value, alias->source);
    }
    bool has_root = pairs_find(&table, "root") != NULL;
    pairs_free(&table);
    return has_root;
}

void exim_aliases(struct exim *exim, const struct pairs *alias_files)
{
    struct strings paths = {0};
    bool has_root = plan_has(exim->plan, "mail_hub");

    for (size_t i = 0; i < alias_files->count; i++) {
        strings_add(&paths, alias_files->items[i].key);
        has_root |= review_aliases(exim, &alias_files->items[i]);
    }
    if (exim->root_file && !has_root)
        plan_omit(exim->plan, exim->root_file->source, OMIT_MINOR,
                  "root's mail now goes to root's own mailbox, and not to %s",
                  exim->root_file->value);
    if (paths.count)
        convert_aliases(exim->plan, alias_files->items[0].source, &paths);
    if (exim->bare_domain && !exim->keeps_domain)
        plan_set(exim->plan, exim->origin_source, "alias_domain", "%s", exim->bare_domain);
    strings_free(&paths);
}

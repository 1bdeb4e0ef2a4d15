#include "import/postfix/mailboxes.h"

#include <stdlib.h>
#include <string.h>

#include "import/convert.h"
#include "import/postfix/defaults.h"
#include "import/postfix/hops.h"

static void carry_aliases(struct postfix *postfix)
{
    struct plan *plan = postfix->plan;
    struct value value = parameter(postfix->files, NULL, "alias_maps");
    struct words tables = words_of(plan, value.text);
    struct strings paths = {0};

    for (size_t i = 0; i < tables.count; i++) {
        if (table_text_file(tables.items[i])) {
            strings_add(&paths, table_text_file(tables.items[i]));
        } else if (value.is_set || old_exists(plan->old, "/etc/yp.conf", NULL)) {
            plan_omit(plan, value.source, OMIT_SERIOUS,
                      "Ringtwice cannot read the aliases in %s, so mail for unknown names waits",
                      tables.items[i]);
            convert_unknown_recipients(plan, value.source, NULL);
        }
    }
    convert_aliases(plan, value.source, &paths);
    if (!tables_find(&postfix->local_domains, postfix->origin) &&
        !text_equal(postfix->origin, "localhost")) {
        struct source source = parameter(postfix->files, NULL, "myorigin").source;

        plan_set(plan, source, "alias_domain", "%s", postfix->origin);
        plan_omit(plan, source, OMIT_MINOR,
                  "\\NAME in an alias or .forward now means a mailbox here; for NAME@%s, delete "
                  "the backslash",
                  postfix->origin);
    }
    strings_free(&paths);
    free(tables.items);
}

static void carry_forward_file(struct postfix *postfix)
{
    struct value value = parameter_raw(postfix->files, "forward_path");
    struct words paths = words_of(postfix->plan, value.text);
    const char *last = paths.count > 0 ? paths.items[paths.count - 1] : "$home/";
    const char *name = text_after(last, "$home/");
    bool is_plain = name && !strchr(name, '$');

    for (size_t i = 0; i + 1 < paths.count; i++)
        is_plain &= strstr(paths.items[i], "extension") != NULL;
    if (value.is_set && is_plain)
        plan_set(postfix->plan, value.source, "forward_file", "%s", name);
    else if (value.is_set)
        parameter_omit(postfix->files, NULL, "forward_path", OMIT_SERIOUS,
                       "Ringtwice reads one file, which forward_file names");
    free(paths.items);
}

static void carry_unknown_users(struct postfix *postfix)
{
    static const char *const others[] = {"fallback_transport", "fallback_transport_maps",
                                         "mailbox_transport_maps"};
    struct value relay = parameter_raw(postfix->files, "luser_relay");
    const char *at = strrchr(relay.text, '@');
    bool keeps_name = at && !strchr(at, '$') &&
                      (text_after(relay.text, "$local@") || text_after(relay.text, "$user@"));

    for (size_t i = 0; i < COUNT_OF(others); i++) {
        struct value value = parameter(postfix->files, NULL, others[i]);

        if (!*value.text)
            continue;
        parameter_omit(postfix->files, NULL, others[i], OMIT_SERIOUS,
                       "mail for unknown names waits");
        convert_unknown_recipients(postfix->plan, value.source, NULL);
    }
    if (!*relay.text)
        return;
    if (!plan_has(postfix->plan, "catch_all") && (keeps_name || !strchr(relay.text, '$'))) {
        plan_set(postfix->plan, relay.source, "catch_all", "%s", keeps_name ? at : relay.text);
        return;
    }
    parameter_omit(postfix->files, NULL, "luser_relay", OMIT_SERIOUS,
                   "mail for unknown names waits");
    convert_unknown_recipients(postfix->plan, relay.source, NULL);
}

/* Mail in a mailbox that its owner never opens is as good as lost. */
static void keep_waiting(struct postfix *postfix, const char *name, const char *why)
{
    struct plan *plan = postfix->plan;

    parameter_omit(postfix->files, NULL, name, OMIT_SERIOUS,
                   plan_text(plan,
                             "%s. Mail for local users waits until you delete the line "
                             "mailbox_lmtp, or replace its " WAITING_HOP WITH_DOVECOT,
                             why));
    if (!plan_has(plan, "mailbox_lmtp"))
        plan_set(plan, parameter(postfix->files, NULL, name).source, "mailbox_lmtp",
                 WAITING_HOP " lmtp");
}

/* Some users' mail takes another way than that of the rest, and we cannot tell whose. */
static void carry_mailbox_tables(struct postfix *postfix)
{
    static const char *const tables[] = {"mailbox_transport_maps", "mailbox_command_maps"};

    for (size_t i = 0; i < COUNT_OF(tables); i++)
        if (*parameter(postfix->files, NULL, tables[i]).text)
            keep_waiting(postfix, tables[i], "a user's own way belongs in a .forward");
}

static void carry_mailbox_transport(struct postfix *postfix)
{
    struct value value = parameter(postfix->files, NULL, "mailbox_transport");

    if (!*value.text)
        return;
    struct value names = parameter_raw(postfix->files, "local_recipient_maps");
    struct transport transport = transport_parse(postfix, value.text, value.source);

    if (transport.kind != TRANSPORT_LMTP)
        keep_waiting(postfix, "mailbox_transport",
                     "a command that can run as each user belongs in mailbox_command");
    else if (!plan_has(postfix->plan, "mailbox_lmtp"))
        plan_set(postfix->plan, value.source, "mailbox_lmtp", "%s",
                 hop_of(postfix, &transport, NULL));
    if (names.is_set && !text_equal(names.text, postfix_default("local_recipient_maps"))) {
        parameter_omit(postfix->files, NULL, "local_recipient_maps", OMIT_SERIOUS,
                       "mail waits for names that are neither users nor aliases");
        convert_unknown_recipients(postfix->plan, names.source, NULL);
    }
}

/* A name that ends in a slash is a Maildir. Postfix limits only the size of an mbox. */
static void carry_format(struct postfix *postfix, bool has_command)
{
    struct plan *plan = postfix->plan;
    struct value home = parameter(postfix->files, NULL, "home_mailbox");
    struct value spool = parameter(postfix->files, NULL, "mail_spool_directory");
    struct value limit = parameter(postfix->files, NULL, "mailbox_size_limit");
    struct value place = *home.text ? home : spool;

    if (text_ends_nocase(place.text, "/")) {
        plan_set(plan, place.source, "mailbox_format", "maildir");
        plan_set(plan, place.source, "maildir", "%.*s", (int)strlen(place.text) - 1, place.text);
        return;
    }
    if (*home.text && !has_command && !plan_has(plan, "mailbox_lmtp"))
        keep_waiting(postfix, "home_mailbox",
                     "an mbox in the home folder needs the line ~/NAME in each user's .forward");
    if (spool.is_set)
        plan_set(plan, spool.source, "mailbox_directory", "%s", spool.text);
    if (limit.is_set && !text_equal(limit.text, "0"))
        plan_tune(plan, limit.source, "mailbox_quota", "%s", limit.text);
}

void mailboxes_carry(struct postfix *postfix)
{
    struct value command = parameter_raw(postfix->files, "mailbox_command");
    struct value delimiter = parameter(postfix->files, NULL, "recipient_delimiter");

    carry_aliases(postfix);
    carry_forward_file(postfix);
    plan_set(postfix->plan, delimiter.source, "tag_separator", "%s", delimiter.text);
    carry_mailbox_tables(postfix);
    carry_mailbox_transport(postfix);
    carry_unknown_users(postfix);
    if (*command.text &&
        !plan_set(postfix->plan, command.source, "mailbox_command", "%s", command.text))
        keep_waiting(postfix, "mailbox_command", "put it in a script");
    carry_format(postfix, *command.text != '\0');
}

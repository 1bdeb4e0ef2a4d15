#include "import/postfix/virtual.h"

#include <string.h>

/* Whether all mailboxes belong to one user other than root. */
static bool find_owner(struct postfix *postfix)
{
    struct value value = parameter(postfix->files, NULL, "virtual_uid_maps");
    struct lookup_table uids = {0};
    struct problem unused;
    bool is_one = table_read(postfix->plan, value.source, value.text, 0, &uids, &unused) &&
                  uids.pairs.count > 0;

    for (size_t i = 0; is_one && i < uids.pairs.count; i++)
        is_one = text_equal(uids.pairs.items[i].value, uids.pairs.items[0].value);
    is_one = is_one && text_number(uids.pairs.items[0].value, UINT32_MAX, &postfix->mailbox_uid);
    tables_free(&uids);
    return is_one && postfix->mailbox_uid != 0;
}

/* A table may serve as the list of domains too. Any other bare name is for several domains. */
static bool add_mailboxes(struct postfix *postfix, const struct lookup_table *table)
{
    const char *base = parameter(postfix->files, NULL, "virtual_mailbox_base").text;

    for (size_t i = 0; i < table->pairs.count; i++) {
        struct pair entry = table->pairs.items[i];

        if (strchr(entry.key, '.') && tables_find(&postfix->mailbox_domains, entry.key) &&
            !strchr(entry.key, '@'))
            continue;
        entry.value = plan_text(postfix->plan, "%.*s/%s",
                                (int)strlen(base) - text_ends_nocase(base, "/"), base, entry.value);
        if (!strchr(entry.key, '@') || *base != '/' || strpbrk(entry.value, "\"\\,# \t"))
            return false;
        tables_add(postfix->plan, &postfix->mailboxes, &entry);
    }
    return true;
}

void virtual_load(struct postfix *postfix)
{
    struct postfix_files *files = postfix->files;
    struct lookup_table table = {0};

    if (transport_of_class(postfix, "virtual_transport").kind != TRANSPORT_VIRTUAL)
        return;
    tables_read_list(files, NULL, "virtual_mailbox_domains", &postfix->mailbox_domains);
    tables_read(files, NULL, "virtual_mailbox_maps", TABLE_OF_ADDRESSES, &table);
    /* An alias or a route that we lack may have sent a mailbox's mail elsewhere. */
    if (table.is_partial || postfix->aliases.is_partial || postfix->transports.is_partial ||
        table.pairs.count == 0 || !find_owner(postfix) || !add_mailboxes(postfix, &table))
        tables_free(&postfix->mailboxes);
    tables_free(&table);
}

bool virtual_stores(const struct postfix *postfix, const struct transport *transport,
                    const char *domain)
{
    return transport->kind == TRANSPORT_VIRTUAL && postfix->mailboxes.pairs.count > 0 &&
           *domain != '.' && tables_find(&postfix->mailbox_domains, domain);
}

static const char *name_of_user(struct plan *plan, uint64_t uid)
{
    struct textfile users;
    struct problem problem;
    const char *found = NULL;

    if (!old_open(plan->old, "/etc/passwd", &users, &problem))
        return NULL;
    for (char *line; !found && (line = textfile_line(&users));) {
        const char *name = strsep(&line, ":");
        uint64_t number;

        if (strsep(&line, ":") && line && text_number(strsep(&line, ":"), UINT32_MAX, &number) &&
            number == uid)
            found = plan_text(plan, "%s", name);
    }
    textfile_close(&users);
    return found;
}

/* Postfix needs no account for the number, but we do. */
static void carry_owner(struct postfix *postfix)
{
    struct plan *plan = postfix->plan;
    struct source source = parameter(postfix->files, NULL, "virtual_uid_maps").source;
    unsigned uid = (unsigned)postfix->mailbox_uid;
    const char *name = name_of_user(plan, uid);

    if (!name) {
        name = plan_text(plan, "vmail%u", uid);
        plan_omit(plan, source, OMIT_SERIOUS,
                  "/etc/passwd has no user %u, so mail for the virtual mailboxes waits until you "
                  "run:\nuseradd --no-create-home --shell /usr/sbin/nologin --uid %u %s",
                  uid, uid, name);
    }
    plan_set(plan, source, "virtual_user", "%s", name);
    if (*parameter(postfix->files, NULL, "virtual_gid_maps").text)
        parameter_omit(postfix->files, NULL, "virtual_gid_maps", OMIT_MINOR,
                       plan_text(plan, "new mail gets the main group of %s", name));
}

void virtual_carry_domain(struct postfix *postfix, struct source source, const char *domain)
{
    if (!plan_has(postfix->plan, "virtual_user"))
        carry_owner(postfix);
    table_add_key(&postfix->stored_domains, domain);
    tables_add(postfix->plan, &postfix->virtual_domains, &(struct pair){domain, "", source});
    plan_set(postfix->plan, source, "virtual_domains", "%s", domain);
}

const char *virtual_mailbox(const struct postfix *postfix, const char *address)
{
    const char *at = strrchr(address, '@');

    if (!at || !table_find(&postfix->stored_domains, at + 1))
        return NULL;
    const struct pair *entry = tables_find(&postfix->mailboxes, address);

    entry = entry ? entry : tables_find(&postfix->mailboxes, at);
    return entry ? entry->value : NULL;
}

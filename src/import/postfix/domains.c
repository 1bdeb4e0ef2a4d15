#include "import/postfix/domains.h"

#include <stdlib.h>
#include <string.h>

#include "import/postfix/routes.h"
#include "import/postfix/virtual.h"

/* On Debian, the value may be a file that has the name. */
static struct value name_of(struct postfix *postfix, const char *parameter_name)
{
    struct value name = parameter(postfix->files, NULL, parameter_name);
    char *word = *name.text == '/' ? old_first_word(postfix->plan->old, name.text) : NULL;

    if (word)
        name.source = (struct source){name.text};
    name.text = text_lower(plan_text(postfix->plan, "%s", word ? word : name.text));
    free(word);
    return name;
}

void domains_carry_names(struct postfix *postfix)
{
    struct plan *plan = postfix->plan;
    struct value host = name_of(postfix, "myhostname");
    struct value origin = name_of(postfix, "myorigin");

    postfix->origin = origin.text;
    plan_set(plan, host.source, "hostname", "%s", host.text);
    plan_set(plan, origin.source, "origin", "%s", origin.text);
    (void)parameter(postfix->files, NULL, "mydomain");
    if (parameter(postfix->files, NULL, "smtp_helo_name").is_set &&
        !parameter_is(postfix->files, NULL, "smtp_helo_name", host.text))
        parameter_omit(postfix->files, NULL, "smtp_helo_name", OMIT_MINOR,
                       "Ringtwice greets with its hostname");
}

/* One of Postfix's address classes. */
struct domain_class {
    const char *list;
    const char *transport;  /* NULL if it has only aliases */
    const char *recipients; /* the tables of its valid addresses */
    struct lookup_table known;
    struct table domains;        /* of which `known` or the aliases have an address */
    struct lookup_table checked; /* the domains that take only known names, each with its file */
};

static void note_domains(const struct lookup_table *table, struct table *domains)
{
    for (size_t i = 0; i < table->pairs.count; i++)
        if (strchr(table->pairs.items[i].key, '@'))
            table_add_key(domains, strrchr(table->pairs.items[i].key, '@') + 1);
}

/* Adds each address to the file of its domain, and to those of the patterns .PARENT. */
static void add_recipients(struct plan *plan, const struct domain_class *class,
                           const struct lookup_table *table, struct table *filled)
{
    for (size_t i = 0; i < table->pairs.count; i++) {
        const struct pair *entry = &table->pairs.items[i];

        for (const char *at = strrchr(entry->key, '@'); at; at = strchr(at + 1, '.')) {
            const struct pair *domain = tables_find(&class->checked, at + (*at == '@'));

            if (domain && plan_line(plan, entry->source, domain->value, "%s", entry->key))
                table_add_key(filled, domain->key);
        }
    }
}

/* With a table that is incomplete, every name is taken. */
static void carry_recipients(struct postfix *postfix, const struct domain_class *class)
{
    struct plan *plan = postfix->plan;
    struct table filled = {0};

    if (class->known.pairs.count == 0 || class->known.is_partial || postfix->aliases.is_partial ||
        tables_find(&class->known, "*"))
        return;
    struct source source = parameter(postfix->files, NULL, class->recipients).source;

    add_recipients(plan, class, &class->known, &filled);
    add_recipients(plan, class, &postfix->aliases, &filled);
    for (size_t i = 0; i < class->checked.pairs.count; i++) {
        const struct pair *domain = &class->checked.pairs.items[i];

        if (table_find(&filled, domain->key))
            plan_set(plan, source, "known_recipients", "%s file:" PLAN_FOLDER "/%s", domain->key,
                     domain->value);
        else
            plan_set(plan, source, "known_recipients", "%s postmaster", domain->key);
    }
    table_free_keys(&filled);
}

static bool is_usual_way(struct postfix *postfix, const struct transport *transport)
{
    struct transport usual = transport_of_class(postfix, "default_transport");

    if (transport->kind != usual.kind || !text_equal(transport->nexthop, usual.nexthop))
        return false;
    return text_equal(hop_of(postfix, transport, NULL), hop_of(postfix, &usual, NULL));
}

static void carry_domain(struct postfix *postfix, struct domain_class *class, struct source source,
                         const char *domain)
{
    struct plan *plan = postfix->plan;

    if (!class->transport) {
        tables_add(plan, &postfix->virtual_domains, &(struct pair){domain, "", source});
        plan_set(plan, source, "virtual_domains", "%s", domain);
        return;
    }
    const struct pair *entry = routes_find(postfix, domain);
    struct transport transport = routes_transport(postfix, entry, class->transport);

    if (transport.kind == TRANSPORT_LOCAL) {
        tables_add(plan, &postfix->local_domains, &(struct pair){domain, "", source});
        plan_set(plan, source, "local_domains", "%s", domain);
        return;
    }
    if (virtual_stores(postfix, &transport, domain)) {
        virtual_carry_domain(postfix, source, domain);
        return;
    }
    if (text_equal(domain, "localhost")) {
        plan_omit(plan, transport.source, OMIT_MINOR, "mail for localhost stays on this host");
        return;
    }
    plan_set(plan, source, "relay_domains", "%s", domain);
    if (class->known.pairs.count > 0)
        tables_add(
            plan, &class->checked,
            &(struct pair){domain, plan_new_file(plan, plan_text(plan, "recipients-%s", domain))});
    /* The store of mailboxes would refuse the aliases that we lack. */
    if (transport.kind == TRANSPORT_LMTP && postfix->aliases.is_partial)
        plan_set(plan, source, "access", "defer recipient *@%s The aliases are not complete yet",
                 domain);
    /* An entry of the table has its route already, but that took the transport of remote mail. */
    if (entry && *entry->value == ':' && transport.kind != TRANSPORT_SMTP)
        plan_omit(plan, entry->source, OMIT_SERIOUS, "this route needs the transport of %s",
                  class->transport);
    if (!entry && (routes_find(postfix, "*") || !is_usual_way(postfix, &transport)))
        plan_set(plan, transport.source, "route", "%s %s", domain,
                 hop_of(postfix, &transport, NULL));
}

/* A table may serve as the list of domains and of addresses at once. */
static bool names_domain(const struct postfix *postfix, const struct domain_class *class,
                         const char *key)
{
    bool is_alias = tables_find(&postfix->aliases, key) || tables_find(&class->known, key);

    return *key && !strchr(key, '@') && (!is_alias || table_find(&class->domains, key));
}

static void carry_class(struct postfix *postfix, struct domain_class class, struct table *seen)
{
    struct postfix_files *files = postfix->files;
    struct plan *plan = postfix->plan;
    struct lookup_table list = {0};
    bool with_subdomains =
        parameter_has(files, NULL, "parent_domain_matches_subdomains", class.list);

    tables_read_list(files, NULL, class.list, &list);
    if (class.transport) /* which means nothing if the class has no domains */
        (void)parameter(files, NULL, class.transport);
    if (class.recipients)
        tables_read(files, NULL, class.recipients, TABLE_OF_ADDRESSES, &class.known);
    note_domains(&class.known, &class.domains);
    note_domains(&postfix->aliases, &class.domains);
    postfix->domains_unknown |= list.is_partial;
    for (size_t i = 0; i < list.pairs.count; i++) {
        const struct pair *entry = &list.pairs.items[i];
        size_t length = strlen(entry->key) - text_ends_nocase(entry->key, ".");
        const char *domain = plan_text(plan, "%.*s", (int)length, entry->key);

        if (*domain == '!' || *domain == '*') {
            plan_omit(plan, entry->source, OMIT_SERIOUS,
                      "%s: \"%s\" and the domains after it are left out", class.list, domain);
            postfix->domains_unknown = true;
            break;
        }
        if (!names_domain(postfix, &class, domain))
            continue;
        if (table_add_key(seen, domain))
            carry_domain(postfix, &class, entry->source, domain);
        if (with_subdomains && *domain != '.' && !text_after(domain, "localhost"))
            carry_domain(postfix, &class, entry->source, plan_text(plan, ".%s", domain));
    }
    carry_recipients(postfix, &class);
    tables_free(&list);
    tables_free(&class.checked);
    tables_free(&class.known);
    table_free_keys(&class.domains);
}

void domains_carry(struct postfix *postfix)
{
    static const struct domain_class classes[] = {
        {"mydestination", "local_transport"},
        {"virtual_alias_domains"},
        {"virtual_mailbox_domains", "virtual_transport", "virtual_mailbox_maps"},
        {"relay_domains", "relay_transport", "relay_recipient_maps"},
    };
    struct table seen = {0};

    for (size_t i = 0; i < COUNT_OF(classes); i++)
        carry_class(postfix, classes[i], &seen);
    if (postfix->local_domains.pairs.count == 0)
        plan_set(postfix->plan, parameter(postfix->files, NULL, "mydestination").source,
                 "local_domains", "%s", "");
    table_free_keys(&seen);
}

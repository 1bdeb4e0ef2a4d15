#include "import/postfix/addresses.h"

#include <stdlib.h>
#include <string.h>

#include "import/convert.h"
#include "import/postfix/virtual.h"

/* Reads NAME_maps, if NAME_classes applies it to that kind of address. */
static void read_canonical(struct postfix_files *files, const char *name, const char *kind,
                           struct lookup_table *table)
{
    const char *maps = plan_text(files->plan, "%s_maps", name);
    const char *classes = plan_text(files->plan, "%s_classes", name);
    bool applies = parameter_has(files, NULL, classes, plan_text(files->plan, "envelope_%s", kind));
    bool in_header = parameter_has(files, NULL, classes, plan_text(files->plan, "header_%s", kind));

    if (applies)
        tables_read(files, NULL, maps, TABLE_OF_ADDRESSES, table);
    if (*parameter(files, NULL, maps).text && text_equal(kind, "sender") && applies != in_header)
        parameter_omit(files, NULL, classes, applies ? OMIT_MINOR : OMIT_SERIOUS,
                       "Ringtwice rewrites the envelope's sender and the From header together");
    if (*parameter(files, NULL, maps).text && text_equal(kind, "recipient") && in_header)
        parameter_omit(files, NULL, maps, OMIT_MINOR, "recipients in the header stay as they are");
}

void addresses_load(struct postfix *postfix)
{
    read_canonical(postfix->files, "recipient_canonical", "recipient", &postfix->aliases);
    read_canonical(postfix->files, "canonical", "recipient", &postfix->aliases);
    tables_read(postfix->files, NULL, "virtual_alias_maps", TABLE_OF_ADDRESSES, &postfix->aliases);
}

static bool is_local(const struct postfix *postfix, const char *domain)
{
    return tables_find(&postfix->local_domains, domain) || text_equal(domain, "localhost");
}

/* The virtual alias that Postfix applies to an address in a virtual domain, or NULL. */
static const struct pair *alias_for(struct postfix *postfix, const char *address)
{
    const char *at = strrchr(address, '@');
    const struct pair *entry = tables_find(&postfix->aliases, address);

    if (!entry && text_equal(at + 1, postfix->origin))
        entry = tables_find(&postfix->aliases,
                            plan_text(postfix->plan, "%.*s", (int)(at - address), address));
    return entry ? entry : tables_find(&postfix->aliases, at);
}

/* A target that would only lead back to its entry means the mailbox of that address. */
static const char *target_of(struct postfix *postfix, const struct pair *entry, const char *word)
{
    if (!strchr(word, '@') && !is_local(postfix, postfix->origin))
        word = plan_text(postfix->plan, "%s@%s", word, postfix->origin);
    const char *address = text_lower(plan_text(postfix->plan, "%s", word));
    const char *mailbox = virtual_mailbox(postfix, address);

    return mailbox && alias_for(postfix, address) == entry ? mailbox : word;
}

/* In Postfix each word is an address. To us, some would be a command or a file. */
static const char *targets_of(struct postfix *postfix, const struct pair *entry)
{
    struct words words = words_of(postfix->plan, entry->value);
    struct buffer targets = {0};
    bool valid = !strpbrk(entry->value, "\"()<>");

    for (size_t i = 0; valid && i < words.count && *words.items[i] != '#'; i++) {
        const char *word = words.items[i];

        valid = !strchr("|/:\\~", *word);
        buffer_format(&targets, "%s%s", i > 0 ? ", " : "", target_of(postfix, entry, word));
    }
    const char *text = strings_adopt(&postfix->plan->texts, buffer_take(&targets));

    free(words.items);
    if (valid && *text)
        return text;
    plan_omit(postfix->plan, entry->source, OMIT_SERIOUS,
              "\"%s\" is not a list of plain addresses, so mail for %s waits", entry->value,
              entry->key);
    return ":defer: This alias has not been set up yet";
}

/* What has been written to the virtual aliases. */
struct written {
    struct table keys;
    struct table domains; /* to redirect_domains */
};

static void add_address(struct postfix *postfix, struct written *written, struct source source,
                        const char *key, const char *targets)
{
    const char *domain = strchr(key, '@') ? strrchr(key, '@') + 1 : "localhost";

    if (!table_add_key(&written->keys, key))
        return;
    if (!is_local(postfix, domain) && !tables_find(&postfix->virtual_domains, domain) &&
        table_add_key(&written->domains, domain))
        plan_set(postfix->plan, source, "redirect_domains", "%s", domain);
    convert_virtual(postfix->plan, source, key, targets);
}

static void add_in_domain(struct postfix *postfix, struct written *written,
                          const struct pair *entry, const char *domain, const char *targets)
{
    const char *key = plan_text(postfix->plan, "%s@%s", entry->key, domain);

    if (!tables_find(&postfix->aliases, key))
        add_address(postfix, written, entry->source, key, targets);
}

/*
 * A bare name applies in the local domains and in myorigin, but ours in no virtual domain. With a
 * dot, we would see a domain.
 */
static void add_alias(struct postfix *postfix, struct written *written, const struct pair *entry,
                      const char *targets)
{
    if (text_equal(entry->key, "*")) {
        plan_omit(postfix->plan, entry->source, OMIT_SERIOUS,
                  "no alias of ours is for every address");
    } else if (strchr(entry->key, '@') || !strchr(entry->key, '.')) {
        add_address(postfix, written, entry->source, entry->key, targets);
        if (!strchr(entry->key, '@') && tables_find(&postfix->virtual_domains, postfix->origin))
            add_in_domain(postfix, written, entry, postfix->origin, targets);
    } else {
        add_in_domain(postfix, written, entry, postfix->origin, targets);
        for (size_t i = 0; i < postfix->local_domains.pairs.count; i++)
            add_in_domain(postfix, written, entry, postfix->local_domains.pairs.items[i].key,
                          targets);
    }
}

/* An alias comes before a mailbox, even if it is that of the whole domain. */
static void add_mailboxes(struct postfix *postfix, struct written *written)
{
    for (size_t i = 0; i < postfix->mailboxes.pairs.count; i++) {
        const struct pair *entry = &postfix->mailboxes.pairs.items[i];

        if (virtual_mailbox(postfix, entry->key) && !alias_for(postfix, entry->key))
            add_address(postfix, written, entry->source, entry->key, entry->value);
    }
}

/* smtp_generic_maps changes the recipients of remote mail as well as its senders. */
static void add_generic(struct postfix *postfix, struct written *written)
{
    struct lookup_table generic = {0};

    tables_read(postfix->files, NULL, "smtp_generic_maps", TABLE_OF_ADDRESSES, &generic);
    for (size_t i = 0; i < generic.pairs.count; i++) {
        struct pair entry = generic.pairs.items[i];

        if (!strpbrk(entry.key, "@*"))
            entry.key = plan_text(postfix->plan, "%s@%s", entry.key, postfix->origin);
        const char *domain = strchr(entry.key, '@') ? strrchr(entry.key, '@') + 1 : "";

        if (!is_local(postfix, domain) && !tables_find(&postfix->virtual_domains, domain))
            add_alias(postfix, written, &entry, targets_of(postfix, &entry));
    }
    tables_free(&generic);
}

static void defer_unknown(struct postfix *postfix, struct written *written)
{
    struct source source = parameter(postfix->files, NULL, "virtual_alias_maps").source;

    convert_unknown_recipients(postfix->plan, source, NULL);
    for (size_t i = 0; i < postfix->virtual_domains.pairs.count; i++)
        if (table_add_key(&written->keys, plan_text(postfix->plan, "@%s",
                                                    postfix->virtual_domains.pairs.items[i].key)))
            convert_unknown_recipients(postfix->plan, source,
                                       postfix->virtual_domains.pairs.items[i].key);
}

void addresses_carry_recipients(struct postfix *postfix)
{
    static const char tags[] = "propagate_unmatched_extensions";
    struct written written = {0};
    struct lookup_table relocated = {0};

    for (size_t i = 0; i < postfix->aliases.pairs.count; i++) {
        const struct pair *entry = &postfix->aliases.pairs.items[i];

        if (!tables_find(&postfix->virtual_domains, entry->key))
            add_alias(postfix, &written, entry, targets_of(postfix, entry));
    }
    tables_read(postfix->files, NULL, "relocated_maps", TABLE_OF_ADDRESSES, &relocated);
    for (size_t i = 0; i < relocated.pairs.count; i++)
        add_alias(postfix, &written, &relocated.pairs.items[i],
                  plan_text(postfix->plan, ":fail: User has moved to %s",
                            relocated.pairs.items[i].value));
    for (size_t i = 0; i < postfix->verdicts.pairs.count; i++)
        add_alias(postfix, &written, &postfix->verdicts.pairs.items[i],
                  postfix->verdicts.pairs.items[i].value);
    add_generic(postfix, &written);
    add_mailboxes(postfix, &written);
    if (postfix->aliases.is_partial || postfix->transports.is_partial)
        defer_unknown(postfix, &written);
    if (postfix->aliases.pairs.count > 0 && parameter_has(postfix->files, NULL, tags, "virtual"))
        plan_set(postfix->plan, parameter(postfix->files, NULL, tags).source, "virtual_keeps_tag",
                 "yes");
    tables_free(&relocated);
    table_free_keys(&written.keys);
    table_free_keys(&written.domains);
}

/* Postfix tries the address, the bare name, and then the domain. */
static unsigned turn_of(const char *key)
{
    return *key == '*' ? 3 : *key == '@' ? 2 : !strchr(key, '@');
}

/* What a table makes of an address. A bare "@domain" stands for each of its addresses. */
static const char *rewritten(struct postfix *postfix, const struct lookup_table *table,
                             const char *address)
{
    char *key = text_lower(plan_text(postfix->plan, "%s", address));
    char *at = strrchr(key, '@');
    bool is_ours = at && (is_local(postfix, at + 1) || text_equal(at + 1, postfix->origin));
    const char *keys[] = {key,
                          is_ours ? plan_text(postfix->plan, "%.*s", (int)(at - key), key) : key,
                          at ? at : key, "*"};

    for (size_t i = 0; i < COUNT_OF(keys); i++) {
        const struct pair *entry = tables_find(table, keys[i]);

        if (entry && at && strchr(entry->value, '@'))
            return plan_text(postfix->plan, "%.*s%s", *entry->value == '@' ? (int)(at - key) : 0,
                             address, entry->value);
    }
    return address;
}

/* Only our first matching line applies, so each replacement goes through the later table now. */
static void add_rewrites(struct postfix *postfix, const struct lookup_table *table,
                         const struct lookup_table *later)
{
    for (unsigned turn = 0; turn <= turn_of("*"); turn++) {
        for (size_t i = 0; i < table->pairs.count; i++) {
            const struct pair *entry = &table->pairs.items[i];

            if (turn_of(entry->key) != turn)
                continue;
            const char *result =
                strchr(entry->value, '@')
                    ? entry->value
                    : plan_text(postfix->plan, "%s@%s", entry->value, postfix->origin);

            if (later)
                result = rewritten(postfix, later, result);
            if (*entry->key == '*' && *result != '@' && !plan_has(postfix->plan, "rewrite"))
                postfix->only_sender = result;
            plan_set(postfix->plan, entry->source, "rewrite", "%s %s",
                     *entry->key == '*' ? "@*" : entry->key, result);
        }
    }
}

/* Adds what masquerade_domains does, as entries that the canonical tables come before. */
static void read_masquerading(struct postfix *postfix, struct lookup_table *table)
{
    struct plan *plan = postfix->plan;
    struct value value = parameter(postfix->files, NULL, "masquerade_domains");
    struct words domains = words_of(plan, value.text);
    struct lookup_table names = {0};

    tables_read_list(postfix->files, NULL, "masquerade_exceptions", &names);
    for (size_t i = 0; i < names.pairs.count && domains.count > 0; i++) {
        struct pair name = names.pairs.items[i];

        name.key = name.value = plan_text(plan, "%s@%s", name.key, postfix->origin);
        tables_add(plan, table, &name);
    }
    for (size_t i = 0; i < domains.count; i++) {
        const char *domain = domains.items[i];
        const char *own = plan_text(plan, "@%s", domain + (*domain == '!'));

        if (*domain == '!')
            plan_omit(plan, value.source, OMIT_MINOR, "the subdomains of %s may be masqueraded",
                      domain + 1);
        else
            tables_add(plan, table,
                       &(struct pair){plan_text(plan, "@.%s", domain), own, value.source});
        if (domains.count > 1) /* a later domain may be its parent */
            tables_add(plan, table, &(struct pair){own, own, value.source});
    }
    tables_free(&names);
    free(domains.items);
}

void addresses_carry_senders(struct postfix *postfix)
{
    struct lookup_table canonical = {0};
    struct lookup_table generic = {0};

    read_canonical(postfix->files, "sender_canonical", "sender", &canonical);
    read_canonical(postfix->files, "canonical", "sender", &canonical);
    read_masquerading(postfix, &canonical);
    tables_read(postfix->files, NULL, "smtp_generic_maps", TABLE_OF_ADDRESSES, &generic);
    add_rewrites(postfix, &canonical, &generic);
    add_rewrites(postfix, &generic, NULL);
    tables_free(&canonical);
    tables_free(&generic);
}

/* The host's names, and what becomes of them in a sender's address. */
#include <stdlib.h>
#include <string.h>

#include "base/ip.h"
#include "config/config.h"
#include "import/sendmail/reader.h"

static const char *find_hostname(struct sendmail *sendmail, struct source *source)
{
    struct plan *plan = sendmail->plan;
    const struct m4_macro *option = mc_option(sendmail->mc, "confDOMAIN_NAME");
    const char *system = strings_adopt(&plan->texts, old_full_hostname(plan->old));
    const char *domain = option ? text_after(option->value, "$w.") : NULL;

    *source = option ? option->source : sendmail->mc->source;
    if (!option || text_equal(option->value, "$w.$m"))
        return system;
    return domain ? plan_text(plan, "%.*s.%s", (int)strcspn(system, "."), system, domain)
                  : option->value;
}

static void add_local(struct sendmail *sendmail, const char *name, struct source source)
{
    struct problem problem;

    /* The literal of an address that we listen on is local anyway. */
    if (*name == '[' || !table_add_key(&sendmail->seen, plan_text(sendmail->plan, "w %s", name)))
        return;
    if (!pattern_check_domain(name, false, &problem))
        plan_omit(sendmail->plan, source, OMIT_MINOR, "%s, so it is not local", problem.text);
    else if (plan_set(sendmail->plan, source, "local_domains", "%s", name))
        pairs_add(sendmail->plan, &sendmail->local, source, name, "");
}

/* sendmail also answers to the other names that the hosts file gives it, and loopback. */
static void add_hosts_file(struct sendmail *sendmail)
{
    struct pairs hosts = {0};

    pairs_read_hosts(sendmail->plan, &hosts);
    const struct pair *names = hosts.items;

    for (size_t first = 0, end = 0; first < hosts.count; first = end) {
        bool is_ours = false;

        for (; end < hosts.count && names[end].source.line == names[first].source.line; end++)
            is_ours |= text_equal(names[end].key, sendmail->hostname) ||
                       (text_equal(names[end].key, "localhost") && !strchr(names[end].value, ':'));
        for (size_t i = first; is_ours && i < end; i++)
            add_local(sendmail, names[i].key, names[i].source);
    }
    pairs_free(&hosts);
}

void sendmail_names(struct sendmail *sendmail)
{
    struct plan *plan = sendmail->plan;
    struct source source;
    const char *name = text_lower(plan_text(plan, "%s", find_hostname(sendmail, &source)));
    struct pairs members = {0};

    sendmail->hostname = name;
    if (strchr(name, '.'))
        plan_set(plan, source, "hostname", "%s", name);
    plan_set(plan, source, "origin", "%s", name);
    add_local(sendmail, name, source);
    add_local(sendmail, plan_text(plan, "%.*s", (int)strcspn(name, "."), name), source);
    mc_class(sendmail->mc, "w", &members);
    for (size_t i = 0; i < members.count; i++)
        add_local(sendmail, members.items[i].key, members.items[i].source);
    add_hosts_file(sendmail);
    pairs_free(&members);
}

static void rewrite(struct sendmail *sendmail, const char *sender, const char *replacement,
                    struct source source)
{
    if (table_add_key(&sendmail->seen, plan_text(sendmail->plan, "rewrite %s", sender)))
        plan_set(sendmail->plan, source, "rewrite", "%s %s", sender, replacement);
}

/* A whole address is looked up first, then its domain, and then its name. */
static unsigned generic_rank(const char *key)
{
    return !strchr(key, '@') ? 2 : *key == '@' ? 1 : 0;
}

static void carry_generic(struct sendmail *sendmail, const struct pair *entry,
                          const struct pairs *domains, const char *masquerade)
{
    struct plan *plan = sendmail->plan;
    const char *at = strchr(entry->key, '@');
    const char *value = entry->value;
    bool applies = !at;

    if (text_after(value, "%1@") && *entry->key == '@')
        value += strlen("%1");
    if (!strchr(value, '@'))
        value = plan_text(plan, "%s@%s", value, masquerade);
    if (strchr(value, '%') || strchr(entry->key, '*')) {
        plan_omit(plan, entry->source, OMIT_SERIOUS, "the rewriting of %s is not carried over",
                  entry->key);
        return;
    }
    for (size_t i = 0; i < domains->count; i++) {
        const char *domain = domains->items[i].key;

        if (at)
            applies |= config_domain_matches(domain, at + 1);
        else if (*domain != '.')
            rewrite(sendmail, plan_text(plan, "%s@%s", entry->key, domain), value, entry->source);
    }
    if (at && applies)
        rewrite(sendmail, entry->key, value, entry->source);
    else if (!applies || !domains->count)
        plan_omit(plan, entry->source, OMIT_MINOR,
                  "no GENERICS_DOMAIN covers %s, so sendmail did not rewrite it either",
                  entry->key);
}

static void carry_generics(struct sendmail *sendmail, struct mc *mc, const char *masquerade)
{
    struct pairs table = {0};
    struct pairs domains = {0};

    (void)mc_table(mc, "genericstable", "genericstable", 0, &table);
    mc_class(mc, "G", &domains);
    /* Of the subdomains, a bare name can be written out only for the local ones. */
    for (size_t i = mc_feature(mc, "generics_entire_domain") ? domains.count : 0; i-- > 0;) {
        struct pair parent = domains.items[i];
        const char *pattern = plan_text(mc->plan, ".%s", parent.key);

        pairs_add(mc->plan, &domains, parent.source, pattern, "");
        for (size_t j = 0; j < sendmail->local.count; j++) {
            if (config_domain_matches(pattern, sendmail->local.items[j].key))
                pairs_add(mc->plan, &domains, parent.source, sendmail->local.items[j].key, "");
        }
    }
    for (unsigned rank = 0; rank < 3; rank++) {
        for (size_t i = 0; i < table.count; i++) {
            if (generic_rank(table.items[i].key) == rank)
                carry_generic(sendmail, &table.items[i], &domains, masquerade);
        }
    }
    pairs_free(&table);
    pairs_free(&domains);
}

static void carry_masquerade(struct sendmail *sendmail, struct mc *mc, const char *name,
                             struct source source)
{
    struct plan *plan = sendmail->plan;
    const char *replacement = plan_text(plan, "@%s", name);

    /* The exceptions come first, as lines that change nothing. */
    for (size_t i = 0; i < mc->members.count; i++) {
        const struct pair *member = &mc->members.items[i];
        const char *domain = plan_text(plan, "@%s", member->key);
        const char *user = plan_text(plan, "%s@%s", member->key, sendmail->hostname);

        if (text_equal(member->value, "N"))
            rewrite(sendmail, domain, domain, member->source);
        else if (text_equal(member->value, "E"))
            rewrite(sendmail, user, user, member->source);
    }
    for (size_t i = 0; i < mc->members.count; i++) {
        const struct pair *member = &mc->members.items[i];

        if (text_equal(member->value, "M"))
            rewrite(sendmail, plan_text(plan, "@%s", member->key), replacement, member->source);
    }
    if (!mc_feature(mc, "limited_masquerade"))
        rewrite(sendmail, "*", replacement, source);
}

void sendmail_rewriting(struct sendmail *sendmail, struct mc *mc)
{
    struct plan *plan = sendmail->plan;
    const struct m4_macro *option = mc_option(mc, "MASQUERADE_NAME");
    const struct m4_call *client = mc_feature(mc, "nullclient");
    const struct m4_call *entire = mc_feature(mc, "masquerade_entire_domain");
    bool has_envelope = mc_feature(mc, "masquerade_envelope") || client;
    const char *name = option ? option->value : client ? client->words[2] : NULL;
    size_t before = plan->count;

    /* A null client takes the name of its hub, unless that is written as a literal. */
    if (name && strpbrk(name, "[:") && !option)
        name = NULL;
    carry_generics(sendmail, mc, name ? name : sendmail->hostname);
    if (name)
        carry_masquerade(sendmail, mc, name, option ? option->source : client->source);
    if (entire && name)
        plan_omit(
            plan, entire->source, OMIT_MINOR,
            "senders in a subdomain of a MASQUERADE_DOMAIN are rewritten only if it is local");
    if (plan->count > before && !has_envelope)
        plan_omit(plan, option ? option->source : mc->source, OMIT_MINOR,
                  "the envelope's sender is now rewritten too, and not only the From header");
}

#include "import/postfix/routes.h"

#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "import/convert.h"
#include "import/postfix/virtual.h"

static bool matches_subdomains(struct postfix *postfix)
{
    return parameter_has(postfix->files, NULL, "parent_domain_matches_subdomains",
                         "transport_maps");
}

void routes_load(struct postfix *postfix)
{
    struct postfix_files *files = postfix->files;
    struct plan *plan = postfix->plan;
    struct lookup_table *table = &postfix->transports;

    tables_read(files, NULL, "transport_maps", 0, table);
    for (size_t i = 0, count = matches_subdomains(postfix) ? table->pairs.count : 0; i < count;
         i++) {
        struct pair entry = table->pairs.items[i];

        entry.key = strpbrk(entry.key, "@*") || *entry.key == '.'
                        ? entry.key
                        : plan_text(plan, ".%s", entry.key);
        tables_add(plan, table, &entry);
    }
    tables_read(files, NULL, "smtp_tls_policy_maps", 0, &postfix->policies);
    tables_read(files, NULL, "smtp_sasl_password_maps", PAIRS_SECRET, &postfix->passwords);
    for (size_t i = 0; i < postfix->passwords.pairs.count; i++)
        table_add_key(&postfix->password_hosts,
                      hop_host(plan, postfix->passwords.pairs.items[i].key));
}

static bool changes_nothing(const struct pair *entry)
{
    return !*entry->value || text_equal(entry->value, ":");
}

const struct pair *routes_find(struct postfix *postfix, const char *domain)
{
    const struct pair *entry = tables_find(&postfix->transports, domain);

    for (const char *dot = domain; !entry && (dot = strchr(dot, '.')); dot++)
        entry = tables_find(&postfix->transports, dot);
    if (!entry)
        entry = tables_find(&postfix->transports, "*");
    return entry && !changes_nothing(entry) ? entry : NULL;
}

struct transport routes_transport(struct postfix *postfix, const struct pair *entry,
                                  const char *class_name)
{
    if (entry && *entry->value && *entry->value != ':')
        return transport_parse(postfix, entry->value, entry->source);
    struct transport transport = transport_of_class(postfix, class_name);

    if (entry && !changes_nothing(entry)) {
        transport.nexthop = entry->value + 1;
        transport.source = entry->source;
    }
    return transport;
}

/* Postfix tries a whole name, and then ever shorter parents of it. */
static int compare_keys(const void *left, const void *right)
{
    const struct pair *one = left;
    const struct pair *other = right;
    size_t lengths[] = {strchr(".*@", *one->key) ? strlen(one->key) : SIZE_MAX,
                        strchr(".*@", *other->key) ? strlen(other->key) : SIZE_MAX};

    if (lengths[0] != lengths[1])
        return lengths[0] < lengths[1] ? 1 : -1;
    return strcmp(one->key, other->key);
}

/* A copy of the entries, with the most exact key first. */
static struct pairs sorted(const struct lookup_table *table)
{
    struct pairs copy = {mem_resize(NULL, table->pairs.count + 1, sizeof *copy.items)};

    for (; copy.count < table->pairs.count; copy.count++)
        copy.items[copy.count] = table->pairs.items[copy.count];
    qsort(copy.items, copy.count, sizeof *copy.items, compare_keys);
    return copy;
}

/* A service that is a copy of "smtp" is there to send more slowly, or with other TLS. */
static void carry_service(struct postfix *postfix, const struct transport *transport,
                          const char *domain, const char *hop)
{
    struct postfix_files *files = postfix->files;
    struct plan *plan = postfix->plan;
    struct value delay =
        parameter(files, NULL, plan_text(plan, "%s_destination_rate_delay", transport->name));
    struct problem problem;
    time_t seconds;

    if (!delay.is_set)
        delay = parameter(files, NULL, "default_destination_rate_delay");
    if (duration_parse(delay.text, 1, &seconds, &problem) && seconds > 0) {
        const char *unit = seconds == 1        ? "s"
                           : seconds <= MINUTE ? "m"
                           : seconds <= HOUR   ? "h"
                                               : "d";
        time_t period = seconds == 1        ? 1
                        : seconds <= MINUTE ? MINUTE
                        : seconds <= HOUR   ? HOUR
                                            : DAY;

        plan_tune(plan, delay.source, "pace", "%s %lld/%s", domain, (long long)(period / seconds),
                  unit);
    }
    if (text_equal(hop, "direct") && !text_equal(domain, "*") &&
        !tables_find(&postfix->policies, domain) &&
        (parameter_is_overridden(transport->service, "smtp_tls_security_level") ||
         parameter_is_overridden(transport->service, "smtp_enforce_tls")))
        tables_add(plan, &postfix->policies,
                   &(struct pair){domain, hop_tls_level(files, transport->service),
                                  transport->service->source});
}

/* We route by the domain, so only what a virtual alias can say is carried over for one address. */
static void carry_address(struct postfix *postfix, const struct pair *entry,
                          const struct transport *transport)
{
    const char *key =
        strchr(entry->key, '@') ? entry->key : plan_text(postfix->plan, "@%s", entry->key);
    const char *result = transport->kind == TRANSPORT_DISCARD ? "/dev/null"
                         : transport->kind == TRANSPORT_ERROR
                             ? plan_text(postfix->plan, ":fail: %s", transport->nexthop)
                             : ":defer: The way to this address has not been set up yet";

    if (transport->kind != TRANSPORT_DISCARD && transport->kind != TRANSPORT_ERROR)
        plan_omit(postfix->plan, entry->source, OMIT_SERIOUS,
                  "\"%s %s\": Ringtwice routes by the domain, so mail for this address waits",
                  entry->key, entry->value);
    tables_add(postfix->plan, &postfix->verdicts, &(struct pair){key, result, entry->source});
}

void routes_carry_table(struct postfix *postfix)
{
    struct pairs entries = sorted(&postfix->transports);

    for (size_t i = 0; i < entries.count; i++) {
        const struct pair *entry = &entries.items[i];

        if (text_equal(entry->key, "*") || (changes_nothing(entry) && strchr(entry->key, '@')))
            continue;
        struct transport transport = routes_transport(postfix, entry, "default_transport");

        if (strchr(entry->key, '@') ||
            (transport.kind == TRANSPORT_DISCARD && *entry->key != '.')) {
            carry_address(postfix, entry, &transport);
        } else if (transport.kind == TRANSPORT_LOCAL) {
            tables_add(postfix->plan, &postfix->local_domains, entry);
            plan_set(postfix->plan, entry->source, "local_domains", "%s", entry->key);
        } else if (!virtual_stores(postfix, &transport, entry->key)) {
            const char *hop = hop_of(postfix, &transport, NULL);

            plan_set(postfix->plan, entry->source, "route", "%s %s", entry->key, hop);
            carry_service(postfix, &transport, entry->key, hop);
        }
    }
    pairs_free(&entries);
}

static const struct pair *find_sender(const struct lookup_table *table, const char *sender)
{
    const struct pair *entry = tables_find(table, sender);

    if (!entry && strchr(sender, '@'))
        entry = tables_find(table, strrchr(sender, '@'));
    if (!entry)
        entry = tables_find(table, "*");
    return entry && !text_equal_nocase(entry->value, "dunno") ? entry : NULL;
}

/* A sender's line joins what three tables say of it. */
static void carry_senders(struct postfix *postfix)
{
    struct postfix_files *files = postfix->files;
    struct lookup_table relays = {0};
    struct lookup_table transports = {0};
    struct lookup_table all = {0};
    bool own_login = parameter_is(files, NULL, "smtp_sender_dependent_authentication", "yes");

    tables_read(files, NULL, "sender_dependent_relayhost_maps", TABLE_OF_ADDRESSES, &relays);
    tables_read(files, NULL, "sender_dependent_default_transport_maps", TABLE_OF_ADDRESSES,
                &transports);
    for (size_t i = 0; i < relays.pairs.count; i++)
        tables_add(postfix->plan, &all, &relays.pairs.items[i]);
    for (size_t i = 0; i < transports.pairs.count; i++)
        tables_add(postfix->plan, &all, &transports.pairs.items[i]);
    for (size_t i = 0; own_login && i < postfix->passwords.pairs.count; i++)
        if (strchr(postfix->passwords.pairs.items[i].key, '@'))
            tables_add(postfix->plan, &all, &postfix->passwords.pairs.items[i]);
    struct pairs senders = sorted(&all);

    for (size_t i = 0; i < senders.count; i++) {
        const char *sender = senders.items[i].key;
        const struct pair *relay = find_sender(&relays, sender);
        const struct pair *own = find_sender(&transports, sender);
        struct value way = parameter(files, NULL, "default_transport");
        struct transport transport =
            transport_parse(postfix, own ? own->value : way.text, senders.items[i].source);

        if (!*transport.nexthop)
            transport.nexthop = relay ? relay->value : parameter(files, NULL, "relayhost").text;
        plan_set(postfix->plan, transport.source, "sender_smarthost", "%s %s",
                 text_equal(sender, "*") ? "@*" : sender,
                 hop_of(postfix, &transport, own_login ? sender : ""));
    }
    if (senders.count > 0 && *parameter(files, NULL, "smtp_generic_maps").text)
        parameter_omit(files, NULL, "smtp_generic_maps", OMIT_MINOR,
                       "a sender's smarthost and login now also go by the rewritten address");
    pairs_free(&senders);
    tables_free(&relays);
    tables_free(&transports);
    tables_free(&all);
}

static void carry_policies(struct postfix *postfix, const struct transport *usual)
{
    struct pairs entries = sorted(&postfix->policies);

    for (size_t i = 0; i < entries.count; i++) {
        const struct pair *entry = &entries.items[i];

        if (!strpbrk(entry->key, "[:"))
            plan_set(postfix->plan, entry->source, "tls_policy", "%s %s", entry->key,
                     hop_tls_policy(postfix, NULL, entry, true));
    }
    const char *policy = hop_tls_policy(postfix, usual->service, NULL, !*usual->nexthop);

    if (!text_equal(policy, "may"))
        plan_set(postfix->plan,
                 parameter(postfix->files, usual->service, "smtp_tls_security_level").source,
                 "tls_policy", "* %s", policy);
    pairs_free(&entries);
}

static void carry_authorities(struct postfix *postfix)
{
    struct value file = parameter(postfix->files, NULL, "smtp_tls_CAfile");
    struct value folder = parameter(postfix->files, NULL, "smtp_tls_CApath");
    bool trusts_system = text_after(folder.text, "/etc/ssl/certs") != NULL;

    if (*folder.text && !trusts_system)
        parameter_omit(postfix->files, NULL, "smtp_tls_CApath",
                       postfix->verifies ? OMIT_SERIOUS : OMIT_MINOR,
                       "put those certificates in one file, and name it in tls_ca_file");
    if (!*file.text || text_equal(file.text, "/etc/ssl/certs/ca-certificates.crt"))
        return;
    if (!postfix->verifies)
        parameter_omit(postfix->files, NULL, "smtp_tls_CAfile", OMIT_MINOR,
                       "no certificate is verified");
    else if (convert_pem(postfix->plan, file.source, "tls_ca_file", file.text, POSTFIX_FOLDER) &&
             trusts_system)
        parameter_omit(postfix->files, NULL, "smtp_tls_CApath", OMIT_MINOR,
                       "only the authorities in tls_ca_file are trusted");
}

/* A next hop without a login may have known us by a certificate, or by a login under its MX's name.
 */
static void list_credentials(struct postfix *postfix)
{
    static const char *const certificates[] = {"smtp_tls_cert_file", "smtp_tls_chain_files",
                                               "smtp_tls_eccert_file"};
    bool logs_in = parameter_is(postfix->files, NULL, "smtp_sasl_auth_enable", "yes");

    for (size_t i = 0; i < postfix->passwords.pairs.count; i++) {
        const struct pair *entry = &postfix->passwords.pairs.items[i];
        bool may_be_missed = postfix->hop_lacks_login || !plan_has(postfix->plan, "smarthost");

        if (!table_find(&postfix->used_passwords, entry->key))
            plan_omit(postfix->plan, entry->source,
                      logs_in && may_be_missed ? OMIT_SERIOUS : OMIT_MINOR,
                      "no next hop in the settings uses the login for \"%s\"", entry->key);
    }
    for (size_t i = 0; i < COUNT_OF(certificates); i++)
        if (*parameter(postfix->files, NULL, certificates[i]).text)
            parameter_omit(postfix->files, NULL, certificates[i],
                           postfix->hop_lacks_login ? OMIT_SERIOUS : OMIT_MINOR,
                           "Ringtwice shows no certificate when it sends");
}

static void carry_fallback(struct postfix *postfix, const struct transport *usual)
{
    struct plan *plan = postfix->plan;
    struct value fallback = parameter(postfix->files, usual->service, "smtp_fallback_relay");

    if (!*fallback.text)
        return;
    struct transport spare =
        transport_parse(postfix, plan_text(plan, "smtp:%s", fallback.text), fallback.source);

    if (usual->kind == TRANSPORT_SMTP)
        spare.service = usual->service;
    plan_set(plan, fallback.source, "fallback_relay", "%s", hop_of(postfix, &spare, NULL));
    plan_set(plan, fallback.source, "fallback_for_unknown", "yes");
    if (postfix->policies.pairs.count > 0)
        parameter_omit(postfix->files, usual->service, "smtp_fallback_relay", OMIT_MINOR,
                       "a domain that requires TLS now uses it only if its own tls= is as strict");
}

void routes_carry_defaults(struct postfix *postfix)
{
    struct plan *plan = postfix->plan;
    const struct pair *wildcard = routes_find(postfix, "*");
    struct transport usual = routes_transport(postfix, wildcard, "default_transport");
    const char *hop = hop_of(postfix, &usual, NULL);
    bool is_route = wildcard || text_equal(hop, "refuse");

    if (is_route || !text_equal(hop, "direct"))
        plan_set(plan, usual.source, is_route ? "route" : "smarthost", "%s%s", is_route ? "* " : "",
                 hop);
    carry_service(postfix, &usual, "*", hop);
    carry_senders(postfix);
    carry_policies(postfix, &usual);
    carry_fallback(postfix, &usual);
    carry_authorities(postfix);
    list_credentials(postfix);
}

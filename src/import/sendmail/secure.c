/* What sendmail asked of the hosts that it sent to, and how it logged in there. */
#include <stdlib.h>
#include <string.h>

#include "base/base64.h"
#include "base/ip.h"
#include "config/config.h"
#include "import/convert.h"
#include "import/networks.h"
#include "import/sendmail/reader.h"
#include "import/words.h"

#define DEBIAN_CERTIFICATES SENDMAIL_FOLDER "/tls/sendmail-"

static bool covers_address(struct plan *plan, const char *key, const struct ip *ip)
{
    struct ip_networks network = {0};
    bool matches = networks_add(plan, &network, key) && ip_networks_contain(&network, ip);

    free(network.items);
    return matches;
}

static int by_length(const void *left, const void *right)
{
    const struct pair *one = left;
    const struct pair *other = right;

    if (strlen(one->key) != strlen(other->key))
        return strlen(one->key) < strlen(other->key) ? 1 : -1;
    return strcmp(one->key, other->key);
}

/* The entries with one tag, without it. Their order is that of precedence: the longest first. */
static void select_tag(struct plan *plan, const struct pairs *table, const char *tag,
                       struct pairs *entries)
{
    for (size_t i = 0; i < table->count; i++) {
        const char *key = text_after(table->items[i].key, tag);

        if (key)
            pairs_add(plan, entries, table->items[i].source, key, table->items[i].value);
    }
    if (entries->count)
        qsort(entries->items, entries->count, sizeof *entries->items, by_length);
    pairs_index(entries);
}

/* A key covers a host, its domains or its networks. The empty key covers all. */
static const struct pair *entry_for(struct plan *plan, const struct pairs *entries,
                                    const char *host)
{
    const struct pair *entry = pairs_find(entries, host);
    struct ip ip;
    bool is_address = ip_parse(host, &ip);

    for (size_t i = 0; is_address && !entry && i < entries->count; i++)
        if (*entries->items[i].key && covers_address(plan, entries->items[i].key, &ip))
            entry = &entries->items[i];
    for (const char *dot = host; !is_address && !entry && (dot = strchr(dot, '.')); dot++)
        entry = pairs_find(entries, dot) ? pairs_find(entries, dot) : pairs_find(entries, dot + 1);
    return entry ? entry : pairs_find(entries, "");
}

/* The value of "X:text", or of "X=base64", among the quoted fields of an AuthInfo entry. */
static const char *auth_field(struct plan *plan, const char *fields, char letter)
{
    while (*(fields += strspn(fields, " \t"))) {
        bool is_quoted = *fields == '"';
        size_t length = strcspn(fields + is_quoted, is_quoted ? "\"" : " \t");
        const char *field = plan_text(plan, "%.*s", (int)length, fields + is_quoted);
        struct buffer decoded = {0};

        fields += is_quoted + length;
        fields += *fields == '"';
        if ((field[0] != letter && field[0] != letter - 'A' + 'a') || !field[1])
            continue;
        if (field[1] == ':')
            return field + 2;
        bool is_valid = base64_decode(&decoded, field + 2);
        field = strings_adopt(&plan->texts, buffer_take(&decoded));
        return is_valid ? field : "";
    }
    return "";
}

/* The older file, whose lines are the user, the name to log in with, and the password. */
static void add_default_login(struct sendmail *sendmail, struct pairs *entries)
{
    const struct m4_macro *option = mc_option(sendmail->mc, "confDEF_AUTH_INFO");
    struct textfile file;
    struct problem problem;
    struct buffer fields = {0};

    if (!option)
        return;
    if (!old_open(sendmail->plan->old, option->value, &file, &problem)) {
        plan_omit(sendmail->plan, option->source, OMIT_SERIOUS, "the login is not read: %s",
                  problem.text);
        return;
    }
    for (const char *letter = "UIP", *line; *letter && (line = textfile_line(&file));) {
        if (*line == '#')
            continue;
        buffer_format(&fields, " %c=", *letter++);
        base64_encode(&fields, line, strlen(line));
    }
    pairs_add(sendmail->plan, entries, option->source, "", buffer_text(&fields));
    buffer_free(&fields);
    textfile_close(&file);
}

/* sendmail looks for the name that an MX or a CNAME leads to, so the login may have been in use. */
static void list_login(struct sendmail *sendmail, const struct pair *entry, const char *without)
{
    struct plan *plan = sendmail->plan;

    if (without)
        plan_omit(plan, entry->source, OMIT_SERIOUS, "the login for \"%s\" is not used for %s; %s",
                  entry->key, without, convert_login_advice(plan, without));
    else
        plan_omit(plan, entry->source, sendmail->uses_mx ? OMIT_SERIOUS : OMIT_MINOR,
                  "the login for \"%s\" is not used, as no smarthost or route names that host",
                  entry->key);
}

static void carry_logins(struct sendmail *sendmail)
{
    struct plan *plan = sendmail->plan;
    struct pairs table = {0};
    struct pairs entries = {0};
    struct table used = {0};
    struct source first = {0};
    const char *without = NULL; /* the first hop that has no login */

    (void)mc_table(sendmail->mc, "authinfo", "authinfo", PAIRS_SECRET, &table);
    select_tag(plan, mc_feature(sendmail->mc, "authinfo") ? &table : &sendmail->access,
               "authinfo:", &entries);
    add_default_login(sendmail, &entries);
    for (size_t i = 0; i < sendmail->hops.count; i++) {
        const char *host = sendmail->hops.items[i].key;
        const struct pair *entry = entry_for(plan, &entries, host);
        const char *user = entry ? auth_field(plan, entry->value, 'I') : "";

        if (!entry) {
            without = without ? without : host;
            continue;
        }
        table_add_key(&used, entry->key);
        if (convert_login(plan, entry->source, host,
                          *user ? user : auth_field(plan, entry->value, 'U'),
                          auth_field(plan, entry->value, 'P')))
            first = first.file ? first : entry->source;
    }
    for (size_t i = 0; i < entries.count; i++) {
        if (!table_find(&used, entries.items[i].key))
            list_login(sendmail, &entries.items[i], without);
    }
    /* It logs in if it is asked to, whatever the certificate. A TLS_Srv entry still has its say. */
    if (first.file) {
        plan_set(plan, first, "login_unverified", "yes");
        plan_set(plan, first, "login_optional", "yes");
    }
    table_free_keys(&used);
    pairs_free(&table);
    pairs_free(&entries);
}

/* "[PERM+]VERIFY[:BITS][+CN]" or "ENCR:BITS". Other conditions are listed. */
static const char *policy_of(struct plan *plan, const struct pair *entry)
{
    const char *value = entry->value + (words_have("PERM+* TEMP+*", entry->value) ? 5 : 0);
    const char *more = strchr(value, '+');

    if (more && !text_equal_nocase(more, "+CN"))
        plan_omit(plan, entry->source, OMIT_SERIOUS,
                  "the condition \"%s\" on the certificate is not carried over", more);
    if (text_after(value, "VERIFY"))
        return "verified";
    return text_after(value, "ENCR") ? "required" : NULL;
}

static void carry_authorities(struct sendmail *sendmail)
{
    const struct m4_macro *file = mc_option(sendmail->mc, "confCACERT");
    const struct m4_macro *folder = mc_option(sendmail->mc, "confCACERT_PATH");

    if (file && !text_after(file->value, DEBIAN_CERTIFICATES))
        convert_pem(sendmail->plan, file->source, "tls_ca_file", file->value, SENDMAIL_FOLDER);
    else if (folder && !words_have("/etc/ssl/certs /etc/ssl/certs/", folder->value))
        plan_omit(sendmail->plan, folder->source, OMIT_SERIOUS,
                  "join the authorities in %s into one file, and name it in tls_ca_file",
                  folder->value);
}

/* An entry names a server. That is what our lines match only where the settings name it too. */
static void carry_policies(struct sendmail *sendmail)
{
    struct plan *plan = sendmail->plan;
    struct pairs demands = {0};
    struct pairs refusals = {0};
    struct table used = {0};
    bool verifies = false;

    select_tag(plan, &sendmail->access, "tls_srv:", &demands);
    select_tag(plan, &sendmail->access, "try_tls:", &refusals);
    for (size_t i = 0; i < sendmail->hops.count + sendmail->uses_mx; i++) {
        const char *host = i < sendmail->hops.count ? sendmail->hops.items[i].key : "*";
        const struct pair *demand = entry_for(plan, &demands, host);
        const struct pair *refusal = entry_for(plan, &refusals, host);
        const char *policy = demand ? policy_of(plan, demand) : NULL;

        if (demand)
            table_add_key(&used, demand->key);
        verifies |= policy && text_equal(policy, "verified");
        if (policy)
            plan_set(plan, demand->source, "tls_policy", "%s %s", host, policy);
        else if (refusal && text_equal_nocase(refusal->value, "NO"))
            plan_set(plan, refusal->source, "tls_policy", "%s none", host);
    }
    for (size_t i = 0; i < demands.count; i++) {
        const struct pair *demand = &demands.items[i];
        bool is_used = table_find(&used, demand->key) != NULL;

        if ((is_used && !(sendmail->uses_mx && *demand->key)) || !policy_of(plan, demand))
            continue;
        /* The entry of a whole domain is likely to cover MX hosts as well. */
        bool is_hop = table_find(&sendmail->seen, plan_text(plan, "hop %s", demand->key)) != NULL;

        plan_omit(plan, demand->source, is_hop ? OMIT_MINOR : OMIT_SERIOUS,
                  "TLS_Srv:%s %s; write a tls_policy line for each domain that this server takes "
                  "mail for",
                  demand->key,
                  is_used ? "now applies only to routes" : "fits no smarthost or route");
    }
    for (size_t i = 0; sendmail->uses_mx && i < refusals.count; i++) {
        if (*refusals.items[i].key)
            plan_omit(plan, refusals.items[i].source, OMIT_MINOR,
                      "TLS is now tried with an MX host %s, and given up if it fails",
                      refusals.items[i].key);
    }
    if (verifies)
        carry_authorities(sendmail);
    table_free_keys(&used);
    pairs_free(&demands);
    pairs_free(&refusals);
}

static void carry_client_options(struct sendmail *sendmail)
{
    struct plan *plan = sendmail->plan;

    for (const struct m4_call *call = NULL;
         (call = mc_call(sendmail->mc, "CLIENT_OPTIONS", call));) {
        const char *address = mc_field(plan, call->words[1], 'A');

        if (address && !words_have("0.0.0.0 ::", address))
            plan_set(plan, call->source, "source_address", "%s", address);
        if (mc_field(plan, call->words[1], 'M') || mc_field(plan, call->words[1], 'P'))
            plan_omit(plan, call->source, OMIT_MINOR,
                      "of CLIENT_OPTIONS, only the address is carried over");
    }
}

void sendmail_secure(struct sendmail *sendmail)
{
    struct plan *plan = sendmail->plan;
    struct mc *mc = sendmail->mc;
    const struct m4_call *sts = mc_feature(mc, "sts");
    const struct m4_macro *dane = mc_option(mc, "confDANE");
    const struct m4_macro *certificate = mc_option(mc, "confCLIENT_CERT");

    carry_logins(sendmail);
    carry_policies(sendmail);
    carry_client_options(sendmail);
    if (sts)
        plan_set(plan, sts->source, "tls_policy", "* auto");
    else if (dane && !words_have("f* n*", dane->value))
        plan_set(plan, dane->source, "tls_policy", "* dane");
    if (!certificate)
        return;
    /* One that was got for the purpose may be what a smarthost knows this host by. */
    bool is_routine = text_after(certificate->value, DEBIAN_CERTIFICATES) ||
                      text_equal(certificate->value, mc_value(mc, "confSERVER_CERT", "")) ||
                      plan_has(plan, "login") || !sendmail->hops.count;
    plan_omit(plan, certificate->source, is_routine ? OMIT_MINOR : OMIT_SERIOUS,
              "we show no certificate to the servers that we send to");
}

/* Where mail goes: the smarthost and the hub, the mailertable, and the virtusertable. */
#include <stdlib.h>
#include <string.h>

#include "base/ip.h"
#include "config/config.h"
#include "import/convert.h"
#include "import/sendmail/reader.h"
#include "import/words.h"

/* "[MAILER:]REST". A mailer's name is one word without a dot. */
static const char *split_mailer(struct plan *plan, const char **text, const char *otherwise)
{
    const char *start = *text;
    size_t length = strcspn(start, ":.[@");

    if (start[length] != ':')
        return otherwise;
    *text += length + 1;
    *text += strspn(*text, " \t");
    return text_lower(plan_text(plan, "%.*s", (int)length, start));
}

/* The port in a mailer's "TCP $h PORT". 0 if the mailer is not one for SMTP. */
static unsigned mailer_port(struct sendmail *sendmail, const char *mailer)
{
    static const char *const mailers[][2] = {
        {"relay", "RELAY_MAILER_ARGS"}, {"esmtp", "ESMTP_MAILER_ARGS"},
        {"smtp", "SMTP_MAILER_ARGS"},   {"smtp8", "SMTP8_MAILER_ARGS"},
        {"dsmtp", "DSMTP_MAILER_ARGS"},
    };

    for (size_t i = 0; i < COUNT_OF(mailers); i++) {
        if (!text_equal(mailer, mailers[i][0]))
            continue;
        const char *arguments = mc_value(sendmail->mc, mailers[i][1], "TCP $h");
        const char *host = strstr(arguments, "$h");
        const char *port = host ? host + 2 + strspn(host + 2, " \t") : NULL;

        if (port && words_have("TCP* IPC*", arguments))
            return convert_port(*port ? port : "smtp");
    }
    return 0;
}

/* Takes the first of "HOST[:HOST...]", or of such a list with commas. */
static const char *next_host(struct plan *plan, const char **hosts)
{
    const char *start = *hosts;
    size_t length = *start == '[' ? strcspn(start, "]") : strcspn(start, ":,");

    length += start[length] == ']';
    *hosts += length + strspn(start + length, ":, \t");
    return plan_text(plan, "%.*s", (int)length, start);
}

/* A next hop, whose host is noted for the logins and the TLS policies; or NULL. */
static const char *add_hop(struct sendmail *sendmail, const char *name, unsigned port,
                           struct source source)
{
    struct plan *plan = sendmail->plan;
    const char *hop = convert_hop(plan, plan_text(plan, "%s:%u", name, port));
    char *host;
    uint16_t unused;
    struct problem problem;

    if (!hop || !ip_split_port(plan_text(plan, "%.*s", (int)strcspn(hop, " "), hop), &host, &unused,
                               &problem))
        return NULL;
    if (table_add_key(&sendmail->seen, plan_text(plan, "hop %s", host)))
        pairs_add(plan, &sendmail->hops, source, host, "");
    free(host);
    return hop;
}

/* "[MAILER:]HOST[:HOST...]" as a next hop, with the fallback MX last. NULL after listing it. */
static const char *hop_of(struct sendmail *sendmail, const char *text, struct source source)
{
    struct plan *plan = sendmail->plan;
    const char *hosts = text;
    unsigned port = mailer_port(
        sendmail, split_mailer(plan, &hosts, mc_value(sendmail->mc, "confRELAY_MAILER", "relay")));
    const char *rest =
        plan_text(plan, "%s:%s", hosts, mc_value(sendmail->mc, "confFALLBACK_MX", ""));
    struct strings hops = {0};

    do {
        const char *name = next_host(plan, &rest);
        bool is_port = hops.count > 0 && convert_port(name);
        const char *hop = is_port ? NULL : add_hop(sendmail, name, port, source);

        if (hop)
            strings_add(&hops, hop);
        else if (is_port)
            plan_omit(plan, source, OMIT_MINOR,
                      "sendmail took no port from \"%s\" and used %u, as we do", hosts, port);
        else
            plan_omit(plan, source, hops.count ? OMIT_MINOR : OMIT_SERIOUS,
                      "\"%s\" is not a host that we can send to by SMTP", hops.count ? name : text);
    } while (*rest && hops.count > 0);
    return convert_hop_list(plan, source, &hops);
}

static void carry_entry(struct sendmail *sendmail, const struct pair *entry)
{
    struct plan *plan = sendmail->plan;
    const char *pattern = text_equal(entry->key, ".") ? "*" : entry->key;
    const char *rest = entry->value;
    const char *mailer = split_mailer(plan, &rest, "");
    const char *hop;

    if (text_equal(mailer, "local") && *pattern != '.' && *pattern != '*' && !strchr(rest, '%')) {
        plan_set(plan, entry->source, "redirect_domains", "%s", pattern);
        convert_virtual(plan, entry->source, plan_text(plan, "@%s", pattern),
                        *rest ? rest : plan_text(plan, "@%s", sendmail->hostname));
    } else if (text_equal(mailer, "error") && !strchr("4", *rest)) {
        plan_set(plan, entry->source, "route", "%s refuse", pattern);
    } else if (text_equal(rest, "%0") && mailer_port(sendmail, mailer) == convert_port("smtp")) {
        plan_set(plan, entry->source, "route", "%s direct", pattern);
        sendmail->uses_mx = true;
    } else if ((hop = hop_of(sendmail, entry->value, entry->source))) {
        plan_set(plan, entry->source, "route", "%s %s", pattern, hop);
    }
}

static void carry_mailertable(struct sendmail *sendmail)
{
    struct pairs table = {0};

    (void)mc_table(sendmail->mc, "mailertable", "mailertable", 0, &table);
    pairs_sort_domains(&table);
    for (size_t i = 0; i < table.count; i++)
        carry_entry(sendmail, &table.items[i]);
    pairs_free(&table);
}

/*
 * sendmail finds a recipient's domain in /etc/hosts too, and we only a next hop. These are not
 * noted as hops, because a login or a TLS policy for one may be meant for its work as an MX.
 */
static void carry_hosts_file(struct sendmail *sendmail, unsigned port, const char *fallback)
{
    struct plan *plan = sendmail->plan;
    struct pairs hosts = {0};

    pairs_read_hosts(plan, &hosts);
    for (size_t i = 0; i < hosts.count; i++) {
        const struct pair *host = &hosts.items[i];
        struct ip ip;

        if (!ip_parse(host->value, &ip) || ip_is_loopback(&ip) || ip_is_any(&ip) ||
            text_after(host->key, "ip6-") || !pattern_is_host_name(host->key) ||
            table_find(&sendmail->seen, plan_text(plan, "w %s", host->key)) ||
            !table_add_key(&sendmail->seen, plan_text(plan, "host %s", host->key)))
            continue;
        plan_tune(plan, host->source, "route", "%s %s:%u mx%s%s", host->key, host->key, port,
                  fallback ? " or " : "", fallback ? fallback : "");
    }
    pairs_free(&hosts);
}

/* Mail for local names goes to NAME@HUB, straight to that host. Returns that domain, or NULL. */
static const char *carry_hub(struct sendmail *sendmail, const char *text, struct source source)
{
    const char *hop = hop_of(sendmail, text, source);

    if (!hop)
        return NULL;
    const char *host = plan_text(sendmail->plan, "%.*s", (int)strcspn(hop, ": "), hop);
    /* An address is no domain, so the hub then gets the names under ours. */
    const char *domain = pattern_is_host_name(host) ? host : sendmail->hostname;

    return plan_set(sendmail->plan, source, "route", "%s %s", domain, hop) ? domain : NULL;
}

static void carry_hubs(struct sendmail *sendmail, const struct m4_call *client)
{
    struct plan *plan = sendmail->plan;
    struct mc *mc = sendmail->mc;
    const struct m4_macro *relay = mc_option(mc, "LOCAL_RELAY");
    const struct m4_macro *hub = mc_option(mc, "MAIL_HUB");
    const struct m4_macro *unknown = mc_option(mc, "LUSER_RELAY");
    struct pairs kept = {0};
    const char *domain = NULL;

    hub = hub ? hub : relay;
    struct source source = hub ? hub->source : client ? client->source : mc->source;
    if (hub || client)
        domain = carry_hub(sendmail, hub ? hub->value : client->words[2], source);
    else if (sendmail->only_submits)
        domain = sendmail->hostname;
    if (domain)
        plan_set(plan, source, "mail_hub", "%s%s", domain, unknown ? "" : " all");
    else if (hub || client)
        sendmail->unknown_names = source;
    mc_class(mc, "L", &kept);
    for (size_t i = 0; domain && i < kept.count; i++)
        plan_omit(plan, kept.items[i].source, OMIT_SERIOUS,
                  "mail for %s stayed on this host, and now goes to the hub", kept.items[i].key);
    pairs_free(&kept);

    if (!unknown)
        return;
    const char *rest = unknown->value;
    if (text_equal(split_mailer(plan, &rest, ""), "local") || strchr(rest, '@'))
        plan_set(plan, unknown->source, "catch_all", "%s", rest);
    else if ((domain = carry_hub(sendmail, unknown->value, unknown->source)) &&
             !text_equal(domain, sendmail->hostname))
        plan_set(plan, unknown->source, "catch_all", "@%s", domain);
    else
        sendmail->unknown_names = unknown->source;
}

/* What we have no word for: a +detail in the key, %2 and %3, and %1 other than as the whole name.
 */
static bool is_plain_virtual(const struct pair *entry)
{
    const char *value = text_after(entry->value, "%1@") ? entry->value + 2 : entry->value;

    return !strchr(value, '%') && !strstr(entry->key, "+*") && !strstr(entry->key, "++") &&
           !strstr(entry->key, "+@");
}

static void carry_virtual(struct sendmail *sendmail, const struct pair *entry)
{
    struct plan *plan = sendmail->plan;
    /* %3 hands on the +detail, which only names a folder or a filter's rule. */
    char *value = plan_text(plan, "%s", entry->value);
    char *detail = strstr(value, "%3");

    if (detail) {
        memmove(detail, detail + 2, strlen(detail + 2) + 1);
        plan_omit(plan, entry->source, OMIT_MINOR, "mail for %s loses its +detail", entry->key);
    }
    if (!is_plain_virtual(&(struct pair){entry->key, value})) {
        plan_omit(plan, entry->source, OMIT_SERIOUS, "the entry for %s is not carried over",
                  entry->key);
        if (*entry->key == '@')
            convert_unknown_recipients(plan, entry->source, entry->key + 1);
        else
            sendmail->unknown_names = entry->source;
    } else if (text_after(value, "%1@") && *entry->key != '@') {
        convert_virtual(
            plan, entry->source, entry->key,
            plan_text(plan, "%.*s%s", (int)strcspn(entry->key, "@"), entry->key, value + 2));
    } else {
        convert_virtual(plan, entry->source, entry->key, value);
    }
}

static bool is_among(const struct pairs *domains, const char *domain, bool with_subdomains)
{
    while (!pairs_find(domains, domain)) {
        domain = strchr(domain, '.');
        if (!domain || !with_subdomains)
            return false;
        domain++;
    }
    return true;
}

static void carry_virtusertable(struct sendmail *sendmail)
{
    struct plan *plan = sendmail->plan;
    struct pairs table = {0};
    struct pairs hosts = {0};
    bool is_entire = mc_feature(sendmail->mc, "virtuser_entire_domain") != NULL;
    bool is_read = mc_table(sendmail->mc, "virtusertable", "virtusertable", 0, &table);

    mc_class(sendmail->mc, "VirtHost", &hosts);
    pairs_index(&hosts);
    for (size_t i = 0; i < hosts.count; i++) {
        const struct pair *host = &hosts.items[i];

        plan_set(plan, host->source, "redirect_domains", is_entire ? "%1$s .%1$s" : "%1$s",
                 host->key);
        if (!is_read)
            convert_unknown_recipients(plan, host->source, host->key);
    }
    for (size_t i = 0; i < table.count; i++) {
        const struct pair *entry = &table.items[i];
        const char *at = strrchr(entry->key, '@');
        bool is_local = at && table_find(&sendmail->seen, plan_text(plan, "w %s", at + 1));

        /* Its entries then apply to the targets of aliases, and not to bare names. */
        if (is_local && table_add_key(&sendmail->seen, plan_text(plan, "virtual %s", at + 1)))
            plan_set(plan, entry->source, "virtual_domains", "%s", at + 1);
        if (is_local || (at && is_among(&hosts, at + 1, is_entire)))
            carry_virtual(sendmail, entry);
        else
            plan_omit(plan, entry->source, OMIT_MINOR,
                      "%s is in no local or virtual domain, so sendmail did not use it either",
                      entry->key);
    }
    if (!is_read)
        sendmail->unknown_names = sendmail->mc->source;
    pairs_free(&table);
    pairs_free(&hosts);
}

void sendmail_routes(struct sendmail *sendmail)
{
    struct plan *plan = sendmail->plan;
    struct mc *mc = sendmail->mc;
    const struct m4_call *client = mc_feature(mc, "nullclient");
    const struct m4_macro *smart = mc_option(mc, "SMART_HOST");
    const struct m4_macro *fallback = mc_option(mc, "confFALLBACK_MX");
    const char *mailer = mc_value(mc, "confSMTP_MAILER", "esmtp");
    const char *hop;

    if (smart || client) {
        struct source source = smart ? smart->source : client->source;

        if ((hop = hop_of(sendmail, smart ? smart->value : client->words[2], source)))
            plan_set(plan, source, "smarthost", "%s", hop);
    } else {
        sendmail->uses_mx = true;
        if (mailer_port(sendmail, mailer) != convert_port("smtp"))
            plan_set(plan, mc->source, "smtp_port", "%u", mailer_port(sendmail, mailer));
    }
    if (fallback && (hop = hop_of(sendmail, plan_text(plan, "%s:%s", mailer, fallback->value),
                                  fallback->source))) {
        plan_set(plan, fallback->source, "fallback_relay", "%s", hop);
        plan_set(plan, fallback->source, "fallback_for_unknown", "yes");
    }
    carry_hubs(sendmail, client);
    carry_mailertable(sendmail);
    if (!smart && !client)
        carry_hosts_file(sendmail, mailer_port(sendmail, mailer), fallback ? hop : NULL);
    carry_virtusertable(sendmail);
}

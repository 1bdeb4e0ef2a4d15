/* The smtp transport that a router names: its port, its TLS, and what it does to a message. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "config/config.h"
#include "import/convert.h"
#include "import/exim/debian.h"
#include "import/exim/reader.h"
#include "import/words.h"

static const char harmless[] =
    "driver debug_print multi_domain message_linelength_limit hosts_try_fastopen hosts_try_prdr "
    "hosts_try_chunking tls_try_verify_hosts tls_dh_min_bits tls_sni dkim_canon dnssec_request* "
    "port protocol hosts_try_auth hosts_require_auth hosts_require_tls hosts_avoid_tls "
    "tls_verify_hosts hosts_try_dane fallback_hosts hosts_randomize";
static const char minor[] = "helo_data headers_add headers_remove dkim_* max_rcpt connection_max* "
                            "message_size_limit hosts_max_try* command_timeout "
                            "data_timeout final_timeout serialize_hosts max_parallel";

enum match {
    MATCH_NO,
    MATCH_PERHAPS, /* only the DNS could tell */
    MATCH_YES,
};

/* Whether a host is in the list of an option. NULL stands for every MX host. */
static enum match host_in(struct exim *exim, struct exim_block *transport, const char *name,
                          const char *host)
{
    const struct exim_option *option = exim_take(transport, name);
    struct pairs items = {0};
    enum match match = MATCH_NO;
    struct problem problem;
    struct ip ip;

    if (option)
        exim_list(&exim->config, "hostlist", option->value, option->source, &items);
    for (size_t i = 0; i < items.count; i++) {
        const char *item = items.items[i].key;
        bool is_negated = *items.items[i].value != '\0';
        bool is_address = host && ip_parse(host, &ip);
        struct ip_network network;
        bool is_network = ip_network_parse(item, &network, &problem);

        if (text_equal(item, "*") || (host && exim_name_matches(item, host)) ||
            (is_address && is_network &&
             ip_networks_contain(&(struct ip_networks){&network, 1}, &ip))) {
            match = is_negated ? match : MATCH_YES;
            break;
        }
        if (*item && (is_negated || !(is_address && is_network)))
            match = MATCH_PERHAPS;
    }
    pairs_free(&items);
    return match;
}

/* In doubt, the stricter policy. */
static enum tls_policy policy_for(struct exim *exim, struct exim_block *transport, const char *host,
                                  bool is_implicit)
{
    if (is_implicit || host_in(exim, transport, "hosts_require_tls", host) != MATCH_NO)
        return host_in(exim, transport, "tls_verify_hosts", host) != MATCH_NO ? TLS_VERIFIED
                                                                              : TLS_REQUIRED;
    return host_in(exim, transport, "hosts_avoid_tls", host) == MATCH_YES ? TLS_NONE : TLS_MAY;
}

/* Exim uses DANE when the C library passes on what the resolver says of DNSSEC. */
static bool uses_dane(struct exim *exim, struct exim_block *transport)
{
    struct textfile file;
    struct problem problem;
    bool is_trusted = false;

    if (exim_take(transport, "hosts_try_dane"))
        return host_in(exim, transport, "hosts_try_dane", NULL) != MATCH_NO;
    if (!old_open(exim->plan->old, "/etc/resolv.conf", &file, &problem))
        return false;
    for (const char *line; (line = textfile_line(&file));)
        is_trusted |= text_after(line, "options") && strstr(line, "trust-ad");
    textfile_close(&file);
    return is_trusted;
}

static void carry_direct(struct exim *exim, struct exim_block *transport)
{
    const struct exim_option *port = exim_take(transport, "port");
    const struct exim_option *required = exim_take(transport, "hosts_require_tls");
    enum tls_policy policy = policy_for(exim, transport, NULL, false);

    if (!table_add_key(&exim->seen, plan_text(exim->plan, "direct %s", transport->name)))
        return;
    if (port)
        plan_set(exim->plan, port->source, "smtp_port", "%u", convert_port(port->value));
    if (host_in(exim, transport, "hosts_require_tls", NULL) == MATCH_PERHAPS) {
        plan_omit(exim->plan, required->source, OMIT_SERIOUS,
                  "hosts_require_tls = %s names hosts; write a tls_policy line for each domain "
                  "that they serve",
                  required->value);
        return;
    }
    if (host_in(exim, transport, "hosts_avoid_tls", NULL) == MATCH_PERHAPS)
        plan_omit(exim->plan, transport->source, OMIT_MINOR,
                  "TLS is now also tried with the hosts in hosts_avoid_tls");
    if (host_in(exim, transport, "hosts_require_auth", NULL) != MATCH_NO)
        plan_omit(exim->plan, transport->source, OMIT_SERIOUS,
                  "we log in only to a smarthost or the host of a route, and not to an MX host");
    if (policy == TLS_MAY && uses_dane(exim, transport))
        policy = TLS_DANE;
    if (policy != TLS_MAY)
        plan_set(exim->plan, required ? required->source : transport->source, "tls_policy", "* %s",
                 config_tls_names[policy]);
}

/* We send a password only under verified TLS, unless Exim was content with less. */
static enum tls_policy carry_login(struct exim *exim, struct exim_block *transport,
                                   const char *host, enum tls_policy policy, struct source source)
{
    bool is_optional = host_in(exim, transport, "hosts_require_auth", host) == MATCH_NO;

    if (is_optional && host_in(exim, transport, "hosts_try_auth", host) == MATCH_NO)
        return policy;
    enum exim_login login = exim_client_login(exim, host);
    if (login != EXIM_NO_LOGIN && is_optional && !plan_has(exim->plan, "login_optional"))
        plan_set(exim->plan, source, "login_optional", "yes");
    if (login == EXIM_NO_LOGIN || policy == TLS_VERIFIED)
        return policy;
    if (login == EXIM_LOGIN_UNDER_TLS &&
        host_in(exim, transport, "tls_verify_hosts", host) != MATCH_NO)
        return TLS_VERIFIED;
    if (!plan_has(exim->plan, "login_unverified"))
        plan_set(exim->plan, source, "login_unverified", "yes");
    return login == EXIM_LOGIN_UNDER_TLS ? TLS_REQUIRED : policy;
}

/* `item` is HOST[/MX][:PORT]. */
static const char *hop_for(struct exim *exim, struct exim_block *transport, char *item,
                           struct source source)
{
    struct plan *plan = exim->plan;
    const char *protocol = exim_value(transport, "protocol", "smtp");
    bool is_implicit = text_equal(protocol, "smtps");
    uint16_t port = (uint16_t)convert_port(exim_value(transport, "port", protocol));
    char *mx = strcasestr(item, "/mx");
    char *host;
    struct problem problem;

    if (mx)
        memmove(mx, mx + strlen("/mx"), strlen(mx + strlen("/mx")) + 1);
    if (!ip_split_port(item, &host, &port, &problem))
        return NULL;
    enum tls_policy policy = policy_for(exim, transport, host, is_implicit);
    policy = carry_login(exim, transport, host, policy, source);

    const char *hop =
        plan_text(plan, "%s:%u%s%s%s%s", strchr(host, ':') ? plan_text(plan, "[%s]", host) : host,
                  port, mx ? " mx" : "", is_implicit ? " implicit_tls" : "",
                  text_equal(protocol, "lmtp") ? " lmtp" : "",
                  policy == TLS_MAY ? "" : plan_text(plan, " tls=%s", config_tls_names[policy]));
    free(host);
    return port ? hop : NULL;
}

/* A transport's options dkim_domain, dkim_selector and dkim_private_key. */
struct signing {
    const struct exim_option *domain;
    const char *selector;
    const char *key;
};

/* Exim opens no file that a message names, unless a dsearch has found that name in a folder. */
static const char *found_file(struct plan *plan, const char *value)
{
    static const char *const forms[] = {"${lookup{%}dsearch,ret=full{%}}",
                                        "${lookup{%}dsearch,ret=full{%}{$value}fail}",
                                        "${lookup{%}dsearch,ret=full{%}{$value}{%}}"};
    const char *parts[3];

    for (size_t i = 0; i < COUNT_OF(forms); i++)
        if (exim_match(plan, value, forms[i], parts))
            return plan_text(plan, "%s/%s", parts[1], parts[0]);
    return value;
}

/* The value of dkim_private_key for one domain. */
static const char *key_for(struct plan *plan, const struct signing *signing, const char *domain)
{
    const char *chosen = exim_normal(plan, signing->domain->value);
    const char *const names[][2] = {
        {*chosen == '$' ? chosen : "$dkim_domain", domain},
        {"${lc:${domain:$h_from:}}", domain},
        {"${lc:$sender_address_domain}", domain},
        {"$sender_address_domain", domain},
        {"$dkim_domain", domain},
        {"$dkim_selector", signing->selector},
    };
    const char *path = exim_normal(plan, signing->key);

    for (size_t i = 0; i < COUNT_OF(names); i++) {
        /* Once in the test that the file exists, and once more as its name. */
        for (int times = 0; times < 2; times++) {
            const char *at = strstr(path, names[i][0]);

            if (at)
                path = plan_text(plan, "%.*s%s%s", (int)(at - path), path, names[i][1],
                                 at + strlen(names[i][0]));
        }
    }
    return found_file(plan, path);
}

/* Where the key's path has the domain in it, each key that is there names a domain to sign for. */
static void add_keyed_domains(struct plan *plan, const struct signing *signing,
                              struct pairs *domains)
{
    struct source source = signing->domain->source;
    char *folder = plan_text(plan, "%s", key_for(plan, signing, "*"));
    char *after = strchr(folder, '*');
    struct strings names = {0};
    struct problem problem;

    if (!after)
        return;
    *after++ = '\0';
    after[strcspn(after, "/}")] = '\0';
    folder = strrchr(folder, '{') ? strrchr(folder, '{') + 1 : folder;
    char *before = strrchr(folder, '/');

    if (!before)
        return;
    *before++ = '\0';
    if (!old_list(plan->old, folder, &names, &problem) && problem.number != ENOENT)
        plan_omit(plan, source, OMIT_MINOR, "only the keys of local domains are carried over: %s",
                  problem.text);
    for (size_t i = 0; i < names.count; i++) {
        const char *rest = text_after(names.items[i], before);
        const char *domain =
            rest && text_ends_nocase(rest, after)
                ? plan_text(plan, "%.*s", (int)(strlen(rest) - strlen(after)), rest)
                : "";

        if (pattern_is_host_name(domain))
            exim_add_pair(domains, domain, "", source);
    }
    strings_free(&names);
}

/* Whether dkim_domain is that of the sender: as it is, without "www.", or as a file's name. */
static bool follows_sender(struct plan *plan, const char *value)
{
    static const char *const own[] = {
        "$sender_address_domain", "${lc:$sender_address_domain}",  "${domain:$h_from:}",
        "${domain:$h_From:}",     "${lc:${domain:$h_from:}}",      "${lc:${domain:$h_From:}}",
        "${domain:$return_path}", "${lc:${domain:$header_from:}}",
    };

    for (size_t i = 0; i < COUNT_OF(own); i++)
        if (exim_match(plan, value, own[i], NULL) ||
            exim_match(plan, value, plan_text(plan, "${sg{%s}{^www\\.}{}}", own[i]), NULL) ||
            exim_match(plan, value, plan_text(plan, "${lookup{%s}dsearch{%%}}", own[i]), NULL))
            return true;
    return false;
}

/* The domains that a transport signs for. They may depend on the sender, as may the key. */
static void signing_domains(struct exim *exim, const struct signing *signing, struct pairs *domains)
{
    const struct exim_option *option = signing->domain;

    if (follows_sender(exim->plan, option->value)) {
        exim_domains(exim, plan_text(exim->plan, "%s : +local_domains", exim->origin),
                     option->source, OMIT_MINOR, domains);
        add_keyed_domains(exim->plan, signing, domains);
        return;
    }
    exim_domains(exim, option->value, option->source, OMIT_SERIOUS, domains);
    if (domains->count > 0)
        plan_omit(exim->plan, option->source, OMIT_MINOR,
                  "mail whose From address is outside %s is no longer signed; add a dkim line "
                  "for each other domain that you send from",
                  option->value);
}

/* Mail without its signature may be refused, so a key that is left out is serious. */
static void carry_dkim(struct exim *exim, struct exim_block *transport)
{
    struct plan *plan = exim->plan;
    const struct exim_option *option = exim_take(transport, "dkim_domain");
    const char *selector = exim_value(transport, "dkim_selector", "");
    const struct signing signing = {option, selector,
                                    exim_value(transport, "dkim_private_key", "")};
    struct pairs domains = {0};

    if (!option)
        return;
    signing_domains(exim, &signing, &domains);
    for (size_t i = 0; i < domains.count; i++) {
        const char *domain = domains.items[i].key;
        const char *path = exim_resolve(plan, key_for(plan, &signing, domain));

        if (*path != '/' || strchr(path, '$') || *domain == '*' || !strchr(domain, '.') ||
            (domains.count > 1 && !old_exists(plan->old, path, NULL)) ||
            !table_add_key(&exim->seen, plan_text(plan, "dkim %s %s", domain, selector)))
            continue;
        path = convert_pem_path(plan, option->source, "dkim", path, EXIM_FOLDER);
        if (path)
            plan_set(plan, option->source, "dkim", "%s %s %s", domain, selector, path);
    }
    if (!plan_has(plan, "dkim"))
        plan_omit(plan, option->source, OMIT_SERIOUS,
                  "no DKIM key is found for the transport %s; write a dkim line for each domain",
                  transport->name);
    pairs_free(&domains);
}

static void carry_rewriting(struct exim *exim, struct exim_block *transport)
{
    const struct exim_option *option = exim_take(transport, "headers_rewrite");
    struct strings rules = {0};

    if (!option)
        return;
    exim_split(option->value, ':', &rules);
    for (size_t i = 0; i < rules.count; i++)
        exim_rewrite_rule(exim, rules.items[i], option->source);
    strings_free(&rules);

    /* Debian hides the mail name in the envelope by a second option, and our lines do both. */
    for (size_t i = 0; i < transport->count; i++) {
        struct exim_option *other = &transport->options[i];

        other->is_taken |= text_equal(other->name, "return_path") &&
                           text_after(exim_normal(exim->plan, other->value),
                                      "${ifmatch_domain{$sender_address_domain}{+local_domains}"
                                      "{$sender_address_local_part@");
    }
}

/* The options that do not depend on the host. */
static void carry_transport(struct exim *exim, struct exim_block *transport)
{
    struct plan *plan = exim->plan;
    const struct exim_option *option = exim_take(transport, "tls_verify_certificates");
    const char *authorities = option ? exim_resolve(plan, option->value) : "system";
    struct strings addresses = {0};

    if (option &&
        !words_have("system /etc/ssl/certs /etc/ssl/certs/ca-certificates.crt", authorities))
        convert_pem(plan, option->source, "tls_ca_file", authorities, EXIM_FOLDER);
    if ((option = exim_take(transport, "connect_timeout")))
        plan_tune(plan, option->source, "connect_timeout", "%s", option->value);
    if ((option = exim_take(transport, "interface")))
        exim_split(option->value, ':', &addresses);
    if (addresses.count)
        plan_set(plan, option->source, "source_address", "%s %s", addresses.items[0],
                 addresses.count > 1 ? addresses.items[1] : "");
    strings_free(&addresses);
    carry_rewriting(exim, transport);
    carry_dkim(exim, transport);
    exim_finish_transport(exim, transport, harmless, minor);
}

void exim_finish_transport(struct exim *exim, struct exim_block *transport,
                           const char *harmless_words, const char *minor_words)
{
    for (size_t i = 0; i < transport->count; i++) {
        struct exim_option *option = &transport->options[i];

        if (!option->is_taken && !words_have(harmless_words, option->name))
            plan_omit(exim->plan, option->source,
                      words_have(minor_words, option->name) ? OMIT_MINOR : OMIT_SERIOUS,
                      "the option %s of the transport %s is not carried over", option->name,
                      transport->name);
        option->is_taken = true;
    }
}

/* Adds the hops of a list of hosts, or else lists it. */
static bool add_hops(struct exim *exim, struct exim_block *transport, const char *hosts,
                     struct source source, struct strings *hops)
{
    struct strings items = {0};
    bool is_valid = !strchr(hosts, '$');

    exim_split(hosts, ':', &items);
    is_valid &= items.count > 0;
    for (size_t i = 0; is_valid && i < items.count; i++) {
        /* A plus only divides the hosts into groups that are shuffled. */
        if (text_equal(items.items[i], "+"))
            continue;
        const char *hop = hop_for(exim, transport, items.items[i], source);

        is_valid = hop != NULL;
        if (hop)
            strings_add(hops, hop);
    }
    if (!is_valid)
        plan_omit(exim->plan, source, OMIT_SERIOUS, "\"%s\" names no host that we can send to",
                  hosts);
    strings_free(&items);
    return is_valid;
}

const char *exim_hop(struct exim *exim, struct exim_block *router, const char *hosts,
                     struct source source)
{
    struct plan *plan = exim->plan;
    struct exim_block *transport =
        exim_find(&exim->config.blocks[EXIM_TRANSPORTS], exim_value(router, "transport", ""));

    if (!transport || !text_equal(exim_value(transport, "driver", ""), "smtp")) {
        plan_omit(plan, source, OMIT_SERIOUS, "the router %s does not deliver by SMTP",
                  router->name);
        return NULL;
    }
    if (table_add_key(&exim->seen, plan_text(plan, "transport %s", transport->name)))
        carry_transport(exim, transport);
    const struct exim_option *fallback = exim_take(router, "fallback_hosts");
    struct strings hops = {0};

    fallback = fallback ? fallback : exim_take(transport, "fallback_hosts");
    if ((!hosts || add_hops(exim, transport, hosts, source, &hops)) && fallback)
        add_hops(exim, transport, fallback->value, fallback->source, &hops);
    const char *list = convert_hop_list(plan, source, &hops);

    if (hosts)
        return list;
    carry_direct(exim, transport);
    if (fallback && list)
        plan_set(plan, fallback->source, "fallback_relay", "%s", list);
    return "direct";
}

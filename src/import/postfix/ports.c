#include "import/postfix/ports.h"

#include <stdlib.h>
#include <string.h>

#include "base/ip.h"
#include "import/convert.h"
#include "import/postfix/filters.h"
#include "import/postfix/hops.h"
#include "import/postfix/relaying.h"

#define DOVECOT_AUTH "/run/dovecot/auth-ringtwice"

enum {
    SMTP_PORT = 25
};

struct port {
    const struct service *line; /* that has its address */
    struct service *server;     /* the same, or the smtpd behind a postscreen */
    unsigned number;
    struct ip_networks addresses;
    bool is_loopback;
    const char *options;
    const char *filters;
};

static void add_address(struct ip_networks *addresses, const char *text)
{
    struct ip ip;

    if (!ip_parse(text, &ip))
        return;
    addresses->items = mem_grow(addresses->items, addresses->count, sizeof *addresses->items);
    addresses->items[addresses->count++] = (struct ip_network){ip, ip.family == AF_INET ? 32 : 128};
}

static void add_from_hosts(struct postfix *postfix, const char *name, struct ip_networks *addresses)
{
    struct pairs hosts = {0};

    pairs_read_hosts(postfix->plan, &hosts);
    for (size_t i = 0; i < hosts.count; i++)
        if (text_equal_nocase(hosts.items[i].key, name))
            add_address(addresses, hosts.items[i].value);
    pairs_free(&hosts);
}

static struct ip_networks addresses_of(struct postfix *postfix, struct source source,
                                       const char *interfaces)
{
    struct words names = words_of(postfix->plan, interfaces);
    struct ip_networks addresses = {0};

    for (size_t i = 0; i < names.count; i++) {
        const char *name = names.items[i];
        bool is_all = text_equal_nocase(name, "all");
        size_t before = addresses.count;

        if (is_all || text_equal_nocase(name, "loopback-only") ||
            text_equal_nocase(name, "localhost")) {
            add_address(&addresses, is_all ? "0.0.0.0" : "127.0.0.1");
            add_address(&addresses, is_all ? "::" : "::1");
        }
        add_address(&addresses, name);
        if (addresses.count == before)
            add_from_hosts(postfix, name, &addresses);
        if (addresses.count == before)
            plan_omit(postfix->plan, source, OMIT_SERIOUS,
                      "\"%s\" is not in /etc/hosts: add a listen line with its address", name);
    }
    free(names.items);
    return addresses;
}

/* Postfix does without IPv6 on a host that lacks it, while a `listen` line must work. */
static bool uses_family(struct postfix *postfix, sa_family_t family)
{
    struct ip_networks own = {0};
    bool exists =
        family == AF_INET || !postfix->plan->old->is_this_host || !ip_networks_add_own(&own);

    for (size_t i = 0; i < own.count; i++)
        exists |= own.items[i].base.family == family;
    free(own.items);
    return exists && (parameter_has(postfix->files, NULL, "inet_protocols", "all") ||
                      parameter_has(postfix->files, NULL, "inet_protocols",
                                    family == AF_INET ? "ipv4" : "ipv6"));
}

static bool uses_tls(struct postfix_files *files, const struct service *server, bool *is_required)
{
    const char *level = parameter(files, server, "smtpd_tls_security_level").text;
    bool enforce = parameter_is(files, server, "smtpd_enforce_tls", "yes");
    bool use = parameter_is(files, server, "smtpd_use_tls", "yes");

    *is_required = *level ? text_equal_nocase(level, "encrypt") : enforce;
    return *level ? !text_equal_nocase(level, "none") : use || enforce;
}

/* All our ports have one certificate. Returns whether there is one. */
static bool carry_certificate(struct postfix *postfix, const struct service *server)
{
    struct postfix_files *files = postfix->files;
    struct plan *plan = postfix->plan;
    struct value chain = parameter(files, server, "smtpd_tls_chain_files");
    struct words paths = words_of(plan, chain.text);
    bool is_ec = !*parameter(files, server, "smtpd_tls_cert_file").text;
    struct value certificate =
        parameter(files, server, is_ec ? "smtpd_tls_eccert_file" : "smtpd_tls_cert_file");
    struct value key =
        parameter(files, server, is_ec ? "smtpd_tls_eckey_file" : "smtpd_tls_key_file");

    if (paths.count > 0) {
        key = certificate = chain;
        key.text = paths.items[0];
        certificate.text = paths.items[paths.count == 2 ? 1 : 0];
    }
    if (paths.count > 2)
        parameter_omit(files, server, "smtpd_tls_chain_files", OMIT_MINOR,
                       "the first file is used");
    free(paths.items);
    if (postfix->certificate) {
        if (!text_equal(postfix->certificate, certificate.text))
            plan_omit(plan, certificate.source, OMIT_SERIOUS, "all ports now show %s, and not %s",
                      postfix->certificate, certificate.text);
        return true;
    }
    if (!old_exists(plan->old, certificate.text, NULL) || !old_exists(plan->old, key.text, NULL)) {
        plan_omit(plan, certificate.source, OMIT_MINOR,
                  "there is no TLS without the certificate \"%s\" and its key", certificate.text);
        return false;
    }
    if (!convert_pem(plan, certificate.source, "tls_certificate", certificate.text, POSTFIX_FOLDER))
        return false;
    postfix->certificate = certificate.text;
    return text_equal(key.text, certificate.text) ||
           convert_pem(plan, key.source, "tls_key", key.text, POSTFIX_FOLDER);
}

/* Only the user postfix may use the usual private/auth, and Dovecot has no socket for all. */
static void carry_dovecot(struct postfix *postfix, struct source source, const char *socket)
{
    struct plan *plan = postfix->plan;
    bool must_move = socket_is_in_queue(postfix, socket);

    plan_set(plan, source, "auth_dovecot", "%s", must_move ? DOVECOT_AUTH : socket);
    if (!must_move)
        return;
    if (!old_exists(plan->old, DOVECOT_AUTH, NULL))
        plan_omit(plan, source, OMIT_SERIOUS,
                  "nobody can log in until Dovecot has a socket for Ringtwice. Put these lines "
                  "in /etc/dovecot/conf.d/99-ringtwice.conf, and run `doveadm reload`:\n"
                  "service auth {\n  unix_listener auth-ringtwice {\n    user = ringtwice\n  }\n}");
    plan_omit(plan, source, OMIT_MINOR,
              "%s is not used now. Delete that unix_listener from /etc/dovecot before you purge "
              "Postfix",
              socket);
}

/* Returns whether the port can take logins. With us, every client that has logged in may relay. */
static bool carry_logins(struct postfix *postfix, const struct service *server)
{
    struct postfix_files *files = postfix->files;
    struct value path = parameter(files, server, "smtpd_sasl_path");

    if (!parameter_is(files, server, "smtpd_sasl_auth_enable", "yes"))
        return false;
    if (!parameter_is(files, server, "smtpd_sasl_type", "dovecot") ||
        text_after(path.text, "inet:")) {
        parameter_omit(files, server, "smtpd_sasl_auth_enable", OMIT_SERIOUS,
                       "Ringtwice checks logins only by auth_dovecot, a Unix socket, or by "
                       "auth_passwords");
        return false;
    }
    if (!relaying_accepts(postfix, server, CLIENT_LOGGED_IN, true)) {
        parameter_omit(files, server, "smtpd_sasl_auth_enable", OMIT_MINOR,
                       "the port takes no logins, as they would let a client relay");
        return false;
    }
    if (!plan_has(postfix->plan, "auth_dovecot"))
        carry_dovecot(postfix, path.source, socket_path(postfix, server, path.text));
    return true;
}

/* Whether the port lets in fewer clients without a login than main.cf does. */
static bool is_narrower(struct postfix *postfix, const struct port *port, enum client_kind client)
{
    struct postfix_files *files = postfix->files;
    bool for_others = client == CLIENT_TRUSTED;

    if (for_others && !port->is_loopback &&
        !parameter_is(files, port->server, "mynetworks", parameter(files, NULL, "mynetworks").text))
        return true;
    return relaying_accepts(postfix, NULL, client, for_others) &&
           !relaying_accepts(postfix, port->server, client, for_others);
}

/* Sets the port's options, or returns why it must stay closed. */
static const char *choose_options(struct postfix *postfix, struct port *port)
{
    struct postfix_files *files = postfix->files;
    const struct service *server = port->server;
    bool needs_tls;
    bool is_wrapped = parameter_is(files, server, "smtpd_tls_wrappermode", "yes");
    bool has_tls =
        (uses_tls(files, server, &needs_tls) || is_wrapped) && carry_certificate(postfix, server);
    bool in_clear = !parameter_is(files, server, "smtpd_tls_auth_only", "yes") && !needs_tls &&
                    !is_wrapped &&
                    !parameter_has(files, server, "smtpd_sasl_security_options", "noplaintext");
    bool has_logins = (has_tls || in_clear) && carry_logins(postfix, server);
    bool bars_trusted = is_narrower(postfix, port, CLIENT_TRUSTED);
    bool bars_strangers = is_narrower(postfix, port, CLIENT_STRANGER) && !port->is_loopback;
    bool is_submission = bars_trusted || bars_strangers || (needs_tls && !is_wrapped);
    bool is_proxied = *parameter(files, server,
                                 port->line == server ? "smtpd_upstream_proxy_protocol"
                                                      : "postscreen_upstream_proxy_protocol")
                           .text;

    if ((needs_tls || is_wrapped) && !has_tls)
        return "it needs TLS, and has no certificate";
    if (needs_tls && !is_wrapped && (!has_logins || port->number == SMTP_PORT))
        return "Ringtwice requires STARTTLS only before a login";
    if (is_submission && !has_logins)
        return "it lets in fewer clients than main.cf does, and takes no logins";
    if (parameter_is(files, server, "smtpd_tls_req_ccert", "yes"))
        return "Ringtwice asks no client for a certificate";
    if (postfix->domains_unknown && !is_submission && !port->is_loopback)
        return "mail for the domains that are missing would be refused";
    port->options =
        plan_text(postfix->plan, "%s%s%s%s%s", is_wrapped ? " tls" : "",
                  is_submission ? " submission"
                  : has_logins  ? " auth"
                                : "",
                  is_submission && !bars_trusted ? " relay_networks" : "",
                  has_logins && in_clear ? " plaintext_auth" : "", is_proxied ? " proxy" : "");
    if (needs_tls && !is_wrapped && !bars_trusted)
        plan_omit(postfix->plan, server->source, OMIT_MINOR,
                  "on this port, relay_networks need no TLS now, and all others must log in");
    for (const char *const *list = restriction_lists; has_logins && *list; list++)
        if (parameter_is_overridden(server, *list))
            words_add(&postfix->login_overrides, *list);
    return NULL;
}

/* postscreen hands its clients to the service that smtpd_service_name names. */
static struct service *server_of(struct postfix_files *files, struct service *line)
{
    for (size_t i = 0; text_equal(line->command, "postscreen") && i < files->service_count; i++)
        if (text_equal(files->services[i].type, "pass") &&
            text_equal(files->services[i].command, "smtpd"))
            return &files->services[i];
    return text_equal(line->command, "smtpd") ? line : NULL;
}

static bool read_port(struct postfix *postfix, struct service *line, struct port *port)
{
    struct plan *plan = postfix->plan;
    struct value interfaces = parameter(postfix->files, NULL, "inet_interfaces");
    const char *colon = strrchr(line->name, ':');

    *port = (struct port){line, server_of(postfix->files, line),
                          convert_port(colon ? colon + 1 : line->name), .is_loopback = true};
    if (!port->server || port->number == 0) {
        plan_omit(plan, line->source, OMIT_SERIOUS,
                  "Ringtwice has no %s service on the port \"%s\"", line->command, line->name);
        return false;
    }
    if (port->server != line)
        plan_omit(plan, line->source, OMIT_MINOR, "Ringtwice has no postscreen before this port");
    port->addresses =
        colon && colon > line->name
            ? addresses_of(postfix, line->source,
                           plan_text(plan, "%.*s", (int)(colon - line->name), line->name))
            : addresses_of(postfix, interfaces.source, interfaces.text);
    for (size_t i = 0; i < port->addresses.count; i++)
        port->is_loopback &= ip_is_loopback(&port->addresses.items[i].base);
    const char *why = choose_options(postfix, port);

    if (why) {
        plan_omit(plan, line->source, OMIT_SERIOUS, "the port %s stays closed: %s", line->name,
                  why);
        free(port->addresses.items);
        return false;
    }
    port->server->is_used = true;
    port->filters = filters_of_port(postfix, port->server);
    return true;
}

static void write_port(struct postfix *postfix, const struct port *port)
{
    for (size_t i = 0; i < port->addresses.count; i++) {
        const struct ip *ip = &port->addresses.items[i].base;
        bool chooses = postfix->filters.pairs.count > 0;

        if (uses_family(postfix, ip->family))
            plan_set(postfix->plan, port->line->source, "listen",
                     ip->family == AF_INET ? "%s:%u%s%s%s" : "[%s]:%u%s%s%s", ip_text(ip).text,
                     port->number, port->options, chooses ? " filters=" : "",
                     chooses ? port->filters : "");
    }
}

/* Mail leaves by the IP versions that Postfix used, and from its address if it had just one. */
static void carry_sources(struct postfix *postfix)
{
    struct value protocols = parameter(postfix->files, NULL, "inet_protocols");
    struct value interfaces = parameter(postfix->files, NULL, "inet_interfaces");
    struct ip_networks addresses = addresses_of(postfix, interfaces.source, interfaces.text);

    if (text_equal_nocase(protocols.text, "ipv4") || text_equal_nocase(protocols.text, "ipv6"))
        plan_set(postfix->plan, protocols.source, "ip_versions", "%s",
                 protocols.text + strlen("ipv"));
    for (size_t i = 0; i < addresses.count; i++) {
        const struct ip *ip = &addresses.items[i].base;
        size_t alike = 0;

        for (size_t other = 0; other < addresses.count; other++)
            alike += addresses.items[other].base.family == ip->family;
        if (alike == 1 && !ip_is_any(ip) && !ip_is_loopback(ip) &&
            !*parameter(postfix->files, NULL,
                        ip->family == AF_INET ? "smtp_bind_address" : "smtp_bind_address6")
                  .text)
            plan_set(postfix->plan, interfaces.source, "source_address", "%s", ip_text(ip).text);
    }
    free(addresses.items);
}

static bool is_disabled(struct postfix *postfix, const struct service *service)
{
    static const char name[] = "master_service_disable";

    return parameter_has(postfix->files, NULL, name, "inet") ||
           parameter_has(postfix->files, NULL, name,
                         plan_text(postfix->plan, "%s/inet", service->name)) ||
           parameter_has(postfix->files, NULL, name,
                         plan_text(postfix->plan, "%s.inet", service->name));
}

void ports_carry(struct postfix *postfix)
{
    struct postfix_files *files = postfix->files;
    struct port *ports = mem_resize(NULL, files->service_count + 1, sizeof *ports);
    size_t count = 0;

    for (size_t i = 0; i < files->service_count; i++)
        if (text_equal(files->services[i].type, "inet") &&
            !is_disabled(postfix, &files->services[i]))
            count += read_port(postfix, &files->services[i], &ports[count]);
    filters_carry_sendmail(postfix);
    for (size_t i = 0; i < count; i++) {
        write_port(postfix, &ports[i]);
        free(ports[i].addresses.items);
    }
    if (!plan_has(postfix->plan, "listen"))
        plan_set(postfix->plan, (struct source){POSTFIX_FOLDER "/master.cf"}, "listen", "none");
    carry_sources(postfix);
    free(ports);
}

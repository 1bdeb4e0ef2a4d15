#include "import/postfix/hops.h"

#include <stdlib.h>
#include <string.h>

#include "import/convert.h"

struct transport transport_parse(struct postfix *postfix, const char *text, struct source source)
{
    static const char *const commands[] = {
        [TRANSPORT_SMTP] = "smtp",       [TRANSPORT_LMTP] = "lmtp",
        [TRANSPORT_LOCAL] = "local",     [TRANSPORT_ERROR] = "error",
        [TRANSPORT_DISCARD] = "discard", [TRANSPORT_VIRTUAL] = "virtual",
    };
    char *nexthop = plan_text(postfix->plan, "%s", text);
    struct transport transport = {TRANSPORT_OTHER, strsep(&nexthop, ":"), .source = source};
    struct service *found = NULL;

    transport.nexthop = nexthop ? text_trim(nexthop) : "";
    for (size_t i = 0; i < postfix->files->service_count; i++) {
        struct service *service = &postfix->files->services[i];

        if (text_equal(service->name, transport.name) && text_equal(service->type, "unix"))
            found = service;
    }
    const char *command = found ? found->command : transport.name;

    if (!found && text_equal(command, "relay"))
        command = "smtp";
    /* error(8) defers when its service is called "retry". */
    for (size_t i = 0; i < COUNT_OF(commands) && !text_equal(transport.name, "retry"); i++)
        if (text_equal(command, commands[i]))
            transport.kind = (enum transport_kind)i;
    if (found)
        found->is_used = true;
    transport.service = found;
    return transport;
}

struct transport transport_of_class(struct postfix *postfix, const char *name)
{
    struct value value = parameter(postfix->files, NULL, name);
    struct value relayhost = parameter(postfix->files, NULL, "relayhost");
    struct transport transport = transport_parse(postfix, value.text, value.source);
    bool is_remote = text_equal(name, "default_transport") || text_equal(name, "relay_transport");

    if (is_remote && transport.kind <= TRANSPORT_LMTP && !*transport.nexthop && *relayhost.text) {
        transport.nexthop = relayhost.text;
        transport.source = relayhost.source;
    }
    return transport;
}

const char *hop_tls_level(struct postfix_files *files, const struct service *service)
{
    const char *level = parameter(files, service, "smtp_tls_security_level").text;
    bool enforce = parameter_is(files, service, "smtp_enforce_tls", "yes");
    bool peername = parameter_is(files, service, "smtp_tls_enforce_peername", "yes");

    (void)parameter(files, service, "smtp_use_tls"); /* we try STARTTLS without being asked */
    return *level ? level : !enforce ? "may" : peername ? "verify" : "encrypt";
}

const char *hop_tls_policy(struct postfix *postfix, const struct service *service,
                           const struct pair *entry, bool by_mx)
{
    static const char *const levels[][2] = {
        {"none", "none"},        {"may", "may"},         {"dane", "dane"},
        {"encrypt", "required"}, {"verify", "verified"}, {"secure", "verified"},
    };
    struct source source =
        entry ? entry->source
              : parameter(postfix->files, service, "smtp_tls_security_level").source;
    struct words words =
        words_of(postfix->plan, entry ? entry->value : hop_tls_level(postfix->files, service));
    const char *level = words.count > 0 ? words.items[0] : "";
    const char *policy = NULL;

    for (size_t i = 0; i < COUNT_OF(levels); i++)
        if (text_equal_nocase(level, levels[i][0]))
            policy = levels[i][1];
    if (!policy)
        plan_omit(postfix->plan, source, OMIT_SERIOUS,
                  "Ringtwice has no TLS level \"%s\", and asks for a verified certificate", level);
    if (by_mx && text_equal_nocase(level, "secure"))
        plan_omit(
            postfix->plan, source, OMIT_SERIOUS,
            "the TLS level \"secure\" does not trust MX records, while our \"verified\" does: "
            "name the server in a route");
    for (size_t i = 1; i < words.count; i++) {
        const char *word = words.items[i];
        bool is_minor = text_after(word, "ciphers=") || text_after(word, "exclude=") ||
                        text_after(word, "servername=") || text_after(word, "connection_reuse=");

        plan_omit(postfix->plan, source, is_minor ? OMIT_MINOR : OMIT_SERIOUS,
                  "a TLS policy of ours cannot have \"%s\"", word);
    }
    free(words.items);
    policy = policy ? policy : "verified";
    postfix->verifies |= text_equal(policy, "verified");
    return policy;
}

/* The key is the next hop just as it is written. Only a plain name also tries its parents. */
static const struct pair *find_policy(const struct postfix *postfix, const char *nexthop)
{
    const struct pair *entry = tables_find(&postfix->policies, nexthop);

    for (const char *dot = nexthop; !entry && !strpbrk(nexthop, "[:") && (dot = strchr(dot, '.'));)
        entry = tables_find(&postfix->policies, dot++);
    return entry;
}

static const struct pair *find_password(struct postfix *postfix, const char *sender,
                                        const char *host, const char *nexthop)
{
    const char *keys[] = {sender, sender ? strrchr(sender, '@') : NULL, host, nexthop, "*"};

    for (size_t i = 0; i < COUNT_OF(keys); i++) {
        const struct pair *entry = keys[i] ? tables_find(&postfix->passwords, keys[i]) : NULL;

        if (entry) {
            table_add_key(&postfix->used_passwords, entry->key);
            return entry;
        }
    }
    return NULL;
}

/* Writes the login once, and returns the option by which a hop chooses it, if it needs one. */
static const char *add_login(struct postfix *postfix, const struct pair *entry, const char *host,
                             bool must_choose)
{
    char *password = plan_text(postfix->plan, "%s", entry->value);
    const char *user = strsep(&password, ":");
    char *key = text_lower(plan_text(postfix->plan, "%s %s", host, user));

    if (!tables_find(&postfix->logins, key)) {
        if (!convert_login(postfix->plan, entry->source, host, user, password ? password : ""))
            return "";
        if (postfix->logins.pairs.count == 0)
            plan_set(postfix->plan, entry->source, "login_optional", "yes");
        tables_add(postfix->plan, &postfix->logins, &(struct pair){key, user});
        tables_add(postfix->plan, &postfix->logins, &(struct pair){host, user});
    }
    const struct pair *first = tables_find(&postfix->logins, host);

    if (!must_choose && first && text_equal(first->value, user))
        return "";
    return plan_text(postfix->plan, " login=%s", user);
}

/* A `login` line is for every hop at its host, but Postfix's is for one port or one sender. */
static bool may_get_login(struct postfix *postfix, const char *host)
{
    return table_find(&postfix->password_hosts, host) ||
           (postfix->passwords.pairs.count > 0 &&
            parameter_is(postfix->files, NULL, "smtp_sender_dependent_authentication", "yes"));
}

/* We send the password itself, so a login gets no less TLS than Postfix wanted for that. */
static const char *policy_for_login(struct postfix *postfix, const struct service *service,
                                    const struct pair *entry, const char *policy)
{
    struct postfix_files *files = postfix->files;
    bool in_clear = !parameter_has(files, service, "smtp_sasl_security_options", "noplaintext");
    bool under_tls =
        !parameter_has(files, service, "smtp_sasl_tls_security_options", "noplaintext");

    if (!in_clear && !text_equal(policy, "verified"))
        policy = under_tls && !text_equal(policy, "dane") ? "required" : "verified";
    if (!text_equal(policy, "verified") && !plan_has(postfix->plan, "login_unverified"))
        plan_set(postfix->plan, entry->source, "login_unverified", "yes");
    return policy;
}

const char *hop_host(struct plan *plan, const char *hop)
{
    bool is_literal = *hop == '[';

    return plan_text(plan, "%.*s", (int)strcspn(hop + is_literal, is_literal ? "]" : ": "),
                     hop + is_literal);
}

static const char *smtp_hop(struct postfix *postfix, const struct service *service,
                            const char *nexthop, const char *sender)
{
    struct plan *plan = postfix->plan;
    const char *hop = convert_hop(plan, nexthop);

    if (!hop)
        return NULL;
    const char *host = hop_host(plan, hop);
    const struct pair *password =
        parameter_is(postfix->files, service, "smtp_sasl_auth_enable", "yes")
            ? find_password(postfix, sender, host, nexthop)
            : NULL;
    const char *policy = hop_tls_policy(postfix, service, find_policy(postfix, nexthop),
                                        text_ends_nocase(hop, " mx"));
    const char *login = password ? add_login(postfix, password, host, sender != NULL)
                        : may_get_login(postfix, host) ? " login=none"
                                                       : "";
    bool is_wrapped = parameter_is(postfix->files, service, "smtp_tls_wrappermode", "yes");

    if (password)
        policy = policy_for_login(postfix, service, password, policy);
    postfix->hop_lacks_login |= !password;
    return plan_text(plan, "%s tls=%s%s%s", hop, policy, is_wrapped ? " implicit_tls" : "", login);
}

/* Postfix tries the fallback relay after any next hop, and not only after a domain's MX hosts. */
static const char *smtp_hops(struct postfix *postfix, const struct transport *transport,
                             const char *sender)
{
    struct plan *plan = postfix->plan;
    const char *fallback =
        parameter(postfix->files, transport->service, "smtp_fallback_relay").text;
    struct words names =
        words_of(plan, text_lower(plan_text(plan, "%s %s", transport->nexthop, fallback)));
    struct strings hops = {0};

    for (size_t i = 0; i < names.count; i++) {
        const char *hop = smtp_hop(postfix, transport->service, names.items[i], sender);

        if (hop)
            strings_add(&hops, hop);
        else if (hops.count == 0)
            break;
        else
            plan_omit(plan, transport->source, OMIT_MINOR,
                      "\"%s\" is not a host that we can send to", names.items[i]);
    }
    free(names.items);
    return convert_hop_list(plan, transport->source, &hops);
}

const char *socket_path(struct postfix *postfix, const struct service *service, const char *path)
{
    if (*path == '/' && !(service && service->is_chrooted))
        return path;
    return plan_text(postfix->plan, "%s/%s",
                     parameter(postfix->files, NULL, "queue_directory").text,
                     path + (*path == '/'));
}

bool socket_is_in_queue(struct postfix *postfix, const char *path)
{
    const char *rest = text_after(path, parameter(postfix->files, NULL, "queue_directory").text);

    return rest && *rest == '/';
}

void socket_check(struct postfix *postfix, struct source source, const char *path)
{
    struct old_status status;

    if (!socket_is_in_queue(postfix, path))
        return;
    bool is_open = old_exists(postfix->plan->old, path, &status) && !status.is_private;

    plan_omit(postfix->plan, source, is_open ? OMIT_MINOR : OMIT_SERIOUS,
              "the socket %s is in Postfix's own folder, which %s. Have that program listen on a "
              "port of 127.0.0.1, and put that in place of the path in the settings%s",
              path, is_open ? "a purge removes" : "the mail user cannot reach",
              strstr(path, "opendkim") ? ". For 127.0.0.1:8891, /etc/opendkim.conf needs:\n"
                                         "Socket inet:8891@127.0.0.1"
                                       : "");
}

static const char *lmtp_hop(struct postfix *postfix, const struct transport *transport)
{
    struct plan *plan = postfix->plan;
    const char *path = text_after(transport->nexthop, "unix:");
    const char *inet = text_after(transport->nexthop, "inet:");

    if (!path) {
        const char *hop = convert_hop(plan, inet ? inet : transport->nexthop);

        return hop ? plan_text(plan, "%.*s lmtp tls=may", (int)strcspn(hop, " "), hop) : NULL;
    }
    path = socket_path(postfix, transport->service, path);
    if (socket_is_in_queue(postfix, path) && strstr(path, "dovecot")) {
        plan_omit(plan, transport->source, OMIT_MINOR,
                  "Dovecot's own socket " DOVECOT_LMTP " is used in place of %s. Delete that "
                  "unix_listener from /etc/dovecot before you purge Postfix",
                  path);
        return DOVECOT_LMTP " lmtp";
    }
    socket_check(postfix, transport->source, path);
    return plan_text(plan, "%s lmtp", path);
}

const char *hop_of(struct postfix *postfix, const struct transport *transport, const char *sender)
{
    bool is_store = transport->kind == TRANSPORT_VIRTUAL || strstr(transport->name, "dovecot");
    const char *hop = NULL;

    if (transport->kind == TRANSPORT_SMTP)
        hop = *transport->nexthop ? smtp_hops(postfix, transport, sender) : "direct";
    else if (transport->kind == TRANSPORT_LMTP)
        hop = lmtp_hop(postfix, transport);
    else if (transport->kind == TRANSPORT_ERROR)
        hop = "refuse";
    if (!hop)
        plan_omit(postfix->plan, transport->source, OMIT_SERIOUS,
                  "Ringtwice cannot deliver by \"%s:%s\"; that mail waits until you replace "
                  "the next hop " WAITING_HOP "%s",
                  transport->name, transport->nexthop, is_store ? WITH_DOVECOT : "");
    return hop ? hop : WAITING_HOP;
}

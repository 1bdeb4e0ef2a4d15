/* Checks our own addresses, and which next hops each login, TLS policy and pace applies to. */
#include <stdlib.h>

#include "base/io.h"
#include "cmd/ringtwice/setup/findings.h"

/* Only a warning, as the address may come with a network that is not up yet. */
static void check_source(struct check *check, const struct ip *source)
{
    struct sockaddr_storage address;
    socklen_t length = ip_to_socket(source, 0, &address);
    int fd = socket(source->family, SOCK_STREAM | SOCK_CLOEXEC, 0);

    if (!config_uses_family(check->config, source->family))
        check_warning(check, "source_address: ip_versions leaves out %s", ip_text(source).text);
    else if (fd < 0 || bind(fd, (struct sockaddr *)&address, length) < 0)
        check_warning(check, "source_address: this host cannot use %s: %m", ip_text(source).text);
    io_close(&fd);
}

/* Only a warning, for the same reason. */
static void check_ip_version(struct check *check)
{
    sa_family_t family = check->config->ip_versions;
    struct ip_networks own = {0};
    bool found = family == AF_UNSPEC || !ip_networks_add_own(&own);

    for (size_t i = 0; i < own.count; i++) {
        const struct ip *ip = &own.items[i].base;
        bool is_link_local = family == AF_INET6 && ip->bytes[0] == 0xfe;

        found |= ip->family == family && !ip_is_loopback(ip) && !is_link_local;
    }
    if (!found)
        check_warning(check, "ip_versions: this host has no IPv%d address that reaches others",
                      family == AF_INET ? 4 : 6);
    free(own.items);
}

/* The next hops of the settings, by number, and then NULL. Some have no host. */
static const struct nexthop *hop_at(const struct config *config, size_t index)
{
    const struct nexthop *const single[] = {&config->smarthost, &config->fallback_relay,
                                            &config->mailbox_lmtp};

    if (index < config->route.count)
        return &config->route.items[index].nexthop;
    index -= config->route.count;
    if (index < config->sender_smarthost.count)
        return &config->sender_smarthost.items[index].nexthop;
    index -= config->sender_smarthost.count;
    return index < COUNT_OF(single) ? single[index] : NULL;
}

/* Who can send by a login. */
enum use {
    USE_NONE,
    USE_RESERVED, /* only those whom users= names */
    USE_OPEN,
};

/* `uses` has an entry for each login. */
static void note_uses(struct check *check, const struct nexthop *hop, enum use use, enum use *uses)
{
    const struct config *config = check->config;

    for (; hop; hop = hop->next) {
        const struct login_setting *login = config_login(config, hop);

        if (!login)
            continue;
        if (uses[login - config->login.items] < use)
            uses[login - config->login.items] = use;
        if (!config->login_unverified &&
            (hop->tls == TLS_DEFAULT ? config_tls_policy(config, hop->host) : hop->tls) ==
                TLS_NONE &&
            !hop->implicit_tls)
            check_error(check,
                        "login: TLS is off for %s, so its mail waits; allow TLS, or set "
                        "login_unverified",
                        hop->host);
    }
}

static void check_reservation(struct check *check, const struct sender_setting *line,
                              const enum use *uses)
{
    const struct config *config = check->config;

    if (line->unknown_user)
        check_warning(check, "sender_smarthost: %s is not in /etc/passwd; give the uid",
                      line->unknown_user);
    for (const struct nexthop *hop = &line->nexthop; line->is_reserved && hop; hop = hop->next) {
        const struct login_setting *login = config_login(config, hop);

        if (login && uses[login - config->login.items] == USE_OPEN)
            check_warning(check,
                          "sender_smarthost: despite users=, another line lets anybody use the "
                          "login %s",
                          login->user);
    }
}

static void check_logins(struct check *check)
{
    const struct config *config = check->config;
    const struct sender_setting *senders = config->sender_smarthost.items;
    enum use *uses = mem_alloc((config->login.count + 1) * sizeof *uses);

    note_uses(check, &config->smarthost, USE_OPEN, uses);
    note_uses(check, &config->fallback_relay, USE_OPEN, uses);
    for (size_t i = 0; i < config->route.count; i++)
        note_uses(check, &config->route.items[i].nexthop, USE_OPEN, uses);
    for (size_t i = 0; i < config->sender_smarthost.count; i++)
        note_uses(check, &senders[i].nexthop, senders[i].is_reserved ? USE_RESERVED : USE_OPEN,
                  uses);
    for (size_t i = 0; i < config->login.count; i++)
        if (uses[i] == USE_NONE)
            check_warning(
                check,
                "login: no smarthost or route uses the login of %s at %s; the host must be "
                "spelled as there, and a second login needs login=USER",
                config->login.items[i].user, config->login.items[i].host);
    for (size_t i = 0; i < config->sender_smarthost.count; i++)
        check_reservation(check, &senders[i], uses);
    free(uses);
}

/* A policy is for the next hop. With a smarthost and no `direct` line, that is never the domain. */
static void check_tls_policy(struct check *check, const struct tls_setting *policy)
{
    const struct config *config = check->config;
    size_t lines = config->route.count + config->sender_smarthost.count;
    const struct nexthop *hop;

    for (size_t i = 0; (hop = hop_at(config, i)); i++)
        for (; hop; hop = hop->next)
            if (hop->host ? config_domain_matches(policy->pattern, hop->host) : i < lines)
                return;
    if (config->smarthost.host)
        check_warning(check,
                      "tls_policy: the line for %s has no effect, as its mail goes to the "
                      "smarthost; give that the option tls=POLICY",
                      policy->pattern);
}

static void check_pace_login(struct check *check, const struct pace_setting *pace)
{
    const struct config *config = check->config;

    for (size_t i = 0; i < config->login.count; i++)
        if (text_equal_nocase(config->login.items[i].user, pace->login))
            return;
    check_warning(check,
                  "pace: the line for %s has no effect, as no login setting has that user; spell "
                  "it as there",
                  pace->name);
}

void check_sending(struct check *check)
{
    const struct config *config = check->config;

    check_ip_version(check);
    check_logins(check);
    for (size_t i = 0; i < config->tls_policy.count; i++)
        check_tls_policy(check, &config->tls_policy.items[i]);
    /* The patterns of a file share their line's name, and get one warning. */
    for (size_t i = 0; i < config->pace.count; i++)
        if (config->pace.items[i].login &&
            (i == 0 || config->pace.items[i].name != config->pace.items[i - 1].name))
            check_pace_login(check, &config->pace.items[i]);
    for (size_t i = 0; i < config->source_address.count; i++)
        check_source(check, &config->source_address.items[i]);
}

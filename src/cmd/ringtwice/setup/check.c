/* ringtwice check: the rules, the aliases and who may relay. main() has loaded the settings. */

#include <errno.h>
#include <string.h>
#include <sysexits.h>
#include <unistd.h>

#include "base/io.h"
#include "cmd/ringtwice/command.h"
#include "cmd/ringtwice/output.h"
#include "cmd/ringtwice/setup/findings.h"
#include "net/dane.h"
#include "retry/schedule.h"
#include "route/aliases.h"
#include "spool/last_settings.h"
#include "spool/mail_user.h"
#include "spool/spool.h"

enum {
    SITE_BITS_V4 = 16, /* a public network wider than this is hardly one's own */
    SITE_BITS_V6 = 32,
};

static time_t last_age(const struct ages *ages)
{
    return ages->count > 0 ? ages->items[ages->count - 1] : 0;
}

static void check_return_times(struct check *check)
{
    const struct config *config = check->config;
    bool plain_is_checked = false;

    for (enum mail_class each = 0; each < CLASS_COUNT; each++) {
        bool own = config->queue_warn.by_class[each].set || config->queue_return.by_class[each].set;
        time_t warning = last_age(config_ages(&config->queue_warn, each));
        time_t returned = retry_return_time(config_ages(&config->queue_return, each), 0);

        if (warning > 0 && warning >= returned && (own || !plain_is_checked))
            check_warning(check,
                          "queue_warn%s%s: the warning at %s comes after the bounce, which "
                          "queue_return sets at %s",
                          own ? "." : "", own ? config_class_name(each) : "",
                          duration_text(warning).text, duration_text(returned).text);
        plain_is_checked |= !own;
    }
    time_t plain = retry_return_time(&config->queue_return.all, 0);
    if (plain < 4 * DAY)
        check_warning(check, "queue_return: %s is under the four days of RFC 5321",
                      duration_text(plain).text);
}

static void check_cutoff(struct check *check, const struct retry_rule *rule)
{
    time_t warning = 0;

    /* Where queue_return is set, it takes the place of the cutoff. */
    for (enum mail_class each = 0; each < CLASS_COUNT; each++)
        if (config_ages(&check->config->queue_return, each)->count == 0)
            warning = time_max(warning, last_age(config_ages(&check->config->queue_warn, each)));
    if (!retry_is_permanent(rule) && warning > 0 && warning >= retry_cutoff(rule))
        check_warning(check, "%s: the warning at %s (queue_warn) comes after the bounce at %s",
                      rule->source, duration_text(warning).text,
                      duration_text(retry_cutoff(rule)).text);
}

static void check_vanished(struct check *check)
{
    struct problem problem;

    if (!last_settings_check(check->config, &problem))
        check_error(check, "%s", problem.text);
}

static void check_rules(struct check *check)
{
    struct strings warnings = {0};
    struct problem problem;
    struct retry_rules *rules = retry_rules_load(check->config, NULL, 0, &problem);

    if (!rules) {
        check_unusable(check, &problem);
        return;
    }
    retry_rules_lint(rules, &warnings);
    for (size_t i = 0; i < warnings.count; i++)
        check_warning(check, "%s", warnings.items[i]);
    for (size_t i = 0; retry_rules_at(rules, i); i++)
        check_cutoff(check, retry_rules_at(rules, i));
    strings_free(&warnings);
    retry_rules_free(rules);
}

static void check_aliases(struct check *check, const char *path, unsigned flags)
{
    struct aliases_summary summary;
    struct problem problem;

    if (!path)
        return;
    if (aliases_check(path, flags, false, &summary, &problem) != EX_OK &&
        (flags & ALIASES_VIRTUAL || problem.number != ENOENT))
        check_unusable(check, &problem);
    check->errors += summary.mistakes;
    check->warnings += summary.ignored;
}

/* RFC 1918, RFC 6598, RFC 4193, loopback and link-local. */
static bool is_private(const struct ip *ip, unsigned bits)
{
    static const char *const ranges[] = {"10.0.0.0/8",    "172.16.0.0/12", "192.168.0.0/16",
                                         "100.64.0.0/10", "127.0.0.0/8",   "169.254.0.0/16",
                                         "fc00::/7",      "fe80::/10",     "::1"};
    struct ip_network range;
    struct problem unused;

    for (size_t i = 0; i < COUNT_OF(ranges); i++)
        if (ip_network_parse(ranges[i], &range, &unused) && bits >= range.bits &&
            ip_networks_contain(&(struct ip_networks){&range, 1}, ip))
            return true;
    return false;
}

static void check_breadth(struct check *check, const struct strings *domains, const char *effect)
{
    for (size_t i = 0; i < domains->count; i++) {
        const char *pattern = domains->items[i];
        const char *suffix = pattern + strspn(pattern, "*.");

        if (suffix != pattern && !strchr(suffix, '.'))
            check_warning(check, "open relay: %s %s", effect, pattern);
    }
}

static void check_relaying(struct check *check)
{
    const struct config *config = check->config;

    for (size_t i = 0; i < config->relay_networks.count; i++) {
        const struct ip_network *network = &config->relay_networks.items[i];

        if (network->bits < (network->base.family == AF_INET ? SITE_BITS_V4 : SITE_BITS_V6) &&
            !is_private(&network->base, network->bits))
            check_warning(check, "open relay: relay_networks lets all of %s/%u send anywhere",
                          ip_text(&network->base).text, network->bits);
    }
    check_breadth(check, &config->relay_domains, "relay_domains lets anyone send to");
    check_breadth(check, &config->relay_clients, "relay_clients trusts every host in");
}

static void check_public_ports(struct check *check)
{
    const struct config *config = check->config;

    for (size_t i = 0; i < config->listen.count; i++) {
        const struct listen_setting *port = &config->listen.items[i];

        if (is_private(&port->ip, 8 * sizeof port->ip.bytes))
            continue;
        if (port->plaintext_auth)
            check_warning(check,
                          "plaintext_auth: %s port %u is public, and takes passwords without TLS",
                          ip_text(&port->ip).text, port->port);
        if (port->old_tls)
            check_warning(check, "old_tls: %s port %u is public, and takes TLS that is not safe",
                          ip_text(&port->ip).text, port->port);
        if (port->proxy)
            check_warning(check,
                          "open relay: whoever reaches %s port %u can claim any address with PROXY",
                          ip_text(&port->ip).text, port->port);
    }
}

static void check_names(struct check *check)
{
    const struct config *config = check->config;

    if (!strchr(config->hostname, '.'))
        check_warning(check, "hostname: other servers may refuse \"%s\", which has no domain",
                      config->hostname);
}

static bool has_dane(enum tls_policy policy)
{
    return policy == TLS_DANE || policy == TLS_AUTO;
}

static bool hop_has_dane(const struct nexthop *hop)
{
    while (hop && !has_dane(hop->tls))
        hop = hop->next;
    return hop != NULL;
}

static bool uses_dane(const struct config *config)
{
    bool used = hop_has_dane(&config->smarthost) || hop_has_dane(&config->fallback_relay);

    for (size_t i = 0; i < config->route.count; i++)
        used |= hop_has_dane(&config->route.items[i].nexthop);
    for (size_t i = 0; i < config->sender_smarthost.count; i++)
        used |= hop_has_dane(&config->sender_smarthost.items[i].nexthop);
    for (size_t i = 0; i < config->tls_policy.count; i++)
        used |= has_dane(config->tls_policy.items[i].policy);
    return used;
}

static void check_dane(struct check *check)
{
    struct problem problem;

    if (uses_dane(check->config) && !dane_check_resolver(check->config, &problem))
        check_warning(check, "%s", problem.text);
}

/* For good, so the checks that need root come first. check_modes() tells of a spool not set up. */
static void become_mail_user(struct check *check)
{
    struct problem problem;
    uid_t owner;
    gid_t group;

    if (!spool_owner(check->config->spool, &owner, &group, &problem) || owner == 0)
        return;
    if (geteuid() != 0 && geteuid() != owner)
        check_warning(check, "only root can check what the mail user can reach");
    else if (!(check->is_mail_user = mail_user_become(owner, group, &problem)))
        check_error(check, "%s", problem.text);
}

static int run(const struct invocation *call)
{
    struct check check = {call->config, .ca_file = -1};

    command_refuse_operands(call);
    check_vanished(&check);
    check_names(&check);
    check_rules(&check);
    check_return_times(&check);
    check_aliases(&check, call->config->aliases, 0);
    check_aliases(&check, call->config->virtual_aliases, ALIASES_VIRTUAL);
    check_relaying(&check);
    check_public_ports(&check);
    check_access(&check);
    check_sending(&check);
    check_keys(&check);
    check_modes(&check);
    check_values(&check);
    check_paths(&check);
    check_users(&check);
    check_daemon(&check);
    become_mail_user(&check);
    check_own_paths(&check);
    check_commands(&check);
    check_addresses(&check);
    check_sockets(&check);
    check_dane(&check);
    io_close(&check.ca_file);
    if (check.errors + check.warnings == 0)
        output_line("%s: all is well", call->config->path);
    else
        output_line("%s: %zu error%s, %zu warning%s", call->config->path, check.errors,
                    output_plural(check.errors), check.warnings, output_plural(check.warnings));
    if (check.errors == 0 && call->config->login.count > 0)
        output_line("No password or token was tried; `ringtwice probe ADDRESS` does that.");
    return check.errors > 0 ? EX_CONFIG : EX_OK;
}

const struct command command_check = {
    "check",
    "try the settings against this host, and name each mistake",
    "usage: ringtwice check\n"
    "\n"
    "It tries files, folders, users, aliases, commands, keys, ports and the servers that the\n"
    "settings name, and tells what a running daemon has not loaded. It changes nothing, sends no\n"
    "mail and does not log in; `ringtwice probe` tries a login. It exits with 78 after an error,\n"
    "and with 0 if there are only warnings. Anyone may run it, but only root can check it all.\n"
    "\n"
    "example: ringtwice check -C new.conf\n",
    run,
};

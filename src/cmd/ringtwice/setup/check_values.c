/* Values that load, but are hardly meant: a number without its unit, or a line without effect. */
#include <ctype.h>
#include <string.h>

#include "cmd/ringtwice/setup/findings.h"

static void check_sizes(struct check *check)
{
    const struct config *config = check->config;
    const struct {
        const char *name;
        uint64_t value;
        uint64_t least;
        const char *unit;
    } limits[] = {
        {"message_size_max", config->message_size_max, 64 << 10, " bytes"}, /* RFC 5321 4.5.3.1 */
        {"recipients_max", config->recipients_max, 10, ""},
        {"header_size_max", config->header_size_max, 8 << 10, " bytes"},
        {"mailbox_quota", config->mailbox_quota, 64 << 10, " bytes"},
        {"hops_max", config->hops_max, 10, ""},
        {"session_errors_max", config->session_errors_max, 3, ""},
        {"sessions_max", config->sessions_max, 2, ""},
        {"queue_messages_max", config->queue_messages_max, 100, ""},
    };

    for (size_t i = 0; i < COUNT_OF(limits); i++)
        if (limits[i].value > 0 && limits[i].value < limits[i].least)
            check_warning(check, "%s: a limit of only %u%s turns ordinary mail away",
                          limits[i].name, (unsigned)limits[i].value, limits[i].unit);
}

static void check_times(struct check *check)
{
    const struct config *config = check->config;
    const struct {
        const char *name;
        time_t value;
        time_t least;
    } times[] = {
        {"session_timeout", config->session_timeout, 20},
        {"milter_timeout", config->milter_timeout, 5},
        {"command_timeout", config->command_timeout, 20},
        {"dns_timeout", config->dns_timeout, 2},
        {"connect_timeout", config->connect_timeout, 3},
        {"reply_timeout", config->reply_timeout, 20},
        {"retry_interval", config->retry_interval, MINUTE},
        {"retry_interval_max", config->retry_interval_max, MINUTE},
        {"retry_data_expire", config->retry_data_expire, HOUR},
    };

    for (size_t i = 0; i < COUNT_OF(times); i++)
        if (times[i].value < times[i].least)
            check_warning(check, "%s: %s is very short; a number without a unit means seconds",
                          times[i].name, duration_text(times[i].value).text);
}

static void check_partners(struct check *check)
{
    const struct config *config = check->config;
    bool offers_auth = false;

    for (size_t i = 0; i < config->listen.count; i++)
        offers_auth |= config->listen.items[i].auth;
    const struct {
        const char *name;
        bool is_useless;
        const char *lack;
    } settings[] = {
        {"auth_passwords", config->auth_passwords && !offers_auth, "`auth` on a listen line"},
        {"auth_dovecot", config->auth_dovecot && !offers_auth, "`auth` on a listen line"},
        {"auth_senders", config->auth_senders.count && !offers_auth, "`auth` on a listen line"},
        {"redirect_domains", config->redirect_domains.count && !config->virtual_aliases,
         "virtual_aliases"},
        {"srs_domain", config->srs_domain && !config->srs_secret, "srs_secret"},
        {"maildir",
         config->mailbox_format != MAILBOX_MAILDIR && !text_equal(config->maildir, "Maildir"),
         "`mailbox_format = maildir`"},
        {"sendmail_filters", !config->sendmail_filters.names && !config->milter.count, "a milter"},
    };

    for (size_t i = 0; i < COUNT_OF(settings); i++)
        if (settings[i].is_useless)
            check_warning(check, "%s has no effect without %s", settings[i].name, settings[i].lack);
    if (config->virtual_domains.count > 0 && !config->virtual_aliases)
        check_warning(check, "virtual_domains: %s has no addresses without virtual_aliases",
                      config->virtual_domains.items[0]);
    if (config->mailbox_lmtp.host && (config->mailbox_command || config->mailbox_command_if.count))
        check_warning(check, "mailbox_command has no effect while mailbox_lmtp is set");
    if (config->mail_hub.domain && (config->mailbox_lmtp.host || config->mailbox_command))
        check_warning(check,
                      "mailbox_lmtp and mailbox_command have no effect while mail_hub is set");
    for (size_t i = 0; i < config->unused_virtual_domains.count; i++)
        check_warning(check,
                      "virtual_aliases: the entries for %s have no effect; add that domain to "
                      "virtual_domains, "
                      "or to redirect_domains if another host has its other addresses",
                      config->unused_virtual_domains.items[i]);
}

/* These two tell whether the earlier pattern matches all that the later one does. */
static bool covers_domain(const char *earlier, const char *later)
{
    return config_domain_matches(earlier, later[0] == '*' ? later + 1 : later);
}

static bool covers_sender(const char *earlier, const char *later)
{
    return text_equal_nocase(earlier, later) ||
           (earlier[0] == '@' && text_ends_nocase(later, earlier)) ||
           (text_equal(earlier, "*") && !strpbrk(later, "@<"));
}

static void check_order(struct check *check, const char *setting, const char *earlier,
                        const char *later, bool (*covers)(const char *, const char *))
{
    if (covers(earlier, later))
        check_warning(check, "%s: the line for %s has no effect, as that for %s comes first",
                      setting, later, earlier);
}

/* Of a list whose first matching line wins. */
#define CHECK_ORDER(check, list, covers)                                                           \
    for (size_t later = 0; later < (check)->config->list.count; later++)                           \
        for (size_t earlier = 0; earlier < later; earlier++)                                       \
    check_order(check, #list, (check)->config->list.items[earlier].pattern,                        \
                (check)->config->list.items[later].pattern, covers)

static void check_shadows(struct check *check)
{
    CHECK_ORDER(check, route, covers_domain);
    CHECK_ORDER(check, tls_policy, covers_domain);
    CHECK_ORDER(check, rewrite, covers_sender);
    CHECK_ORDER(check, sender_smarthost, covers_sender);
}

static void check_domains(struct check *check)
{
    const struct config *config = check->config;

    for (size_t i = 0; i < config->relay_domains.count; i++)
        if (config_domain_is_local(config, config->relay_domains.items[i]))
            check_warning(check,
                          "relay_domains: %s is in local_domains too, so its mail stays here",
                          config->relay_domains.items[i]);
    if (text_after(config->hostname, "localhost."))
        check_warning(check, "hostname: other servers may refuse \"%s\"; give this host's DNS name",
                      config->hostname);
}

static bool has_letter_or_at(const char *text)
{
    for (; text && *text; text++)
        if (isalnum((unsigned char)*text) || *text == '@')
            return true;
    return false;
}

void check_values(struct check *check)
{
    const struct config *config = check->config;

    check_sizes(check);
    check_times(check);
    check_partners(check);
    check_shadows(check);
    check_domains(check);
    if (has_letter_or_at(config->tag_separator))
        check_warning(check, "tag_separator: each character of \"%s\" would start a tag",
                      config->tag_separator);
    for (size_t i = 0; i < config->listen.count; i++)
        if (config->listen.items[i].port == 465 && !config->listen.items[i].tls &&
            !config->listen.items[i].proxy)
            check_warning(check,
                          "listen: clients start with TLS on port 465; add the option `tls`");
    if (!config->smarthost.host && (config->smtp_port == 465 || config->smtp_port == 587))
        check_warning(check,
                      "smtp_port: other domains take mail on port 25; for port %u of a "
                      "provider, set `smarthost = HOST:PORT`",
                      (unsigned)config->smtp_port);
    if (config->hold_remote_mail)
        check_warning(check,
                      "hold_remote_mail keeps all remote mail in the queue (%s); delete "
                      "that line and reload when it may leave",
                      config->hold_remote_mail);
}

#include "config/settings.h"

#include <string.h>

/* clang-format off */
#define ENTRY(name, field, type, initial, help) \
    {name, &type_##type, offsetof(struct config, field), initial, help}
#define SETTING(name, type, initial, help) ENTRY(#name, name, type, initial, help)
#define BY_CLASS(name, type, initial, help) \
    ENTRY(#name, name.all, type, initial, help), \
    ENTRY(#name ".urgent", name.by_class[CLASS_URGENT], type, NULL, "for urgent mail"), \
    ENTRY(#name ".normal", name.by_class[CLASS_NORMAL], type, NULL, "for normal mail"), \
    ENTRY(#name ".non-urgent", name.by_class[CLASS_NON_URGENT], type, NULL, "for bulk mail"), \
    ENTRY(#name ".dsn", name.by_class[CLASS_DSN], type, NULL, "for delivery reports")
/* clang-format on */

const struct setting settings[] = {
    SETTING(hostname, hostname, NULL, "this host's name in greetings and reports"),
    SETTING(origin, hostname, NULL, "the domain added to a sender without one"),
    SETTING(recipient_domain, hostname, NULL, "the domain added to a recipient without one"),
    SETTING(user, text, "ringtwice", "the mail user that `ringtwice setup` creates"),
    SETTING(spool, directory, SPOOL_DIRECTORY, "the folder of the queue and the hints"),
    SETTING(log, log, "syslog", "syslog, stderr or a file"),

    SETTING(listen, listen, NULL, "ADDRESS:PORT [OPTION...], or none"),
    SETTING(local_domains, domains, NULL, "domains whose mail is for this host's users"),
    SETTING(virtual_domains, domains, NULL, "domains whose addresses are in virtual_aliases"),
    SETTING(redirect_domains, domains, NULL, "other hosts' domains where virtual_aliases count"),
    SETTING(relay_domains, domains, NULL, "domains that anyone may relay to, as for a backup MX"),
    SETTING(relay_networks, networks, "127.0.0.0/8 ::1", "clients that may relay anywhere"),
    SETTING(relay_clients, domains, NULL, "the same, by the client's confirmed name"),
    SETTING(etrn_networks, networks, NULL, "clients that may use ETRN"),
    SETTING(access, access, NULL, "allow|refuse|defer SUBJECT PATTERN [TEXT], tried in order"),
    SETTING(known_recipients, known_recipients, NULL, "DOMAIN RECIPIENT..., all that it has"),
    SETTING(smtputf8, flag, "yes", "offer SMTPUTF8"),
    SETTING(message_size_max, size, "50M", "the largest message; 0 is no limit"),
    SETTING(header_size_max, size, "1M", "the largest header section; 0 is no limit"),
    SETTING(recipients_max, count, "1000", "recipients of one message that comes by SMTP"),
    SETTING(hops_max, count, "100", "Received headers that make a loop"),
    SETTING(sessions_max, count, "10000", "SMTP sessions at once"),
    SETTING(session_errors_max, limit, "20", "refused commands in a session; 0 is no limit"),
    SETTING(session_timeout, timeout, "5m", "how long a client may take over a command"),
    SETTING(client_sessions_max, limit, "50", "sessions of one outside client; 0 is no limit"),
    SETTING(client_rate_max, limit, "0", "its connections, and messages, a minute; 0 is no limit"),
    SETTING(queue_messages_max, count, "2000000", "queued messages at which new mail gets a 452"),
    SETTING(spool_free_min, size, "100M", "free disk space below which new mail gets a 452"),
    SETTING(tls_certificate, path, NULL, "the listener's certificate chain, in PEM"),
    SETTING(tls_key, path, NULL, "its key, if that is not in the same file"),
    SETTING(auth_passwords, path, NULL, "a file of USER:HASH lines for AUTH"),
    SETTING(auth_dovecot, path, NULL, "Dovecot's auth socket, for AUTH"),
    SETTING(auth_senders, auth_senders, NULL, "LOGIN SENDER..., all that it may use"),
    SETTING(milter, milter, NULL, "SOCKET [defer|accept|reject] [name=NAME], a mail filter"),
    SETTING(milter_timeout, timeout, "1m", "how long a filter may take over a reply"),
    SETTING(sendmail_filters, filters, "none", "all, none, or the filters for mail from sendmail"),
    SETTING(archive, address, NULL, "an address that gets a copy of all mail"),

    SETTING(aliases, table, "/etc/aliases", "the alias file, which may be missing"),
    SETTING(virtual_aliases, table, NULL, "an alias file for whole addresses and @domain"),
    SETTING(virtual_keeps_tag, flag, "no", "give an address's tag to its virtual alias's targets"),
    SETTING(alias_domain, hostname, NULL, "the domain added to bare names in aliases"),
    SETTING(catch_all, text, NULL, "who gets the mail for unknown local users"),
    SETTING(mail_hub, hub, NULL, "DOMAIN [all], which keeps the mailboxes of this host's users"),
    SETTING(srs_secret, path, NULL, "the secrets for SRS, which gives forwarded mail our sender"),
    SETTING(srs_domain, hostname, NULL, "the domain of those senders"),
    SETTING(tag_separator, text, "+", "characters that start the tag in user+tag"),
    SETTING(forward_file, home_path, ".forward", "a user's forwarding file, in the home folder"),
    SETTING(mailbox_format, mailbox_format, "mbox", "mbox or maildir"),
    SETTING(mailbox_directory, directory, "/var/mail", "the folder of the mbox files"),
    SETTING(maildir, home_path, "Maildir", "a user's Maildir, in the home folder"),
    SETTING(mailbox_lmtp, lmtp, NULL, "an LMTP server that keeps the mailboxes instead"),
    SETTING(mailbox_command, text, NULL, "a command, such as procmail, that delivers instead"),
    SETTING(mailbox_command_if, mailbox_command, NULL, "FILE COMMAND, for users with that file"),
    SETTING(mailbox_quota, size, "0", "the largest mailbox; 0 is no limit"),
    SETTING(lock_timeout, time, "30s", "how long to wait for a locked mailbox"),
    SETTING(command_user, text, "nobody", "who runs the commands of aliases and of root"),
    SETTING(virtual_user, text, NULL, "who writes the mailboxes that virtual aliases name"),
    SETTING(command_timeout, timeout, "15m", "how long a command may run"),
    SETTING(local_deliveries, count, "20", "deliveries at once to mailboxes, and to commands"),

    SETTING(hold_remote_mail, text, NULL, "REASON to keep all mail that would leave by SMTP"),
    SETTING(smarthost, nexthop, NULL, "HOST[:PORT] [OPTION...] that takes all remote mail"),
    SETTING(sender_smarthost, sender_smarthost, NULL, "SENDER HOST[:PORT] [OPTION...], or direct"),
    SETTING(fallback_relay, nexthop, NULL, "a smarthost for mail whose own hosts all fail"),
    SETTING(fallback_for_smarthost, flag, "no", "use fallback_relay when the smarthost fails too"),
    SETTING(fallback_for_unknown, flag, "no", "use fallback_relay for domains that the DNS lacks"),
    SETTING(route, route, NULL, "DOMAIN HOST[:PORT] [OPTION...], or DOMAIN direct|refuse"),
    SETTING(rewrite, rewrite, NULL, "SENDER REPLACEMENT, for mail that leaves this host"),
    SETTING(resolver, resolvers, NULL, "DNS servers as ADDRESS[:PORT], in place of the system's"),
    SETTING(dns_timeout, timeout, "15s", "how long a lookup may take in all"),
    SETTING(smtp_port, port, "25", "the port of other mail servers"),
    SETTING(source_address, sources, NULL, "where connections come from: one for each IP version"),
    SETTING(ip_versions, ip_versions, "4 6", "the IP versions of outgoing connections"),
    SETTING(host_connections, count, "20", "connections to one address"),
    SETTING(total_connections, count, "1000", "outgoing connections in all"),
    SETTING(pace, pace, NULL, "DOMAIN N/s|m|h|d [connections=N] [messages=N] [recipients=N]"),
    SETTING(connect_timeout, timeout, "30s", "how long connecting may take"),
    SETTING(reply_timeout, timeout, "5m", "how long a reply may take; twice that after the dot"),
    SETTING(connection_idle, time, "2s", "how long an idle connection waits for more mail"),
    SETTING(tls_policy, tls_policy, NULL, "DOMAIN none|may|dane|auto|required|verified"),
    SETTING(tls_ca_file, path, NULL, "trusted certificates, in place of the system's"),
    SETTING(login, login, NULL, "HOST USER password FILE, or HOST USER token COMMAND..."),
    SETTING(login_unverified, flag, "no", "send credentials without verified TLS"),
    SETTING(login_optional, flag, "no", "send without a login to a server that offers none"),
    SETTING(dkim, dkim, NULL, "DOMAIN SELECTOR KEYFILE"),

    SETTING(retry_file, path, "retry", "the retry rules, which may be missing"),
    SETTING(retry_interval, timeout, "10m", "the interval that a Smail line leaves out"),
    SETTING(retry_duration, time, "5d", "the duration that a Smail line leaves out"),
    SETTING(retry_interval_max, timeout, "24h", "the longest wait between tries"),
    SETTING(retry_data_expire, timeout, "7d", "the age at which a hint is ignored"),
    SETTING(shared_hints, shared_hints, NULL, "the Redis where a fleet shares paces and hosts"),
    SETTING(retry_use_local_part, flag, "yes", "keep a hint for each local address"),
    SETTING(delay_after_cutoff, flag, "yes", "bounce mail for a long-dead host untried"),
    BY_CLASS(queue_warn, warn_ages, "4h", "ages at which the sender is warned; 0 is never"),
    BY_CLASS(queue_return, return_age, NULL, "the age at which mail is returned, or now"),
    SETTING(precedence, precedence, NULL, "NAME VALUE of a Precedence header"),
    SETTING(return_size_max, size, "100K", "a larger message is returned as its headers"),
    {0},
};

const struct setting *setting_find(const char *name)
{
    for (const struct setting *setting = settings; setting->name; setting++)
        if (text_equal(setting->name, name))
            return setting;
    return NULL;
}

static size_t least(size_t left, size_t right)
{
    return left < right ? left : right;
}

/* Levenshtein's distance, a row at a time. Only the start of a very long word counts. */
static size_t edits_between(const char *typed, const char *name)
{
    size_t row[64];
    size_t length = least(strlen(name), COUNT_OF(row) - 1);

    for (size_t i = 0; i <= length; i++)
        row[i] = i;
    for (const char *end = typed + strnlen(typed, COUNT_OF(row)); typed < end; typed++) {
        size_t diagonal = row[0]++;

        for (size_t i = 1; i <= length; i++) {
            size_t replaced = diagonal + (*typed != name[i - 1]);

            diagonal = row[i];
            row[i] = least(replaced, least(row[i], row[i - 1]) + 1);
        }
    }
    return row[length];
}

const struct setting *setting_nearest(const char *name)
{
    const struct setting *nearest = settings;

    for (const struct setting *setting = settings; setting->name; setting++)
        if (edits_between(name, setting->name) < edits_between(name, nearest->name))
            nearest = setting;
    return nearest;
}

/* The settings, as loaded. config/settings.c lists them, and doc/ringtwice.conf.5 explains them. */
#pragma once

#include "base/clock.h"
#include "base/ip.h"
#include "base/table.h"
#include "base/text.h"
#include "config/pattern.h"

#define CONFIG_LIST(type)                                                                          \
    struct {                                                                                       \
        type *items;                                                                               \
        size_t count;                                                                              \
    }

/* How much TLS a delivery insists on. */
enum tls_policy {
    TLS_DEFAULT, /* in a next hop: ask config_tls_policy() */
    TLS_NONE,
    TLS_MAY,
    TLS_DANE, /* verified by TLSA records where there are some, else as TLS_MAY */
    TLS_REQUIRED,
    TLS_VERIFIED,
    TLS_AUTO, /* as TLS_DANE, else by MTA-STS. It comes last, because hints hold these numbers. */
};

/* As the settings spell each policy from TLS_NONE on. */
extern const char *const config_tls_names[];

enum protocol {
    PROTOCOL_SMTP,
    PROTOCOL_LMTP,
};

/* Where mail is handed on. */
struct nexthop {
    char *host; /* a name, an IP address, or the /path of a Unix socket; NULL if not set */
    uint16_t port;
    enum protocol protocol;
    enum tls_policy tls;
    bool implicit_tls;    /* TLS from the first byte (RFC 8314) */
    bool mx;              /* look up the host's MX records */
    bool configured;      /* named in the settings, not taken from an address */
    char *login;          /* the user of its `login` line; NULL for the host's first */
    struct nexthop *next; /* after the word `or`: it is tried when this one fails */
};

enum {
    NEXTHOP_LIST_MAX = 8
};

/* A copy that owns its texts and the rest of its list, and their release. */
struct nexthop nexthop_copy(const struct nexthop *nexthop);
void nexthop_free(struct nexthop *nexthop);

/* Which of the `milter` lines apply. With {0}, all do. */
struct filter_choice {
    const char *names; /* "a,b", or "" for none */
};

struct listen_setting {
    struct ip ip;
    uint16_t port;
    bool tls;            /* implicit TLS */
    bool submission;     /* takes no mail without AUTH */
    bool relay_networks; /* except from those clients */
    bool auth;           /* offers AUTH */
    bool plaintext_auth; /* even without TLS */
    bool old_tls;        /* also takes TLS 1.0 and 1.1, and weak keys */
    bool proxy;          /* each connection starts with a PROXY header */
    bool optional;       /* a default that a host without IPv6 does without */
    struct filter_choice filters;
};

enum access_action {
    ACCESS_ALLOW,
    ACCESS_REFUSE,
    ACCESS_DEFER,
};

enum access_subject {
    ACCESS_CLIENT,
    ACCESS_HELO,
    ACCESS_SENDER,
    ACCESS_RECIPIENT,
    ACCESS_LOGIN,
    /* From here on, they match no patterns. */
    ACCESS_LISTED,
    ACCESS_RELAY_NETWORKS, /* "client relay_networks" */
    ACCESS_UNKNOWN_CLIENT, /* "client unknown" */
    ACCESS_UNKNOWN_SENDER, /* "sender unknown" */
};

/* Return codes of a DNS list, as numbers. */
struct code_range {
    uint32_t first;
    uint32_t last;
};

struct access_setting {
    enum access_action action;
    enum access_subject subject;
    enum pattern_kind kind;
    char *pattern;                        /* or file:PATH, or the zone of a DNS list */
    CONFIG_LIST(struct code_range) codes; /* with none, any will do */
    char *text;                           /* of the reply */
    char *line;                           /* without that text, for the log */
};

/* The senders of a login, or the recipients of a domain. */
struct owned_patterns {
    char *owner;
    struct strings patterns; /* each may be file:PATH */
};

struct route_setting {
    char *pattern; /* for config_domain_matches() */
    struct nexthop nexthop;
    bool is_refused; /* then it has no host, as for `direct` */
};

struct sender_setting {
    char *pattern;          /* as in `rewrite`, or "<>" */
    struct nexthop nexthop; /* without a host for `direct` */
    bool is_reserved;       /* for root and these users */
    CONFIG_LIST(uid_t) uids;
    char *unknown_user; /* one that the line names, and /etc/passwd lacks */
};

struct tls_setting {
    char *pattern;
    enum tls_policy policy;
};

enum pace_unit {
    PER_SECOND,
    PER_MINUTE,
    PER_HOUR,
    PER_DAY,
    PACE_UNITS,
};

/* As the settings spell them. */
extern const char *const config_pace_units[];

/* 0 is no limit. */
struct pace_limits {
    uint32_t per[PACE_UNITS]; /* messages, in any such time */
    uint32_t connections;
    uint32_t messages;   /* on one connection */
    uint32_t recipients; /* in one transaction */
};

/* A line with file:PATH has one for each pattern in the file. */
struct pace_setting {
    char *name; /* "PATTERN" or "file:PATH", and then any " login=USER" */
    char *pattern;
    char *login; /* the only account that it is for, or NULL */
    struct pace_limits limits;
};

struct rewrite_setting {
    char *pattern;     /* "ann@a.test"; "ann", at a local domain; "@a.test"; "*", any local one */
    char *replacement; /* "bob@b.test", or "@b.test" to keep the local part */
};

struct login_setting {
    char *host;
    char *user;
    char *password_file; /* one of these two is set */
    char *token_command;
};

struct dkim_setting {
    char *domain;
    char *selector;
    char *key_file;
};

enum milter_fallback {
    MILTER_DOWN_DEFER,
    MILTER_DOWN_ACCEPT,
    MILTER_DOWN_REJECT,
};

struct milter_setting {
    char *path; /* a Unix socket, or NULL for the address below */
    struct ip ip;
    uint16_t port;
    enum milter_fallback when_down;
    char *name;
};

struct redis_setting {
    char *name; /* for messages; NULL if not set */
    char *host; /* a name, an IP address, or the /path of a Unix socket */
    uint16_t port;
    uint64_t database;
    char *user;
    char *password_file;
    time_t timeout;
};

struct precedence_setting {
    char *name;
    int value; /* above 0 is urgent, below 0 non-urgent */
};

/* Spool files hold these numbers. */
enum mail_class {
    CLASS_NORMAL,
    CLASS_URGENT,
    CLASS_NON_URGENT,
    CLASS_DSN,
    CLASS_COUNT,
};

enum {
    AGES_MAX = 16
};

/* Ages of a message, ascending. None means never; `queue_return = now` is the one age 0. */
struct ages {
    time_t items[AGES_MAX];
    size_t count;
    bool set;
};

struct class_ages {
    struct ages all;
    struct ages by_class[CLASS_COUNT];
};

enum mailbox_format {
    MAILBOX_MBOX,
    MAILBOX_MAILDIR,
};

struct hub_setting {
    char *domain;   /* NULL if not set */
    bool takes_all; /* also names that are no users here */
};

struct mailbox_command_setting {
    char *file; /* that must exist: in the user's home folder, unless it starts with a slash */
    char *command;
};

/* A text that is not set is NULL. A limit of 0 is no limit where the setting's help says so. */
struct config {
    char *path;           /* of the file that these came from */
    struct strings given; /* "name = value", for each setting that was given */
    struct strings texts; /* owns the texts that the settings below point to */

    /* After config_salvage(). No mail may be sent under settings that have a mistake. */
    char *mistake;        /* the first */
    bool origin_in_doubt; /* a line that was lost may have set one of the next three */

    bool is_missing;            /* the file at `path`, as the installed one may be */
    bool lacks_virtual_domains; /* those of `virtual_aliases`, which could not be read */

    char *hostname;
    char *origin;
    char *recipient_domain;
    char *user;
    char *spool;
    char *log; /* "syslog", "stderr" or a path */

    CONFIG_LIST(struct listen_setting) listen;
    struct strings local_domains;
    struct strings virtual_domains;         /* with those of config_add_virtual_domains() */
    struct strings implied_virtual_domains; /* the local ones among those that it has added */
    struct strings redirect_domains;
    struct strings unused_virtual_domains; /* whose virtual aliases no setting lets count */
    struct strings relay_domains;
    struct ip_networks relay_networks;
    struct strings relay_clients;
    struct ip_networks etrn_networks;
    CONFIG_LIST(struct access_setting) access;
    CONFIG_LIST(struct owned_patterns) known_recipients;
    CONFIG_LIST(struct owned_patterns) auth_senders;
    struct strings list_files; /* the paths that those three name */
    bool smtputf8;
    uint64_t message_size_max;
    uint64_t header_size_max;
    uint64_t recipients_max;
    uint64_t hops_max;
    uint64_t sessions_max;
    uint64_t session_errors_max;
    time_t session_timeout;
    uint64_t client_sessions_max;
    uint64_t client_rate_max;
    uint64_t queue_messages_max;
    uint64_t spool_free_min;
    char *tls_certificate;
    char *tls_key;
    char *auth_passwords;
    char *auth_dovecot;
    CONFIG_LIST(struct milter_setting) milter;
    time_t milter_timeout;
    struct filter_choice sendmail_filters;
    char *archive;

    char *aliases;
    char *virtual_aliases;
    char *alias_domain;
    char *catch_all;
    struct hub_setting mail_hub;
    char *srs_secret;
    char *srs_domain;
    char *tag_separator;
    char *forward_file;
    bool virtual_keeps_tag;
    enum mailbox_format mailbox_format;
    char *mailbox_directory;
    char *maildir;
    struct nexthop mailbox_lmtp;
    char *mailbox_command;
    CONFIG_LIST(struct mailbox_command_setting) mailbox_command_if;
    uint64_t mailbox_quota;
    time_t lock_timeout;
    char *command_user;
    char *virtual_user;
    time_t command_timeout;
    uint64_t local_deliveries;

    char *hold_remote_mail; /* the reason */
    struct nexthop smarthost;
    CONFIG_LIST(struct sender_setting) sender_smarthost;
    struct nexthop fallback_relay;
    CONFIG_LIST(struct route_setting) route;
    CONFIG_LIST(struct rewrite_setting) rewrite;
    struct strings resolver; /* each as "192.0.2.1:53" or "[::1]:53" */
    time_t dns_timeout;
    uint64_t smtp_port;
    CONFIG_LIST(struct ip) source_address;
    uint64_t host_connections;
    uint64_t total_connections;
    time_t connect_timeout;
    time_t reply_timeout;
    time_t connection_idle;
    CONFIG_LIST(struct pace_setting) pace;
    CONFIG_LIST(struct tls_setting) tls_policy;
    char *tls_ca_file;
    CONFIG_LIST(struct login_setting) login;
    struct table login_keys;            /* "HOST" and "HOST USER", each with its first line */
    CONFIG_LIST(size_t) login_patterns; /* the lines whose host is a pattern */
    time_t logins_changed; /* the latest change to the files behind those lines, or 0 */
    bool fallback_for_smarthost;
    bool fallback_for_unknown;
    bool login_unverified;
    bool login_optional;
    sa_family_t ip_versions; /* AF_UNSPEC for both */
    CONFIG_LIST(struct dkim_setting) dkim;

    char *retry_file;
    time_t retry_interval;
    time_t retry_duration;
    time_t retry_interval_max;
    time_t retry_data_expire;
    struct redis_setting shared_hints;
    bool retry_use_local_part;
    bool delay_after_cutoff;
    struct class_ages queue_warn;
    struct class_ages queue_return;
    CONFIG_LIST(struct precedence_setting) precedence;
    uint64_t return_size_max;
};

/* With a NULL path, loads the installed file, which may be missing. Returns NULL on failure. */
struct config *config_load(const char *path, struct problem *problem);
/* The same from text in memory. `path` names it, and anchors relative paths. */
struct config *config_parse(const char *text, const char *path, struct problem *problem);
void config_free(struct config *config);
/*
 * Reads `virtual_aliases` for the domains that it declares, as in "shop.test anything", and for the
 * local domains in which it has addresses. Of the loaders, only config_load() does this itself.
 */
void config_add_virtual_domains(struct config *config);
/* If that could not read the file, this takes the spool's copy. Call it as the mail user. */
void config_recall_virtual_domains(struct config *config);

/*
 * As config_load(), for those who only queue mail or manage the queue: it leaves out what is wrong
 * or cannot be read. It fails only if that leaves no way to tell the spool.
 */
struct config *config_salvage(const char *path, struct problem *problem);
/* `ringtwice setup` keeps this link to the installed spool, unless that is the default one. */
#define CONFIG_SPOOL_LINK SPOOL_DIRECTORY "-in-use"
/* The spool that stands in for theirs when they do not tell it: the link, or else the default. */
const char *config_last_spool(void);

/* Whether `option` is one of sendmail's that we obey: "T5d/4h", "Timeout.queuewarn.urgent=1h". */
bool config_knows_option(const char *option);
bool config_apply_options(struct config *config, const struct strings *options,
                          struct problem *problem);

/* Whether the setting was given, even if as its default. */
bool config_is_set(const struct config *config, const char *name);
/* Adds the settings in effect, as a file that loads again, with or without the defaults. */
void config_print(const struct config *config, bool defaults, struct buffer *out);

/* A pattern is "a.test", "*.a.test" or ".a.test" for its subdomains, or "*". Case is ignored. */
bool config_domain_matches(const char *pattern, const char *domain);
bool config_domain_listed(const struct strings *patterns, const char *domain);
/* True for `local_domains`, "localhost", and the empty domain of a bare name. */
bool config_domain_is_local(const struct config *config, const char *domain);
/* Whether it is in `relay_networks`. The address 0.0.0.0, of a client that is unknown, never is. */
bool config_trusts_client(const struct config *config, const struct ip *client);
/* A DNS list's answer as a number. Fails for an error: in 127.255.255.0/24, or outside 127/8. */
bool config_list_code(const struct ip *answer, uint32_t *code);
bool config_chooses_milter(const struct filter_choice *choice, const struct milter_setting *milter);
size_t config_count_milters(const struct config *config, const struct filter_choice *choice);
/* The first `tls_policy` that matches a next hop's host, or TLS_MAY. */
enum tls_policy config_tls_policy(const struct config *config, const char *host);
/* The login for a next hop, or NULL. Only an SMTP server that the settings name has one. */
const struct login_setting *config_login(const struct config *config, const struct nexthop *hop);
/* Number 0 is `hop`. The rest of its list follows, then that of `fallback_relay`, and then NULL. */
const struct nexthop *config_hop_at(const struct config *config, const struct nexthop *hop,
                                    unsigned number);
/* Whether `ip_versions` allows connections in that family. */
bool config_uses_family(const struct config *config, sa_family_t family);
/* NULL leaves the choice to the kernel. */
const struct ip *config_source_address(const struct config *config, sa_family_t family);
/* Whether a program may take some user's mail in place of the mailbox. */
bool config_has_mailbox_command(const struct config *config);
const struct ages *config_ages(const struct class_ages *ages, enum mail_class mail_class);
const char *config_class_name(enum mail_class mail_class);

enum {
    CONFIG_PACES_MAX = 3
};

time_t config_pace_period(enum pace_unit unit);
/* The `pace` line that gives the pace of that name its limits, or NULL. */
const struct pace_setting *config_pace(const struct config *config, const char *name);
/*
 * Names the paces for a recipient's domain, its next hop and one host of that: for each, the first
 * line that matches. If none does, `pace = *` gives the next hop one under its own name. Those of a
 * next hop or a host count each account apart, and " login=USER" follows for all but the first.
 */
struct strings config_paces(const struct config *config, const char *domain,
                            const struct nexthop *nexthop, const char *host);

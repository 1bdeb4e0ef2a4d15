#include "config/foreign.h"

#include <stdlib.h>
#include <string.h>

static const struct {
    const char *ours;
    const char *theirs;
} names[] = {
    {"hostname", "myhostname primary_hostname confDOMAIN_NAME smtp_helo_name"},
    {"origin", "myorigin mydomain qualify_domain MASQUERADE_AS"},
    {"recipient_domain", "qualify_recipient"},
    {"user", "mail_owner exim_user confRUN_AS_USER RunAsUser"},
    {"spool", "queue_directory spool_directory QUEUE_DIR QueueDirectory"},
    {"log", "maillog_file log_file_path"},
    {"listen", "inet_interfaces local_interfaces dc_local_interfaces daemon_smtp_ports "
               "tls_on_connect_ports DAEMON_OPTIONS DaemonPortOptions"},
    {"local_domains", "mydestination dc_other_hostnames LOCAL_DOMAIN use_cw_file"},
    {"virtual_domains", "virtual_alias_domains virtual_mailbox_domains VIRTUSER_DOMAIN"},
    {"relay_domains", "relay_to_domains dc_relay_domains RELAY_DOMAIN"},
    {"relay_networks", "mynetworks mynetworks_style relay_from_hosts dc_relay_nets"},
    {"access", "smtpd_client_restrictions smtpd_helo_restrictions smtpd_sender_restrictions "
               "smtpd_recipient_restrictions acl_smtp_rcpt access_db dnsbl"},
    {"known_recipients", "relay_recipient_maps"},
    {"smtputf8", "smtputf8_enable smtputf8_advertise_hosts"},
    {"message_size_max", "message_size_limit confMAX_MESSAGE_SIZE MaxMessageSize"},
    {"header_size_max", "header_size_limit header_maxsize confMAX_HEADERS_LENGTH"},
    {"recipients_max", "smtpd_recipient_limit confMAX_RCPTS_PER_MESSAGE"},
    {"hops_max", "hopcount_limit received_headers_max confMAX_HOP MaxHopCount"},
    {"sessions_max", "default_process_limit smtp_accept_max confMAX_DAEMON_CHILDREN"},
    {"session_errors_max", "smtpd_hard_error_limit smtp_max_synprot_errors"},
    {"session_timeout", "smtpd_timeout smtp_receive_timeout confTO_COMMAND"},
    {"client_sessions_max", "smtpd_client_connection_count_limit smtp_accept_max_per_host"},
    {"client_rate_max", "smtpd_client_connection_rate_limit smtpd_client_message_rate_limit"},
    {"spool_free_min", "queue_minfree check_spool_space confMIN_FREE_BLOCKS"},
    {"tls_certificate", "smtpd_tls_cert_file smtpd_tls_chain_files confSERVER_CERT"},
    {"tls_key", "smtpd_tls_key_file tls_privatekey confSERVER_KEY"},
    {"auth_dovecot", "smtpd_sasl_type smtpd_sasl_path smtpd_sasl_auth_enable"},
    {"auth_senders", "smtpd_sender_login_maps"},
    {"milter", "smtpd_milters milter_default_action INPUT_MAIL_FILTER"},
    {"sendmail_filters", "non_smtpd_milters"},
    {"archive", "always_bcc"},
    {"aliases", "alias_maps alias_database ALIAS_FILE AliasFile"},
    {"virtual_aliases", "virtual_alias_maps virtual_maps virtusertable"},
    {"catch_all", "luser_relay"},
    {"mail_hub", "dc_readhost nullclient"},
    {"tag_separator", "recipient_delimiter local_part_suffix"},
    {"forward_file", "forward_path confFORWARD_PATH ForwardPath"},
    {"mailbox_format", "home_mailbox dc_localdelivery maildir_format"},
    {"mailbox_directory", "mail_spool_directory"},
    {"mailbox_lmtp", "mailbox_transport virtual_transport"},
    {"mailbox_command", "local_procmail LOCAL_MAILER_PATH"},
    {"mailbox_quota", "mailbox_size_limit"},
    {"command_user", "default_privs confDEF_USER_ID DefaultUser"},
    {"virtual_user", "virtual_uid_maps"},
    {"command_timeout", "command_time_limit"},
    {"smarthost", "relayhost dc_smarthost SMART_HOST mailhub"},
    {"sender_smarthost", "sender_dependent_relayhost_maps"},
    {"fallback_relay", "smtp_fallback_relay fallback_hosts confFALLBACK_MX FallbackMXhost"},
    {"route", "transport_maps route_list hubbed_hosts mailertable"},
    {"rewrite", "smtp_generic_maps sender_canonical_maps masquerade_domains genericstable"},
    {"source_address", "smtp_bind_address smtp_bind_address6 CLIENT_OPTIONS"},
    {"ip_versions", "inet_protocols disable_ipv6"},
    {"host_connections", "default_destination_concurrency_limit "
                         "smtp_destination_concurrency_limit"},
    {"pace", "default_destination_rate_delay smtp_destination_rate_delay"},
    {"connect_timeout", "smtp_connect_timeout confTO_CONNECT"},
    {"tls_policy", "smtp_tls_security_level smtp_tls_policy_maps smtp_use_tls hosts_require_tls"},
    {"tls_ca_file", "smtp_tls_CAfile tls_verify_certificates confCACERT"},
    {"login", "smtp_sasl_password_maps smtp_sasl_auth_enable authinfo"},
    {"dkim", "dkim_domain dkim_selector dkim_private_key"},
    {"retry_file", "minimal_backoff_time maximal_backoff_time queue_run_delay confMIN_QUEUE_AGE"},
    {"queue_warn", "delay_warning_time delay_warning confTO_QUEUEWARN"},
    {"queue_return", "maximal_queue_lifetime bounce_queue_lifetime confTO_QUEUERETURN"},
    {"return_size_max", "bounce_size_limit bounce_return_size_limit"},
};

static const char *our_name(const char *word)
{
    const char *ours = NULL;

    for (size_t i = 0; !ours && i < COUNT_OF(names); i++) {
        struct strings theirs = {0};

        strings_split(&theirs, names[i].theirs, " ");
        for (size_t j = 0; j < theirs.count; j++)
            if (text_equal_nocase(theirs.items[j], word))
                ours = names[i].ours;
        strings_free(&theirs);
    }
    return ours;
}

bool foreign_explain_name(const char *text, struct problem *problem)
{
    struct strings words = {0};
    const char *ours = NULL;

    strings_split(&words, text, " \t(),`'");
    for (size_t i = 0; !ours && i < words.count; i++)
        if ((ours = our_name(words.items[i])))
            problem_set(problem, "\"%s\" is a setting of another mail server; use \"%s\"",
                        words.items[i], ours);
    strings_free(&words);
    return ours != NULL;
}

/* What follows the first of the `starts` that the text has, or else all of it. */
static const char *skip_start(const char *text, const char *const *starts)
{
    for (; *starts; starts++)
        if (text_after(text, *starts))
            return text_after(text, *starts);
    return text;
}

const char *foreign_table_path(const char *text)
{
    static const char *const types[] = {"hash:",     "btree:", "dbm:",     "sdbm:", "lmdb:", "cdb:",
                                        "texthash:", "file:",  "lsearch;", "dbm;",  NULL};

    return skip_start(text, types);
}

const char *foreign_home_path(const char *text)
{
    static const char *const homes[] = {"~/",  "$home/",     "${home}/", "$z/",
                                        "%h/", "maildir:~/", NULL};
    const char *rest = skip_start(text, homes);

    if (rest == text)
        return text;
    rest += strspn(rest, "/");
    return *rest ? rest : ".";
}

static const char *port_number(const char *port)
{
    static const char *const services[][2] = {
        {"smtp", "25"},   {"lmtp", "24"},   {"submission", "587"},
        {"smtps", "465"}, {"ssmtp", "465"}, {"submissions", "465"},
    };

    for (size_t i = 0; i < COUNT_OF(services); i++)
        if (text_equal_nocase(port, services[i][0]))
            return services[i][1];
    return port;
}

/* In "smtp:587" or "inet:25", the first word is a host. */
static bool is_port(const char *text)
{
    uint64_t number;

    return text_number(port_number(text + (*text == ':')), UINT16_MAX, &number);
}

char *foreign_endpoint(const char *text)
{
    static const char *const families[] = {"inet:", "inet6:", NULL};
    const char *place = is_port(skip_start(text, families)) ? text : skip_start(text, families);
    const char *at = strchr(place, '@');
    const char *colon = strrchr(place, ':');
    struct ip ip;

    if (text_after(text, "local:/"))
        return mem_format("unix:%s", text_after(text, "local:"));
    if (strchr(place, '/') || ip_parse(place, &ip))
        return mem_strdup(place);
    if (at && place != text)
        return mem_format(at[1] != '[' && strchr(at, ':') ? "[%s]:%.*s" : "%s:%.*s", at + 1,
                          (int)(at - place), place);
    if (!colon || strchr(colon, ']'))
        return mem_strdup(place);
    int length = (int)(colon - place) - (colon > place && colon[-1] == ':');

    return mem_format("%.*s:%s", length, place, port_number(colon + 1));
}

const char *foreign_transport(const char *text, struct nexthop *hop)
{
    static const struct {
        const char *start;
        enum protocol protocol;
        enum tls_policy tls;
        bool implicit_tls;
    } transports[] = {
        {"smtp://"},
        {"smtp+tls://", .tls = TLS_VERIFIED},
        {"smtps://", .tls = TLS_VERIFIED, .implicit_tls = true},
        {"lmtp://", PROTOCOL_LMTP},
        {"smtp:"},
        {"esmtp:"},
        {"relay:"},
        {"lmtp:", PROTOCOL_LMTP},
    };

    for (size_t i = 0; i < COUNT_OF(transports); i++) {
        const char *rest = text_after(text, transports[i].start);

        if (!rest || is_port(rest))
            continue;
        if (transports[i].protocol == PROTOCOL_LMTP)
            hop->protocol = PROTOCOL_LMTP;
        hop->tls = transports[i].tls;
        hop->implicit_tls = transports[i].implicit_tls;
        return rest;
    }
    return text;
}

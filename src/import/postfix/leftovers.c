#include "import/postfix/leftovers.h"

#include <ctype.h>
#include <fnmatch.h>
#include <stdlib.h>
#include <string.h>

#include "import/postfix/defaults.h"
#include "import/words.h"

/* Each list has shell patterns, between spaces. The first list that has a name decides. */

/* These are about Postfix's own files, logs and processes, or go with one that is dealt with. */
static const char harmless[] =
    "*_directory mailq_path newaliases_path sendmail_path openssl_path mail_owner setgid_group "
    "mail_name mail_version compatibility_level alias_database default_database_type biff "
    "syslog_* debug* helpful_warnings enable_long_queue_ids smtpd_banner *_session_cache_* "
    "*_loglevel smtp_tls_note_starttls_offer smtpd_tls_received_header tls_random_* "
    "smtpd_tls_dh*_param_file smtpd_tls_eecdh_grade milter_protocol milter_macro_* "
    "milter_default_action disable_vrfy_command broken_sasl_auth_clients smtpd_delay_reject "
    "smtpd_sasl_type smtpd_sasl_path smtpd_sasl_*security_options smtp_sasl_*security_options "
    "smtpd_tls_auth_only smtpd_tls_cert_file smtpd_tls_key_file smtp_tls_key_file "
    "smtpd_tls_security_level smtpd_use_tls smtpd_tls_CA* smtp_tls_wrappermode "
    "smtpd_forbid_bare_newline* *_canonical_classes smtp_always_send_ehlo "
    "unknown_local_recipient_reject_code";

static const char minor[] =
    "*_tls_*ciphers *_tls_*protocols tls_* postscreen_* address_verify_* *_destination_* "
    "smtp_sasl_mechanism_filter smtpd_sasl_authenticated_header smtpd_sasl_local_domain "
    "smtpd_tls_ask_ccert *_tls_fingerprint_digest smtp_tls_servername smtp_tls_connection_reuse "
    "smtpd_data_restrictions smtpd_etrn_restrictions smtpd_sender_login_maps *_reject_code "
    "smtp_dns_support_level proxy_read_maps local_recipient_maps *_time_limit *_timeout "
    "smtpd_milters virtual_?id_maps";

/* These decide where mail goes, who may send it, or how securely. */
static const char serious[] =
    "*tls* *sasl* *_maps *transport* *relay* *_restrictions *filter* *milter* *_checks *_bcc* "
    "authorized_submit_users smtpd_authorized_x* allow_mail_to_* allow_untrusted_routing "
    "local_command_shell *_bind_address* disable_dns_lookups multi_instance_directories "
    "mynetworks myorigin mydestination append_at_myorigin";

static bool is_among(const char *patterns, const char *name)
{
    struct strings list = {0};
    bool found = false;

    strings_split(&list, patterns, " ");
    for (size_t i = 0; !found && i < list.count; i++)
        found = fnmatch(list.items[i], name, 0) == 0;
    strings_free(&list);
    return found;
}

/* What follows the /PATTERN/FLAGS in a line of a table of checks. */
static const char *action_of(const char *line)
{
    const char *at = line + (*line == '!');
    char delimiter = *at++;

    if (!ispunct((unsigned char)delimiter)) /* if, or endif */
        return "";
    for (; *at && *at != delimiter; at++)
        at += *at == '\\' && at[1];
    at += strcspn(at, " \t");
    return at + strspn(at, " \t");
}

/* A provider may take mail from one address alone, so a From header that is replaced counts too. */
static bool steers_mail(const struct postfix *postfix, const char *action)
{
    const char *text = text_after(action, "REPLACE");

    if (!text)
        return words_have("FILTER* REDIRECT* HOLD* BCC*", action);
    return words_have("From:* Sender:* $*", text + strspn(text, " \t")) &&
           !(postfix->only_sender && strcasestr(text, postfix->only_sender));
}

/* Most checks of headers only refuse or drop something, but some change a message's way. */
static bool checks_steer_mail(struct postfix *postfix, const char *tables)
{
    struct words names = words_of(postfix->plan, tables);
    struct problem problem;
    bool steers = false;

    for (size_t i = 0; !steers && i < names.count; i++) {
        struct textfile file = {0};
        const char *path = strchr(names.items[i], ':');

        steers = !path || !old_open(postfix->plan->old, path + 1, &file, &problem);
        for (char *line; !steers && (line = textfile_line(&file));) {
            const char *text = line + strspn(line, " \t");

            /* An indented line may hold the action of the line before. */
            steers =
                *text != '#' && steers_mail(postfix, *action_of(text) ? action_of(text) : text);
        }
        textfile_close(&file);
    }
    free(names.items);
    return steers;
}

/* We use TLS 1.2 and later, which falls short only of a demand for 1.3. */
static bool demands_newer_tls(const char *name, const char *value)
{
    return text_ends_nocase(name, "_protocols") &&
           (strcasestr(value, "!TLSv1.2") || strcasestr(value, ">=TLSv1.3") ||
            text_equal_nocase(value, "TLSv1.3"));
}

static enum weight weight_of(struct postfix *postfix, const char *name, const char *value)
{
    if (demands_newer_tls(name, value) ||
        (text_equal(name, "smtp_dns_support_level") && text_equal_nocase(value, "disabled")))
        return OMIT_SERIOUS;
    if (is_among(minor, name) || text_equal_nocase(value, "no"))
        return OMIT_MINOR;
    if (text_ends_nocase(name, "_checks"))
        return checks_steer_mail(postfix, value) ? OMIT_SERIOUS : OMIT_MINOR;
    return is_among(serious, name) ? OMIT_SERIOUS : OMIT_MINOR;
}

static void list_unused(struct postfix *postfix, const struct service *service,
                        const struct parameters *parameters)
{
    for (size_t i = 0; i < parameters->count; i++) {
        const struct parameter *each = parameters->items[i];

        if (each->is_used || is_among(harmless, each->name))
            continue;
        /* Such as the "-o smtp_fallback_relay=" that older versions of master.cf came with. */
        if (service && !*each->raw) {
            if (*parameter(postfix->files, NULL, each->name).text)
                parameter_omit(postfix->files, service, each->name, OMIT_MINOR,
                               "this service is now treated like the others");
        } else if (!text_equal(each->raw, postfix_default(each->name))) {
            parameter_omit(postfix->files, service, each->name,
                           weight_of(postfix, each->name, each->raw), "");
        }
    }
}

void leftovers_list(struct postfix *postfix)
{
    struct postfix_files *files = postfix->files;

    if (parameter_is(files, NULL, "soft_bounce", "yes"))
        parameter_omit(files, NULL, "soft_bounce", OMIT_SERIOUS, "Ringtwice returns refused mail");
    if (parameter_is(files, NULL, "append_dot_mydomain", "yes"))
        parameter_omit(files, NULL, "append_dot_mydomain", OMIT_MINOR,
                       "Ringtwice does not complete a domain that has no dot");
    list_unused(postfix, NULL, &files->main);
    for (size_t i = 0; i < files->service_count; i++) {
        const struct service *service = &files->services[i];

        if (service->is_used || text_equal(service->command, "pickup") ||
            text_equal(service->command, "cleanup"))
            list_unused(postfix, service, &service->options);
    }
}

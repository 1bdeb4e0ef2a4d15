/* The main section, apart from the ports and the ACLs. */
#include <stdlib.h>
#include <string.h>

#include "config/config.h"
#include "import/exim/reader.h"
#include "import/words.h"

/* Those whose values read the same in our settings. */
static const struct {
    const char *option;
    const char *setting;
    bool zero_differs; /* Exim's 0 is no limit, and we have no such value */
} limits[] = {
    {"message_size_limit", "message_size_max", false},
    {"header_maxsize", "header_size_max", false},
    {"recipients_max", "recipients_max", true},
    {"received_headers_max", "hops_max", true},
    {"smtp_accept_max", "sessions_max", true},
    {"smtp_accept_max_per_host", "client_sessions_max", false},
    {"smtp_receive_timeout", "session_timeout", true},
    {"check_spool_space", "spool_free_min", false},
    {"bounce_return_size_limit", "return_size_max", true},
    {"return_size_limit", "return_size_max", true},
    {"retry_interval_max", "retry_interval_max", false},
    {"retry_data_expire", "retry_data_expire", false},
};

/* They are about Exim's own workings, or we do as much without being told. */
static const char harmless[] =
    "exim_path exim_user exim_group gecos_* log_* syslog_* host_lookup* dns_dnssec_ok rfc1413_* "
    "prdr_enable local_from_check local_sender_retain untrusted_set_sender trusted_users "
    "trusted_groups ignore_bounce_errors_after timeout_frozen_after freeze_tell keep_environment "
    "add_environment never_users pid_file_path split_spool_directory allow_domain_literals "
    "accept_8bitmime tls_verify_certificates tls_try_verify_hosts tls_dhparam "
    "smtp_accept_max_nonmail* smtp_accept_queue* chunking_advertise_hosts dsn_advertise_hosts "
    "queue_run_* remote_max_parallel message_logs";

static const char serious[] = "system_filter hold_domains tls_verify_hosts "
                              "host_reject_connection local_scan_path hosts_treat_as_local "
                              "hosts_proxy queue_only_file";

void exim_domains(struct exim *exim, const char *list, struct source source, enum weight weight,
                  struct pairs *domains)
{
    struct pairs items = {0};
    struct strings excepted = {0};
    struct problem problem;

    exim_list(&exim->config, "domainlist", list, source, &items);
    for (size_t i = 0; i < items.count; i++) {
        const struct pair *item = &items.items[i];
        const char *name = text_lower(plan_text(exim->plan, "%s", item->key));

        if (words_have("@ $primary_hostname", name))
            name = exim->hostname;
        if (!*name || text_equal(name, "@[]") || config_domain_listed(&excepted, name))
            continue;
        /* *example.org also matches other-example.org, which is hardly ever meant. */
        bool is_suffix = name[0] == '*' && name[1] && name[1] != '.';
        name += is_suffix;
        if (*name == '.' || !pattern_check_domain(name, true, &problem) ||
            (excepted.count && (is_suffix || *name == '*'))) {
            plan_omit(exim->plan, item->source, weight,
                      "\"%s\" cannot be written in our lists of domains", item->key);
        } else if (*item->value) {
            strings_add(&excepted, name);
        } else {
            exim_add_pair(domains, name, "", item->source);
            if (is_suffix)
                exim_add_pair(domains, plan_text(exim->plan, "*.%s", name), "", item->source);
        }
    }
    strings_free(&excepted);
    pairs_free(&items);
}

bool exim_is_local(const struct exim *exim, const char *domain)
{
    return pairs_find(&exim->local_domains, domain) != NULL;
}

void exim_names(struct exim *exim)
{
    struct plan *plan = exim->plan;
    const struct exim_option *name = exim_take(&exim->config.main, "primary_hostname");
    const struct exim_option *origin = exim_take(&exim->config.main, "qualify_domain");
    char *system = old_full_hostname(plan->old);

    exim->hostname = text_lower(plan_text(plan, "%s", name ? name->value : system));
    free(system);
    exim->origin = origin && *origin->value ? origin->value : exim->hostname;
    if (name || strchr(exim->hostname, '.'))
        plan_set(plan, name ? name->source : exim->source, "hostname", "%s", exim->hostname);
    plan_set(plan, origin ? origin->source : exim->source, "origin", "%s", exim->origin);

    const struct exim_option *recipients = exim_take(&exim->config.main, "qualify_recipient");
    if (recipients)
        plan_set(plan, recipients->source, "recipient_domain", "%s", recipients->value);

    if (pairs_find(&exim->config.lists, "domainlist local_domains"))
        exim_domains(exim, "+local_domains", exim->source, OMIT_SERIOUS, &exim->local_domains);
    else
        plan_omit(plan, exim->source, OMIT_SERIOUS,
                  "there is no list local_domains, so it is not known which domains are local");
    pairs_index(&exim->local_domains);
    exim->origin_source = recipients ? recipients->source : origin ? origin->source : exim->source;
    exim->bare_domain = exim->recipient_domain = recipients ? recipients->value : exim->origin;
    for (size_t i = 0; exim->bare_domain && i < exim->local_domains.count; i++) {
        if (config_domain_matches(exim->local_domains.items[i].key, exim->bare_domain))
            exim->bare_domain = NULL;
    }
}

/* Exim repeats the last interval for as long as a message waits. */
static void carry_warnings(struct exim *exim)
{
    const struct exim_option *option = exim_take(&exim->config.main, "delay_warning");
    struct source source = option ? option->source : exim->source;
    struct strings times = {0};
    struct buffer ages = {0};
    struct problem problem;
    time_t last = 0;
    time_t step = 0;

    exim_split(option ? option->value : "24h", ':', &times);
    for (size_t i = 0; i < AGES_MAX && (i < times.count || (step > 0 && last + step < WEEK)); i++) {
        time_t age = last + step;

        if (i < times.count && !duration_parse(times.items[i], 0, &age, &problem)) {
            buffer_format(&ages, " %s", times.items[i]); /* which the settings then refuse */
            break;
        }
        if (age > last)
            buffer_format(&ages, " %s", duration_text(age).text);
        step = age - last;
        last = age;
    }
    plan_tune(exim->plan, source, "queue_warn", "%s", ages.length ? ages.data + 1 : "0");
    strings_free(&times);
    buffer_free(&ages);
}

void exim_options(struct exim *exim)
{
    struct exim_block *main = &exim->config.main;
    const struct exim_option *option;

    for (size_t i = 0; i < COUNT_OF(limits); i++) {
        option = exim_take(main, limits[i].option);
        if (option && !(limits[i].zero_differs && words_have("0 0s", option->value)))
            plan_tune(exim->plan, option->source, limits[i].setting, "%s", option->value);
        else if (option)
            plan_omit(exim->plan, option->source, OMIT_MINOR, "%s = 0 becomes our default for %s",
                      option->name, limits[i].setting);
    }
    carry_warnings(exim);
    option = exim_take(main, "smtputf8_advertise_hosts");
    if (option && !*option->value)
        plan_tune(exim->plan, option->source, "smtputf8", "no");
    option = exim_take(main, "spool_directory");
    if (option && !text_equal(option->value, "/var/spool/exim4"))
        plan_queue(exim->plan, option->source, option->value);

    /* The values are not quoted, as those for databases hold passwords. */
    for (size_t i = 0; i < main->count; i++) {
        option = &main->options[i];
        if (!option->is_taken && !words_have(harmless, option->name))
            plan_omit(exim->plan, option->source,
                      words_have(serious, option->name) ? OMIT_SERIOUS : OMIT_MINOR,
                      "the option %s is not carried over", option->name);
    }
}

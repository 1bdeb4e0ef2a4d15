/* Questions that several processes ask of the settings. */
#include <stdlib.h>
#include <string.h>

#include "config/config.h"

bool config_domain_matches(const char *pattern, const char *domain)
{
    if (pattern[0] == '*' || pattern[0] == '.')
        return text_ends_nocase(domain, pattern + (pattern[0] == '*'));
    return text_equal_nocase(pattern, domain);
}

bool config_domain_listed(const struct strings *patterns, const char *domain)
{
    for (size_t i = 0; i < patterns->count; i++)
        if (config_domain_matches(patterns->items[i], domain))
            return true;
    return false;
}

bool config_domain_is_local(const struct config *config, const char *domain)
{
    return !*domain || text_equal_nocase(domain, "localhost") ||
           config_domain_listed(&config->local_domains, domain);
}

bool config_trusts_client(const struct config *config, const struct ip *client)
{
    return !ip_is_any(client) && ip_networks_contain(&config->relay_networks, client);
}

bool config_list_code(const struct ip *answer, uint32_t *code)
{
    memcpy(code, answer->bytes, sizeof *code);
    *code = ntohl(*code);
    return answer->family == AF_INET && ip_is_loopback(answer) && *code >> 8 != 0x7FFFFF;
}

bool config_chooses_milter(const struct filter_choice *choice, const struct milter_setting *milter)
{
    if (!choice->names)
        return true;
    for (const char *at = choice->names; milter->name && *at; at += *at == ',') {
        const char *rest = text_after(at, milter->name);

        if (rest && (!*rest || *rest == ','))
            return true;
        at += strcspn(at, ",");
    }
    return false;
}

size_t config_count_milters(const struct config *config, const struct filter_choice *choice)
{
    size_t count = 0;

    for (size_t i = 0; i < config->milter.count; i++)
        count += config_chooses_milter(choice, &config->milter.items[i]);
    return count;
}

enum tls_policy config_tls_policy(const struct config *config, const char *host)
{
    for (size_t i = 0; i < config->tls_policy.count; i++)
        if (config_domain_matches(config->tls_policy.items[i].pattern, host))
            return config->tls_policy.items[i].policy;
    return TLS_MAY;
}

const struct nexthop *config_hop_at(const struct config *config, const struct nexthop *hop,
                                    unsigned number)
{
    const struct nexthop *const lists[] = {hop, &config->fallback_relay};

    for (size_t i = 0; i < COUNT_OF(lists); i++)
        for (hop = lists[i]; hop && hop->host; hop = hop->next)
            if (number-- == 0)
                return hop;
    return NULL;
}

bool config_uses_family(const struct config *config, sa_family_t family)
{
    return config->ip_versions == AF_UNSPEC || config->ip_versions == family || family == AF_UNIX;
}

const struct ip *config_source_address(const struct config *config, sa_family_t family)
{
    for (size_t i = 0; i < config->source_address.count; i++)
        if (config->source_address.items[i].family == family)
            return &config->source_address.items[i];
    return NULL;
}

bool config_has_mailbox_command(const struct config *config)
{
    return !config->mailbox_lmtp.host && !config->mail_hub.domain &&
           (config->mailbox_command || config->mailbox_command_if.count > 0);
}

struct nexthop nexthop_copy(const struct nexthop *nexthop)
{
    struct nexthop copy = *nexthop;

    for (struct nexthop *hop = &copy; hop; hop = hop->next) {
        hop->host = mem_strdup(hop->host);
        hop->login = hop->login ? mem_strdup(hop->login) : NULL;
        if (hop->next)
            hop->next = memcpy(mem_alloc(sizeof *hop), hop->next, sizeof *hop);
    }
    return copy;
}

void nexthop_free(struct nexthop *nexthop)
{
    for (struct nexthop *hop = nexthop, *next; hop; hop = next) {
        next = hop->next;
        free(hop->host);
        free(hop->login);
        if (hop != nexthop)
            free(hop);
    }
}

const struct ages *config_ages(const struct class_ages *ages, enum mail_class mail_class)
{
    return ages->by_class[mail_class].set ? &ages->by_class[mail_class] : &ages->all;
}

const char *config_class_name(enum mail_class mail_class)
{
    static const char *const names[CLASS_COUNT] = {
        [CLASS_NORMAL] = "normal",
        [CLASS_URGENT] = "urgent",
        [CLASS_NON_URGENT] = "non-urgent",
        [CLASS_DSN] = "dsn",
    };

    return names[mail_class];
}

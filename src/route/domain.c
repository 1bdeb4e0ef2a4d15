#include "route/domain.h"

#include <stdlib.h>
#include <string.h>

#include "base/idn.h"

struct domain_name domain_of(const char *address)
{
    const char *domain = address_domain(address);
    char *ascii = text_is_ascii(domain) ? NULL : idn_to_ascii(domain);
    struct domain_name name;

    if (ascii)
        domain = ascii;
    *(char *)mempcpy(name.text, domain, strnlen(domain, ADDRESS_LENGTH_MAX)) = '\0';
    text_lower(name.text);
    free(ascii);
    return name;
}

static bool is_on_an_interface(const struct ip *ip)
{
    struct ip_networks own = {0};
    bool found = ip_networks_add_own(&own) ? ip_networks_contain(&own, ip) : ip_is_loopback(ip);

    free(own.items);
    return found;
}

static bool is_own_literal(const struct config *config, const char *domain)
{
    struct ip ip;

    if (domain[0] != '[' || !ip_parse(domain, &ip))
        return false;
    for (size_t i = 0; i < config->listen.count; i++) {
        const struct ip *own = &config->listen.items[i].ip;

        if (ip_is_any(own) ? own->family == ip.family && is_on_an_interface(&ip)
                           : ip_equal(own, &ip))
            return true;
    }
    return false;
}

bool domain_is_local(const struct config *config, const char *domain)
{
    return config_domain_is_local(config, domain) || is_own_literal(config, domain);
}

bool domain_is_virtual(const struct config *config, const char *domain)
{
    return *domain && config_domain_listed(&config->virtual_domains, domain);
}

bool domain_is_added(const struct config *config, const struct recipient *recipient)
{
    return config->alias_domain && recipient->kind == RECIPIENT_ADDRESS &&
           (recipient->grant == GRANT_ALIAS || recipient->grant == GRANT_FORWARD) &&
           !*address_domain(recipient->address) && !domain_is_local(config, config->alias_domain);
}

bool domain_skips_virtual(const struct config *config, const struct recipient *recipient)
{
    if (!config->virtual_aliases || recipient->kind != RECIPIENT_ADDRESS ||
        (recipient->grant != GRANT_ALIAS && recipient->grant != GRANT_FORWARD))
        return false;
    struct domain_name domain = domain_of(recipient->address);

    return domain_is_local(config, domain.text) &&
           (!domain_is_virtual(config, domain.text) ||
            config_domain_listed(&config->implied_virtual_domains, domain.text));
}

bool domain_repeats_name(const struct config *config, const struct recipient *recipient,
                         const char *address)
{
    size_t length = address_local_length(address);

    return length == address_local_length(recipient->address) &&
           memcmp(address, recipient->address, length) == 0 &&
           domain_skips_virtual(config, recipient) &&
           domain_is_local(config, domain_of(address).text);
}

bool domain_sets_apart(const struct recipient *recipient, const char *address)
{
    return recipient->kind == RECIPIENT_ADDRESS && recipient->grant == GRANT_VIRTUAL &&
           *address_domain(recipient->address) && *address_domain(address) &&
           !text_equal(domain_of(recipient->address).text, domain_of(address).text);
}

static char *spell(const struct config *config, const char *address, bool fold_ours)
{
    struct domain_name domain = domain_of(address);
    bool is_virtual = domain_is_virtual(config, domain.text);
    bool is_local = !is_virtual && domain_is_local(config, domain.text);
    char *local_part = address_local_part(address);
    char *spelling = mem_format("%s@%s", local_part, is_local ? "" : domain.text);

    free(local_part);
    return fold_ours && (is_local || is_virtual) ? text_lower(spelling) : spelling;
}

char *domain_mailbox(const struct config *config, const char *address)
{
    return spell(config, address, false);
}

char *domain_canonical(const struct config *config, const char *address)
{
    return spell(config, address, true);
}

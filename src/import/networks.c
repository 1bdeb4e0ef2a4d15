#include "import/networks.h"

#include <limits.h>
#include <string.h>

#include "config/config.h"
#include "import/convert.h"
#include "import/pairs.h"

bool networks_add(struct plan *plan, struct ip_networks *networks, const char *text)
{
    const char *spelled = convert_network(plan, text);
    struct ip_network network;
    struct problem problem;

    if (!spelled || !ip_network_parse(spelled, &network, &problem))
        return false;
    networks->items = mem_grow(networks->items, networks->count, sizeof network);
    networks->items[networks->count++] = network;
    return true;
}

bool networks_enclose(const struct ip_network *outer, const struct ip_network *inner)
{
    struct ip_network copy = *outer;

    return outer->bits <= inner->bits &&
           ip_networks_contain(&(struct ip_networks){&copy, 1}, &inner->base);
}

/* NOLINTNEXTLINE(misc-no-recursion): each level takes one more bit of the address */
void networks_trust(struct plan *plan, struct source source, struct ip_network network,
                    const struct ip_networks *exceptions)
{
    bool is_whole = true;

    if (network.bits == 0) {
        plan_omit(plan, source, OMIT_SERIOUS, "%s/0 let anyone relay, and is not carried over",
                  ip_text(&network.base).text);
        return;
    }

    for (size_t i = 0; i < exceptions->count; i++) {
        if (networks_enclose(&exceptions->items[i], &network))
            return;
        is_whole &= !networks_enclose(&network, &exceptions->items[i]);
    }
    if (is_whole) {
        convert_trust(plan, source, "relay_networks",
                      plan_text(plan, "%s/%u", ip_text(&network.base).text, network.bits));
        return;
    }
    uint8_t *byte = &network.base.bytes[network.bits / CHAR_BIT];
    unsigned bit = 1U << (CHAR_BIT - 1 - network.bits % CHAR_BIT);

    network.bits++;
    *byte &= (uint8_t)~bit;
    networks_trust(plan, source, network, exceptions);
    *byte |= (uint8_t)bit;
    networks_trust(plan, source, network, exceptions);
}

bool networks_trust_hosts(struct plan *plan, const char *pattern,
                          const struct ip_networks *exceptions)
{
    struct pairs hosts = {0};
    struct problem problem;
    bool is_found = false;

    pairs_read_hosts(plan, &hosts);
    for (size_t i = 0; i < hosts.count; i++) {
        const struct pair *host = &hosts.items[i];
        struct ip_network address;

        if (config_domain_matches(pattern, host->key) &&
            ip_network_parse(host->value, &address, &problem)) {
            networks_trust(plan, host->source, address, exceptions);
            is_found = true;
        }
    }
    pairs_free(&hosts);
    return is_found;
}

bool networks_trust_name(struct plan *plan, struct source source, const char *pattern)
{
    const char *domain = text_after(pattern, "*.") ? pattern + strlen("*.") : pattern;

    return strchr(domain, '.') && pattern_is_host_name(domain) &&
           plan_set(plan, source, "relay_clients", "%s", pattern);
}

#include "scheduler/host_cache.h"

void host_cache_key(const struct nexthop *nexthop, struct buffer *key)
{
    buffer_clear(key);
    for (const struct nexthop *hop = nexthop; hop; hop = hop->next) {
        buffer_format(key, "%s:%s:%s:%u:%d%s%s%s", hop == nexthop ? "route" : ",or",
                      hop->protocol == PROTOCOL_LMTP ? "lmtp" : "smtp", hop->host, hop->port,
                      hop->tls, hop->implicit_tls ? "i" : "", hop->mx ? "m" : "",
                      hop->configured ? "c" : "");
        if (hop->login)
            buffer_format(key, "/%s", hop->login);
    }
}

struct cached_hosts host_cache_load(const struct hints *hints, const char *route_key, time_t now)
{
    const struct hint *hint = hints_find(hints, route_key, now);
    struct cached_hosts known = {0};

    if (!hint)
        return known;
    struct wire in = wire_over(hint->note.data, hint->note.length);
    known.resolved = (time_t)wire_number(&in, TIME_NEVER);
    known.expires = (time_t)wire_number(&in, TIME_NEVER);
    hosts_decode(&known.hosts, &in);
    known.hosts.incomplete = in.left > 0 && wire_flag(&in);
    if (!wire_finished(&in))
        hosts_free(&known.hosts);
    /* The settings may name another relay by now, whose password must not go to this one. */
    for (size_t i = 0; i < known.hosts.count; i++)
        if (known.hosts.items[i].fallback)
            known.expires = 0;
    return known;
}

void host_cache_store(struct hints *hints, const char *route_key, const struct cached_hosts *known,
                      time_t now)
{
    struct buffer note = {0};

    wire_add_number(&note, (uint64_t)known->resolved);
    wire_add_number(&note, (uint64_t)known->expires);
    hosts_encode(&known->hosts, &note);
    if (known->hosts.incomplete)
        wire_add_number(&note, true);
    hints_set_note(hints, route_key, &note, now);
    buffer_free(&note);
}

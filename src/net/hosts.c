#include "net/hosts.h"

#include <stdlib.h>

void hosts_add(struct hosts *hosts, const struct host *host)
{
    hosts->items = mem_grow(hosts->items, hosts->count, sizeof *hosts->items);
    hosts->items[hosts->count] = *host;
    hosts->items[hosts->count++].name = mem_strdup(host->name);
}

void hosts_encode(const struct hosts *hosts, struct buffer *out)
{
    wire_add_number(out, hosts->count);
    for (size_t i = 0; i < hosts->count; i++)
        host_encode(&hosts->items[i], out);
}

void hosts_decode(struct hosts *hosts, struct wire *in)
{
    for (size_t count = wire_number(in, HOSTS_MAX); count > 0 && !in->broken; count--) {
        hosts->items = mem_grow(hosts->items, hosts->count, sizeof *hosts->items);
        hosts->items[hosts->count++] = host_decode(in);
    }
}

void hosts_free(struct hosts *hosts)
{
    for (size_t i = 0; i < hosts->count; i++)
        free(hosts->items[i].name);
    free(hosts->items);
    *hosts = (struct hosts){0};
}

void host_encode(const struct host *host, struct buffer *out)
{
    wire_add_text(out, host->name);
    wire_add_text(out, host->ip.family == AF_UNIX ? "" : ip_text(&host->ip).text);
    wire_add_number(out, host->port);
    wire_add_number(out, host->rank);
    wire_add_number(out, host->via_mx);
    wire_add_number(out,
                    (uint64_t)host->sts << 1 | host->secure); /* older hints have the flag alone */
    wire_add_number(out, host->fallback);
}

struct host host_decode(struct wire *in)
{
    struct host host = {.name = mem_strdup(wire_text(in)), .ip.family = AF_UNIX};
    const char *ip = wire_text(in);

    in->broken |= *ip && !ip_parse(ip, &host.ip);
    host.port = (uint16_t)wire_number(in, UINT16_MAX);
    host.rank = (uint32_t)wire_number(in, UINT32_MAX);
    host.via_mx = wire_flag(in);
    uint64_t security = wire_number(in, STS_FORBIDDEN << 1 | 1);
    host.secure = security & 1;
    host.sts = (enum sts_status)(security >> 1);
    host.fallback = (uint8_t)wire_number(in, UINT8_MAX);
    return host;
}

void host_describe(const struct host *host, struct buffer *out)
{
    struct ip literal;

    if (host->ip.family == AF_UNIX)
        buffer_add_text(out, host->name);
    else if (ip_parse(host->name, &literal))
        buffer_format(out, "[%s]:%u", ip_text(&host->ip).text, host->port);
    else
        buffer_format(out, "%s [%s]:%u", host->name, ip_text(&host->ip).text, host->port);
}

const char *host_sts_remark(const struct host *host)
{
    static const char *const remarks[] = {
        [STS_ABSENT] = "",
        [STS_TESTING] = ", MTA-STS in testing",
        [STS_TESTING_UNLISTED] = ", MTA-STS in testing does not list it",
        [STS_ENFORCED] = ", MTA-STS enforced",
        [STS_FORBIDDEN] = ", MTA-STS forbids it",
    };

    return remarks[host->sts];
}

/* The addresses behind a next hop. */
#pragma once

#include "base/ip.h"
#include "base/wire.h"

enum {
    HOSTS_MAX = 32
};

/* What the MTA-STS policy of the next hop says of a host. Hints hold these numbers. */
enum sts_status {
    STS_ABSENT,
    STS_TESTING,
    STS_TESTING_UNLISTED,
    STS_ENFORCED,
    STS_FORBIDDEN, /* the policy is enforced, and does not list it */
};

struct host {
    char *name;   /* of the MX, else the next hop's own host */
    struct ip ip; /* the family is AF_UNIX if the name is a socket's path */
    uint16_t port;
    uint32_t rank; /* lower is tried first, and equals at random: the MX preference */
    bool via_mx;
    bool secure;      /* DNSSEC vouched for the way to this name and its addresses */
    uint8_t fallback; /* its hop's number for config_hop_at(); higher ones are ranked later */
    enum sts_status sts;
};

/* In an order that does not depend on the order of DNS answers. */
struct hosts {
    struct host *items;
    size_t count;    /* at most HOSTS_MAX */
    bool incomplete; /* a DNS failure may have hidden others; hosts_encode() leaves this out */
};

/* Adds a copy. */
void hosts_add(struct hosts *hosts, const struct host *host);
void hosts_encode(const struct hosts *hosts, struct buffer *out);
/* Appends to the list. */
void hosts_decode(struct hosts *hosts, struct wire *in);
void hosts_free(struct hosts *hosts);

void host_encode(const struct host *host, struct buffer *out);
/* The caller frees the name. */
struct host host_decode(struct wire *in);
/* Adds "mx.a.test [192.0.2.1]:25". */
void host_describe(const struct host *host, struct buffer *out);
/* For a list of hosts: ", MTA-STS enforced", or "" without a policy. */
const char *host_sts_remark(const struct host *host);

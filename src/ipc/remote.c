#include "ipc/remote.h"

#include <stdlib.h>

void nexthop_encode(const struct nexthop *nexthop, struct buffer *out)
{
    for (const struct nexthop *hop = nexthop; hop; hop = hop->next) {
        wire_add_text(out, hop->host);
        wire_add_number(out, hop->port);
        wire_add_number(out, hop->protocol);
        wire_add_number(out, hop->tls);
        wire_add_number(out, hop->implicit_tls);
        wire_add_number(out, hop->mx);
        wire_add_number(out, hop->configured);
        wire_add_text(out, hop->login ? hop->login : "");
        wire_add_number(out, hop->next != NULL);
    }
}

static struct nexthop decode_one_hop(struct wire *in)
{
    struct nexthop nexthop = {.host = mem_strdup(wire_text(in))};

    nexthop.port = (uint16_t)wire_number(in, UINT16_MAX);
    nexthop.protocol = (enum protocol)wire_number(in, PROTOCOL_LMTP);
    nexthop.tls = (enum tls_policy)wire_number(in, TLS_AUTO);
    nexthop.implicit_tls = wire_flag(in);
    nexthop.mx = wire_flag(in);
    nexthop.configured = wire_flag(in);
    const char *login = wire_text(in);

    nexthop.login = *login ? mem_strdup(login) : NULL;
    return nexthop;
}

struct nexthop nexthop_decode(struct wire *in)
{
    struct nexthop first = decode_one_hop(in);
    struct nexthop *last = &first;

    for (unsigned count = 1; wire_number(in, count < NEXTHOP_LIST_MAX) && !in->broken; count++) {
        last = last->next = mem_alloc(sizeof *last);
        *last = decode_one_hop(in);
    }
    return first;
}

void resolution_encode(const struct resolution *resolution, struct buffer *out)
{
    hosts_encode(&resolution->hosts, out);
    wire_add_number(out, resolution->hosts.incomplete);
    wire_add_number(out, (uint64_t)resolution->ttl);
    if (resolution->hosts.count == 0)
        result_encode(&resolution->failure, out);
}

void resolution_decode(struct resolution *resolution, struct wire *in)
{
    *resolution = (struct resolution){0};
    hosts_decode(&resolution->hosts, in);
    resolution->hosts.incomplete = wire_flag(in);
    resolution->ttl = (time_t)wire_number(in, UINT32_MAX);
    if (resolution->hosts.count == 0)
        result_decode(&resolution->failure, in);
}

void resolution_free(struct resolution *resolution)
{
    hosts_free(&resolution->hosts);
    outcome_free(&resolution->failure.outcome);
}

void job_encode(const struct job *job, struct buffer *out)
{
    wire_add_number(out, job->id.bits);
    nexthop_encode(&job->nexthop, out);
    host_encode(&job->host, out);
    wire_add_number(out, job->trace);
    wire_add_number(out, job->bare_names);
    wire_add_number(out, job->messages_max);
    wire_add_number(out, job->pace);
    wire_add_number(out, job->idle_max);
    wire_add_number(out, job->has_other_version);
    wire_add_number(out, job->recipient_count);
    for (size_t i = 0; i < job->recipient_count; i++)
        wire_add_number(out, job->recipients[i]);
}

void job_decode(struct job *job, struct wire *in)
{
    job->id.bits = wire_number(in, QUEUE_ID_BITS_MAX);
    job->nexthop = nexthop_decode(in);
    job->host = host_decode(in);
    job->trace = wire_flag(in);
    job->bare_names = wire_flag(in);
    job->messages_max = (uint32_t)wire_number(in, UINT32_MAX);
    job->pace = wire_number(in, UINT64_MAX);
    job->idle_max = (uint32_t)wire_number(in, UINT32_MAX);
    job->has_other_version = wire_flag(in);
    job->recipient_count = wire_number(in, JOB_RECIPIENTS_MAX);
    for (size_t i = 0; i < job->recipient_count; i++)
        job->recipients[i] = (uint32_t)wire_number(in, UINT32_MAX);
    in->broken |= job->recipient_count == 0;
}

void job_free(struct job *job)
{
    nexthop_free(&job->nexthop);
    free(job->host.name);
}

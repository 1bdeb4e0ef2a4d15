/*
 * Frames between the runner and the SMTP transport. Each starts with a ticket number that the
 * runner chose. The runner picks the host, goes on to the next one, and limits the jobs at each.
 * The transport starts every job at once, on an idle connection or a new one, and logs no outcome.
 *
 * It keeps each job's results, and its claim on the file, until the runner confirms them. If the
 * socket ends first, the transport records them itself, as well as the replies still to come. So a
 * runner must write to no journal after it has closed the socket.
 */
#pragma once

#include "config/config.h"
#include "ipc/result.h"
#include "net/hosts.h"
#include "spool/id.h"

enum remote_frame {
    /* From the runner. */
    REMOTE_RESOLVE,   /* a next hop */
    REMOTE_JOB,       /* a struct job */
    REMOTE_CONFIRMED, /* no ticket, but a count: so many more REMOTE_RESULTS are recorded */
    /* From the transport. */
    REMOTE_RESOLVED,  /* a struct resolution */
    REMOTE_CONNECTED, /* a job's new connection is ready for MAIL */
    REMOTE_TRACE,     /* a text: one line of the dialogue, without credentials */
    REMOTE_RESULTS,   /* the job's last frame: a struct result for each recipient, in order */
    REMOTE_DECLINED,  /* in place of an answer: it is stopping, and has handed nothing over */
    /* From the runner, and its answer. */
    REMOTE_TRIM, /* a job's `pace` and `idle_max`: close the idle connections beyond that */
    REMOTE_TRIMMED,
};

void nexthop_encode(const struct nexthop *nexthop, struct buffer *out);
/* The caller calls nexthop_free(). */
struct nexthop nexthop_decode(struct wire *in);

struct resolution {
    struct hosts hosts;
    time_t ttl;            /* the least of those that it rests on */
    struct result failure; /* if there are no hosts: OUTCOME_FAILED or OUTCOME_DEFERRED */
};

void resolution_encode(const struct resolution *resolution, struct buffer *out);
void resolution_decode(struct resolution *resolution, struct wire *in);
void resolution_free(struct resolution *resolution);

enum {
    JOB_RECIPIENTS_MAX = 100 /* every server takes that many (RFC 5321 section 4.5.3.1.8) */
};

/* One transaction. Its recipients have the same envelope_sender(). */
struct job {
    struct queue_id id;
    struct nexthop nexthop; /* a fallback host has the terms of its own hop instead */
    struct host host;
    bool trace;
    bool bare_names;       /* the recipients are users of this host, to be named without a domain */
    uint32_t messages_max; /* on its connection; 0 is no limit */
    uint64_t pace;         /* stands for one that limits connections, or is 0 */
    uint32_t idle_max;     /* how many of that pace may stay open, beside those that have jobs */
    bool has_other_version; /* of IP, left to try: a refusal of our address is then not final */
    size_t recipient_count;
    uint32_t recipients[JOB_RECIPIENTS_MAX]; /* indexes in the envelope */
};

void job_encode(const struct job *job, struct buffer *out);
void job_decode(struct job *job, struct wire *in);
/* For a decoded job. */
void job_free(struct job *job);

/*
 * What the servers of a fleet keep in Redis, and the questions that read and change it. Each is one
 * run of a script, and so atomic. Only durations cross the wire, and Redis's clock measures them.
 * Every key expires.
 */
#pragma once

#include "base/wire.h"
#include "hints/redis.h"

#define SHARED_CONNECTIONS_PREFIX "connections:"

enum {
    /* What a server holds is given to others if it is not claimed again within this time. */
    SHARED_LEASE_MILLISECONDS = 6000,
    SHARED_RENEW_MILLISECONDS = 1500,
    SHARED_POLL_MILLISECONDS = 250, /* while one server waits for another */
    SHARED_NUMBERS = 6,
};

/* Servers of different versions may share a Redis, but each brings its own script. */
enum shared_verb {
    SHARED_PING,
    /* The key of these is a host hint's. The first number is the longest wait to believe. */
    SHARED_CLAIM,   /* take the probe, or keep it, if nothing else is known */
    SHARED_PEEK,    /* the same, but take nothing */
    SHARED_RELEASE, /* give back the probe, with nothing learnt */
    SHARED_ALIVE,
    SHARED_DEAD, /* for the second number of milliseconds */
    /*
     * The key is a pace's. The numbers are its limits for a second, a minute, an hour and a day,
     * how many messages are wanted, and their need, as in usage_wait(). The answer is how many
     * may go, or else how long to wait.
     */
    SHARED_LEASE,
    /*
     * The key is SHARED_CONNECTIONS_PREFIX and a pace's name. The numbers are its limit, how many
     * connections this server may have open, how many it wants, and whether it has had its turn.
     * The answer is its share, and a wait of 0 if it should ask again soon.
     */
    SHARED_CONNECTIONS,
    SHARED_VERB_COUNT,
};

struct shared_question {
    enum shared_verb verb;
    const char *key;
    uint64_t numbers[SHARED_NUMBERS];
};

/* The answer about a host. */
enum shared_host_state {
    HOST_OURS,   /* to probe */
    HOST_THEIRS, /* another server probes it now */
    HOST_ALIVE,
    HOST_DEAD,
};

struct shared_answer {
    uint64_t value;
    uint64_t wait_ms;
};

/* redis_open(), and a test that the script can write. */
struct redis *shared_open(const struct redis_setting *setting, struct problem *problem);
/* `server` tells the one that asks from the others. */
void shared_send(struct redis *redis, uint64_t server, const struct shared_question *question);
bool shared_receive(struct redis *redis, struct shared_answer *answer, struct problem *problem);

/* For the way between threads. The key points into the input. */
void shared_question_encode(const struct shared_question *question, struct buffer *out);
struct shared_question shared_question_decode(struct wire *in);

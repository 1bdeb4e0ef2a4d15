/* Every outgoing connection. Those that have done a job wait `connection_idle` for another. */
#pragma once

#include "transport/smtp/connection.h"

struct pool {
    struct event_base *loop;
    const struct config *config;
    struct list busy;
    struct list idle; /* the one that has waited longest is last */
};

void pool_start(struct pool *pool, struct event_base *loop, const struct config *config);
/* A new connection. Idle ones make way for it, if it would exceed a limit. */
struct connection *pool_connect(struct pool *pool, const struct terms *terms);
/* An idle connection that was opened on the same terms, or NULL. Others make way, if the job's pace
 * has too many. */
struct connection *pool_take(struct pool *pool, const struct terms *terms, const struct job *job);
/* Takes back a connection that awaits a command. Others end with connection_free(). */
void pool_keep(struct pool *pool, struct connection *connection, const struct job *job);
/* Closes the idle connections of a pace, but for the `idle_max` that were used last. */
void pool_trim(struct pool *pool, uint64_t pace, uint32_t idle_max);
/* Closes those to the address of `host`, or all with NULL. Returns whether there were any. */
bool pool_close_idle(struct pool *pool, const struct host *host);

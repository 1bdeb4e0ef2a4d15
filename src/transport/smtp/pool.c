#include "transport/smtp/pool.h"

enum {
    /* A busy connection is renewed now and then, and with it the checks of TLS and the login. */
    LIFETIME = 5 * MINUTE
};

static struct connection *connection_of(struct list *link)
{
    return CONTAINER_OF(link, struct connection, link);
}

void pool_start(struct pool *pool, struct event_base *loop, const struct config *config)
{
    *pool = (struct pool){.loop = loop, .config = config};
    list_init(&pool->busy);
    list_init(&pool->idle);
}

static bool same_address(const struct host *left, const struct host *right)
{
    return left->port == right->port && ip_equal(&left->ip, &right->ip) &&
           (left->ip.family != AF_UNIX || text_equal(left->name, right->name));
}

/* Leaves room for one more among the connections to `host`, or among all if that is NULL. */
static void make_room(struct pool *pool, const struct host *host, uint64_t limit)
{
    uint64_t count = 1;

    list_each (link, &pool->busy)
        count += !host || same_address(&connection_of(link)->server.host, host);
    list_each (link, &pool->idle)
        if ((!host || same_address(&connection_of(link)->server.host, host)) && ++count > limit)
            connection_free(connection_of(link), true);
}

struct connection *pool_connect(struct pool *pool, const struct terms *terms)
{
    if (!list_empty(&pool->idle)) {
        make_room(pool, terms->host, pool->config->host_connections);
        make_room(pool, NULL, pool->config->total_connections);
    }
    struct connection *connection = connection_new(pool->loop, pool->config, terms);
    list_append(&pool->busy, &connection->link);
    return connection;
}

static bool has_done_enough(const struct connection *connection, const struct job *job)
{
    return job->messages_max && connection->jobs >= job->messages_max;
}

void pool_trim(struct pool *pool, uint64_t pace, uint32_t idle_max)
{
    uint32_t idle = 0;

    list_each (link, &pool->idle)
        if (pace && connection_of(link)->pace == pace && ++idle > idle_max)
            connection_free(connection_of(link), true);
}

struct connection *pool_take(struct pool *pool, const struct terms *terms, const struct job *job)
{
    struct connection *taken = NULL;

    list_each (link, &pool->idle) {
        if (text_equal(connection_of(link)->key, terms->key) &&
            !has_done_enough(connection_of(link), job)) {
            taken = connection_of(link);
            list_remove(link);
            list_append(&pool->busy, link);
            break;
        }
    }
    if (job->pace && (!taken || taken->pace != job->pace))
        pool_trim(pool, job->pace, job->idle_max);
    return taken;
}

static void on_idle_ready(void *connection)
{
}

/* Unasked, a server has nothing to say but goodbye. */
static void on_idle_reply(void *connection, const struct reply *reply)
{
    connection_free(connection, false);
}

static void on_idle_end(void *connection, const struct result *result)
{
    connection_free(connection, result->error.cause == CAUSE_TIMEOUT);
}

void pool_keep(struct pool *pool, struct connection *connection, const struct job *job)
{
    static const struct connection_handler handler = {on_idle_ready, on_idle_reply, on_idle_end};
    time_t age = clock_now() - connection->opened;

    connection->pace = job->pace;
    connection->jobs++;
    if (pool->config->connection_idle == 0 || age < 0 || age > LIFETIME ||
        has_done_enough(connection, job)) {
        connection_free(connection, true);
        return;
    }
    connection_set_user(connection, &handler, connection, (struct tracer){0});
    connection_await(connection, "idle", pool->config->connection_idle);
    list_remove(&connection->link);
    list_prepend(&pool->idle, &connection->link);
}

bool pool_close_idle(struct pool *pool, const struct host *host)
{
    bool any = false;

    list_each (link, &pool->idle) {
        if (!host || same_address(&connection_of(link)->server.host, host)) {
            connection_free(connection_of(link), true);
            any = true;
        }
    }
    return any;
}

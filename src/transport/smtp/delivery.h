/* One whole job: it finds a connection, prepares the message, and runs a transaction. */
#pragma once

#include "transport/smtp/client.h"

struct delivery;

/* Callbacks come from the loop, except for those of the trace. */
struct delivery_handler {
    void (*connected)(void *context); /* a new connection is ready for MAIL; may be NULL */
    void (*trace)(void *context, const char *line); /* as for struct tracer, if the job asks */
    /* Gets a result for each recipient of the job, and may free the delivery. */
    void (*finished)(void *context, const struct result *results);
};

/*
 * With a `rehearsal`, that envelope takes the place of the queued message, and the dialogue ends
 * after RCPT. It and the job must outlive the delivery.
 */
struct delivery *delivery_start(struct client *client, const struct job *job,
                                const struct envelope *rehearsal,
                                const struct delivery_handler *handler, void *context);
/* Whether the server may have the message, so that breaking off could deliver it twice. */
bool delivery_is_committed(const struct delivery *delivery);
/* Also breaks off one that is under way. */
void delivery_free(struct delivery *delivery);

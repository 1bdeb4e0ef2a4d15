/* Makes a new connection ready for MAIL: TLSA records, greeting, EHLO, TLS and login. */
#pragma once

#include "transport/smtp/client.h"

struct opening;

/* Gets the connection, or else NULL and the result for every recipient. It may free the opening. */
typedef void opening_callback(void *context, struct connection *connection,
                              const struct result *result);

/* Calls back once, from the loop. The terms must outlive it. */
struct opening *opening_start(struct client *client, const struct terms *terms,
                              struct tracer tracer, opening_callback *callback, void *context);
/* Also ends one that is under way. Harmless for NULL. */
void opening_free(struct opening *opening);

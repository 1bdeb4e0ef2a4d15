/* The client's lines of AUTH (RFC 4954), for PLAIN, LOGIN and XOAUTH2. */
#pragma once

#include "transport/smtp/connection.h"

/* Start with {0}. */
struct sasl {
    const struct mechanism *mechanism;
    struct strings responses; /* in base64 */
    size_t sent;
};

/* Picks a mechanism that the server offers, and that suits the login. */
bool sasl_choose(struct sasl *sasl, const struct login_setting *login, unsigned extensions);
/* Says AUTH. From here on, the connection hides the credentials. */
void sasl_begin(struct sasl *sasl, struct connection *connection, const char *user,
                const char *secret);
/* Answers a 334. Fails if the server asks for more than the mechanism has. */
bool sasl_continue(struct sasl *sasl, struct connection *connection);
void sasl_free(struct sasl *sasl);

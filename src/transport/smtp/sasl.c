#include "transport/smtp/sasl.h"

#include <stdlib.h>
#include <string.h>

#include "base/base64.h"

enum {
    /* A longer one would not fit on the line of the command (RFC 4954 section 4). */
    INITIAL_RESPONSE_MAX = 512 - sizeof "AUTH XOAUTH2 \r\n"
};

#define HIDDEN "[credentials]"

struct mechanism {
    const char *name;
    enum extension extension;
    bool takes_token;
    bool client_first;
    void (*respond)(struct sasl *sasl, const char *user, const char *secret);
};

static void add_response(struct sasl *sasl, const char *bytes, size_t length)
{
    struct buffer encoded = {0};

    base64_encode(&encoded, bytes, length);
    strings_add(&sasl->responses, buffer_text(&encoded));
    buffer_free(&encoded);
}

/* RFC 4616. */
static void respond_plain(struct sasl *sasl, const char *user, const char *secret)
{
    struct buffer message = {0};

    buffer_format(&message, "%c%s%c%s", '\0', user, '\0', secret);
    add_response(sasl, message.data, message.length);
    buffer_free(&message);
}

static void respond_login(struct sasl *sasl, const char *user, const char *secret)
{
    add_response(sasl, user, strlen(user));
    add_response(sasl, secret, strlen(secret));
}

static void respond_xoauth2(struct sasl *sasl, const char *user, const char *secret)
{
    char *message = mem_format("user=%s\1auth=Bearer %s\1\1", user, secret);

    add_response(sasl, message, strlen(message));
    strings_add(&sasl->responses, ""); /* a refusal starts with a 334, which wants an empty line */
    free(message);
}

static const struct mechanism mechanisms[] = {
    {"PLAIN", EXTENSION_AUTH_PLAIN, false, true, respond_plain},
    {"LOGIN", EXTENSION_AUTH_LOGIN, false, false, respond_login},
    {"XOAUTH2", EXTENSION_AUTH_XOAUTH2, true, true, respond_xoauth2},
};

bool sasl_choose(struct sasl *sasl, const struct login_setting *login, unsigned extensions)
{
    for (size_t i = 0; i < COUNT_OF(mechanisms) && !sasl->mechanism; i++)
        if (extensions & mechanisms[i].extension &&
            mechanisms[i].takes_token == (login->token_command != NULL))
            sasl->mechanism = &mechanisms[i];
    return sasl->mechanism != NULL;
}

void sasl_begin(struct sasl *sasl, struct connection *connection, const char *user,
                const char *secret)
{
    const struct mechanism *mechanism = sasl->mechanism;
    struct buffer line = {0};
    char *shown = NULL;

    mechanism->respond(sasl, user, secret);
    strings_add(&connection->hidden, secret);
    for (size_t i = 0; i < sasl->responses.count; i++)
        strings_add(&connection->hidden, sasl->responses.items[i]);
    buffer_format(&line, "AUTH %s", mechanism->name);
    if (mechanism->client_first && strlen(sasl->responses.items[0]) <= INITIAL_RESPONSE_MAX) {
        shown = mem_format("%s " HIDDEN, line.data);
        buffer_format(&line, " %s", sasl->responses.items[sasl->sent++]);
    }
    connection_say(connection, line.data, shown);
    free(shown);
    buffer_free(&line);
}

bool sasl_continue(struct sasl *sasl, struct connection *connection)
{
    if (sasl->sent == sasl->responses.count)
        return false;
    const char *response = sasl->responses.items[sasl->sent++];
    connection_say(connection, response, *response ? HIDDEN : NULL);
    return true;
}

void sasl_free(struct sasl *sasl)
{
    strings_free(&sasl->responses);
}

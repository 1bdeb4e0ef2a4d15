/* The commands of one transaction, as far as DATA, in the form that one server takes. No I/O. */
#pragma once

#include "ipc/remote.h"
#include "outgoing/outgoing.h"

enum verb {
    VERB_RSET,
    VERB_MAIL,
    VERB_RCPT,
    VERB_DATA,
};

struct step {
    enum verb verb;
    char *line;
    size_t recipient; /* for RCPT, the place in the job */
};

/* Start with {0}. */
struct commands {
    struct step *steps;
    size_t count;
    bool has_long_srs; /* SRS has made the sender longer than a server must take */
};

struct commands_input {
    const struct config *config;
    const struct outgoing_keys *keys;
    const struct job *job;
    const struct envelope *envelope;
    unsigned traits;                 /* of the message */
    const struct outgoing *outgoing; /* prepared; NULL to stop after RCPT */
    enum protocol protocol;
    unsigned extensions;
    bool reset;        /* start with RSET */
    bool without_srs;  /* forwarded mail keeps its sender */
    const char *place; /* the server, for the results */
};

/* Fails the recipients that cannot be named to this server. If that is all, there are no steps. */
void commands_write(struct commands *commands, const struct commands_input *input,
                    struct result *results);
void commands_free(struct commands *commands);

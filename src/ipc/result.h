/* What a transport tells the runner about one recipient. */
#pragma once

#include "mail/envelope.h"
#include "retry/error.h"

/* What a deferral is to be blamed on, which decides who waits. */
enum blame {
    BLAME_RECIPIENT, /* a 4xx to RCPT, or to one LMTP recipient after the dot; any local failure */
    BLAME_MESSAGE,   /* a 4xx to MAIL, DATA or the dot; a timeout or drop after the dot */
    BLAME_HOST,      /* connect, greeting, EHLO, TLS, AUTH, 421, a lost connection */
    BLAME_US,        /* no descriptors, a failed read: nothing is known of the destination */
    BLAME_FILE,      /* the spool file is damaged or gone */
};

struct result {
    struct outcome outcome;
    enum blame blame; /* these two are for OUTCOME_DEFERRED */
    struct retry_error error;
};

void result_encode(const struct result *result, struct buffer *out);
/* Replaces all that the result held. */
void result_decode(struct result *result, struct wire *in);

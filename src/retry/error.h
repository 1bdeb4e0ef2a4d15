/* What went wrong in a temporary failure, in the terms that retry rules can name. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <time.h>

#include "base/wire.h"

/* The hints hold these numbers: add at the end. */
enum retry_cause {
    CAUSE_OTHER, /* only the error * matches it */
    CAUSE_REFUSED,
    CAUSE_TIMEOUT_CONNECT,
    CAUSE_TIMEOUT, /* of a reply, or of a write */
    CAUSE_LOST_CONNECTION,
    CAUSE_TLS_REQUIRED,
    CAUSE_AUTH_FAILED,
    CAUSE_LOOKUP,
    CAUSE_TIMEOUT_DNS,
    CAUSE_MAIL_4XX,
    CAUSE_RCPT_4XX,
    CAUSE_DATA_4XX, /* to DATA, or to the final dot */
    CAUSE_QUOTA,
    CAUSE_COUNT,
};

struct retry_error {
    enum retry_cause cause;
    bool via_mx;   /* the host came from an MX record */
    uint16_t code; /* the reply's, for the 4xx causes */
    time_t unread; /* how long a full mailbox has not been read */
};

struct retry_error_name {
    char text[48];
};

/* The most exact name: "refused_MX", "rcpt_452", "quota_1d"; "*" for CAUSE_OTHER. */
struct retry_error_name retry_error_name(const struct retry_error *error);
/* An error that the name describes, as `-brt` and `plan` need one. */
bool retry_error_parse(const char *name, struct retry_error *error);
void retry_error_encode(const struct retry_error *error, struct buffer *out);
struct retry_error retry_error_decode(struct wire *in);

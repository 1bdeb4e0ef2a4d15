/* What is known of an SMTP client. */
#pragma once

#include "base/ip.h"

struct endpoint {
    struct ip ip;
    uint16_t port;
};

/* A text is NULL until it is known. */
struct peer {
    struct endpoint remote;
    struct endpoint local;
    char *helo;
    bool extended; /* it said EHLO */
    char *user;    /* after AUTH */
    const char *mechanism;
    const char *tls_version;
    const char *tls_cipher;
};

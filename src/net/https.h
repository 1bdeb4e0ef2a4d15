/*
 * One HTTPS request, by libcurl. It blocks, and is for short-lived helper programs only, so that
 * the daemon need not link that library. The server is verified, and no redirect is followed.
 */
#pragma once

#include <stdint.h>
#include <time.h>

#include "base/problem.h"
#include "base/text.h"

struct https_request {
    const char *url;
    const char *form;             /* to be posted; NULL for a GET */
    const struct buffer *trusted; /* certificates in PEM; NULL for those of the system */
    const char *resolve;          /* "NAME:PORT:ADDRESS,[ADDRESS]" in place of a lookup, or NULL */
    const char *proxy;            /* a URL, or NULL; the environment has no say */
    const char *alternative_name; /* that the certificate must have, or NULL */
    size_t size_max;              /* of the body */
    time_t timeout;               /* for it all */
};

/* Start with {0}. */
struct https_response {
    long status;
    char *content_type; /* "" if there is none */
    struct buffer body;
};

/* Succeeds if a whole response has come, whatever its status. Free that in either case. */
bool https_fetch(const struct https_request *request, struct https_response *response,
                 struct problem *problem);
void https_response_free(struct https_response *response);

/* Adds NAME=VALUE to a form or a query, unless the value is NULL. */
void https_add_field(struct buffer *form, const char *name, const char *value);
/* The allocated value of a field in the query of a URL, or NULL. */
char *https_find_field(const char *url, const char *name);

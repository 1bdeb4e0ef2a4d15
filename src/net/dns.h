/*
 * DNS lookups on an event loop, by c-ares. No search domain is added, and nothing is cached. The
 * system's resolver settings are read again after each pause in the lookups.
 */
#pragma once

#include "base/loop.h"
#include "config/config.h"
#include "net/answer.h"

struct dns;
struct dns_query;

/* The answer, and the query, last until it returns. */
typedef void dns_callback(void *context, const struct dns_answer *answer);

struct dns *dns_new(struct event_base *loop, const struct config *config);
/* Every query must have been answered or cancelled. */
void dns_free(struct dns *dns);

/*
 * Calls back once, from the loop, within `dns_timeout`. An answer is `secure` only if every
 * resolver is on loopback, because the AD bit has no protection on its way to us.
 */
struct dns_query *dns_ask(struct dns *dns, const char *name, enum dns_type type,
                          dns_callback *callback, void *context);
/* Harmless for NULL. */
void dns_cancel(struct dns_query *query);

/* Whether answers can be `secure`. */
bool dns_is_trusted(struct dns *dns);
/* Logs a warning, once, if they cannot. */
void dns_expect_trust(struct dns *dns);
/* Finds the addresses of one family in /etc/hosts, and returns how many it has stored. */
size_t dns_hosts_file(struct dns *dns, const char *name, sa_family_t family, struct ip *ips,
                      size_t room);

#include "transport/smtp/terms.h"

#include <stdlib.h>

#include "base/idn.h"
#include "net/locate.h"

/* Only an SMTP server that the settings name has one. */
static const struct login_setting *find_login(const struct config *config,
                                              const struct nexthop *nexthop)
{
    if (!nexthop->configured || nexthop->protocol != PROTOCOL_SMTP)
        return NULL;
    for (size_t i = 0; i < config->login.count; i++)
        if (config_domain_matches(config->login.items[i].host, nexthop->host))
            return &config->login.items[i];
    return NULL;
}

static const struct nexthop *find_nexthop(const struct config *config, const struct job *job)
{
    /* After a reload, a job may still name a fallback relay that is gone. */
    return job->host.fallback && config->fallback_relay.host ? &config->fallback_relay
                                                             : &job->nexthop;
}

static void decide_tls(struct terms *terms, const struct config *config, const struct nexthop *hop)
{
    terms->tls = locate_tls_policy(config, hop);
    if (terms->tls == TLS_DANE) {
        terms->dane = terms->host->secure;
        terms->tls = TLS_MAY;
    }
    if (terms->host->ip.family == AF_UNIX)
        terms->tls = TLS_NONE;
    if (terms->implicit_tls && terms->tls < TLS_REQUIRED)
        terms->tls = TLS_REQUIRED;
    if (terms->login && !config->login_unverified && terms->tls != TLS_NONE)
        terms->tls = TLS_VERIFIED;
}

/* A certificate may name the MX or the domain. Whoever forges an MX must not get a password. */
static void decide_names(struct terms *terms, const struct nexthop *hop)
{
    terms->tls_name = terms->host->name;
    if (!terms->host->via_mx || (!terms->dane && terms->tls != TLS_VERIFIED))
        return;
    if (terms->login && !terms->host->secure)
        terms->tls_name = hop->host;
    else
        terms->other_tls_name = idn_to_ascii(hop->host);
}

void terms_decide(struct terms *terms, const struct config *config, const struct job *job)
{
    const struct nexthop *hop = find_nexthop(config, job);
    struct buffer key = {0};

    *terms = (struct terms){.host = &job->host,
                            .protocol = hop->protocol,
                            .implicit_tls = hop->implicit_tls,
                            .login = find_login(config, hop)};
    decide_tls(terms, config, hop);
    decide_names(terms, hop);
    host_describe(terms->host, &key);
    buffer_format(&key, " %d %d %d %d %td %s %s", terms->protocol, terms->implicit_tls, terms->dane,
                  terms->tls, terms->login ? terms->login - config->login.items : -1,
                  terms->tls_name, terms->other_tls_name ? terms->other_tls_name : "");
    terms->key = buffer_take(&key);
}

void terms_free(struct terms *terms)
{
    free(terms->other_tls_name);
    free(terms->key);
}

#include "ipc/terms.h"

#include <stdlib.h>

#include "base/idn.h"
#include "net/tls_policy.h"

static const struct nexthop *find_nexthop(const struct config *config,
                                          const struct nexthop *nexthop, const struct host *host)
{
    const struct nexthop *own = config_hop_at(config, nexthop, host->fallback);

    /* After a reload, a job may still name a fallback relay that is gone. */
    return own ? own : nexthop;
}

static void decide_tls(struct terms *terms, const struct config *config, const struct nexthop *hop)
{
    terms->tls = tls_policy_of(config, hop);
    terms->is_auto = terms->tls == TLS_AUTO;
    terms->sts = terms->is_auto ? terms->host->sts : STS_ABSENT;
    terms->sts_domain = hop->host;
    if (terms->tls == TLS_DANE || terms->is_auto) {
        terms->dane = terms->host->secure;
        terms->tls = terms->sts >= STS_ENFORCED ? TLS_VERIFIED : TLS_MAY;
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
    if (terms->sts >= STS_ENFORCED && !terms->dane) /* the policy vouches for the MX */
        return;
    if (terms->login && !terms->host->secure)
        terms->tls_name = hop->host;
    else
        terms->other_tls_name = idn_to_ascii(hop->host);
}

static void decide(struct terms *terms, const struct config *config, const struct nexthop *nexthop,
                   const struct host *host)
{
    const struct nexthop *hop = find_nexthop(config, nexthop, host);

    *terms = (struct terms){.host = host,
                            .protocol = hop->protocol,
                            .implicit_tls = hop->implicit_tls,
                            .login = config_login(config, hop)};
    decide_tls(terms, config, hop);
    decide_names(terms, hop);
}

void terms_decide(struct terms *terms, const struct config *config, const struct job *job)
{
    struct buffer key = {0};

    decide(terms, config, &job->nexthop, &job->host);
    host_describe(terms->host, &key);
    buffer_format(&key, " %d %d %d %d %td %s %s", terms->protocol, terms->implicit_tls, terms->dane,
                  terms->tls, terms->login ? terms->login - config->login.items : -1,
                  terms->tls_name, terms->other_tls_name ? terms->other_tls_name : "");
    if (terms->is_auto)
        buffer_format(&key, " auto %d", terms->sts);
    terms->key = buffer_take(&key);
}

bool terms_add_demands(const struct config *config, const struct nexthop *nexthop,
                       const struct host *host, struct buffer *out)
{
    size_t length = out->length;
    struct terms terms;

    decide(&terms, config, nexthop, host);
    if (terms.implicit_tls)
        buffer_add_text(out, "+implicit_tls");
    if (terms.dane || terms.tls == TLS_VERIFIED)
        buffer_format(out, "+%s=%s", terms.dane ? "dane" : "verified", terms.tls_name);
    else if (terms.tls == TLS_REQUIRED)
        buffer_add_text(out, "+required");
    if (terms.other_tls_name)
        buffer_format(out, ",%s", terms.other_tls_name);
    /* A certificate fails for all domains that enforce a policy, but a list is one domain's. */
    if (terms.sts == STS_ENFORCED)
        buffer_add_text(out, "+mta-sts");
    else if (terms.sts == STS_FORBIDDEN)
        buffer_format(out, "+unlisted=%s", terms.sts_domain);
    if (terms.login)
        buffer_format(out, "+login=%s,%s", terms.login->host, terms.login->user);
    free(terms.other_tls_name);
    return out->length > length;
}

void terms_free(struct terms *terms)
{
    free(terms->other_tls_name);
    free(terms->key);
}

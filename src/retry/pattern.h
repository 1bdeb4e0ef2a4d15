/* What a retry line applies to: one Exim pattern, or one Smail destination. Case is ignored. */
#pragma once

#include "base/ip.h"
#include "retry/domains.h"

enum retry_pattern_kind {
    PATTERN_EMPTY,  /* the sender of a bounce */
    PATTERN_EXACT,  /* a.test */
    PATTERN_SUFFIX, /* *a.test, and a lone * */
    PATTERN_LABELS, /* Smail's a.test, which takes in all below it */
    PATTERN_IP,
    PATTERN_REGEX,
    PATTERN_LOOKUP,
};

struct retry_pattern {
    enum retry_pattern_kind kind;
    bool negated;
    char *local; /* what stood before an @, or NULL */
    char *text;  /* the rest, less the star of a suffix */
    struct ip ip;
    struct retry_regex *regex;
    struct retry_domains domains;
};

/* What is matched. It borrows its texts. */
struct retry_subject {
    const char *local; /* "*" for a host or a domain; NULL if local parts are not to count */
    size_t local_length;
    const char *domain;  /* "" only for the sender of a bounce */
    const struct ip *ip; /* or NULL */
};

/* Free the pattern after a failure too. */
bool retry_pattern_parse_exim(const char *text, struct retry_pattern *pattern,
                              struct problem *problem);
bool retry_pattern_parse_smail(const char *text, struct retry_pattern *pattern,
                               struct problem *problem);
void retry_pattern_free(struct retry_pattern *pattern);

/* Both leave `negated` to the caller, because a list gives it another meaning. */
bool retry_pattern_matches(const struct retry_pattern *pattern,
                           const struct retry_subject *subject);
/* True only if `outer` is sure to match whatever `inner` does. */
bool retry_pattern_covers(const struct retry_pattern *outer, const struct retry_pattern *inner);

bool retry_pattern_has_local_part(const struct retry_pattern *pattern);
bool retry_pattern_is_all(const struct retry_pattern *pattern);

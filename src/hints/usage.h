/*
 * How much of a pace is used. It is kept in the hints as "pace:NAME", for the next runner and for
 * the commands that show it. A pace's name is one of:
 *   *.a.test              the pattern of a `pace` line
 *   *.a.test login=ann    the same, as it counts for one account
 *   a.test                a next hop that only `pace = *` applies to
 *   smtp:192.0.2.1:25     an address that has asked us to slow down
 */
#pragma once

#include "config/config.h"
#include "hints/hints.h"
#include "hints/meter.h"

#define USAGE_PREFIX "pace:"

enum {
    USAGE_SLOWED_MILLISECONDS = 10 * MINUTE * 1000, /* after which a slow-down is forgotten */
    REFUSED_MAX = 16,
};

/* The senders, or the recipients, that a host has refused. More than REFUSED_MAX stand for all. */
struct refused {
    uint32_t count;
    uint32_t checksums[REFUSED_MAX];
};

struct usage {
    struct meter meters[PACE_UNITS];
    uint64_t waiting;  /* recipients */
    double rate;       /* messages a second that a host seems to take, or 0 */
    int64_t slowed_ms; /* when it last asked for less */
    struct refused senders;
    struct refused recipients;
    int64_t shared_ms[2]; /* until when the fleet has used it up: for a need of 1, and of more */
};

bool usage_is_of_host(const char *name);
/* What the settings say of a pace, or NULL. */
const struct pace_limits *usage_limits(const struct config *config, const char *name);
/* Its times will be on the clock that reads `now_ms` at the time of day `wall_ms`. */
void usage_load(struct usage *usage, const struct hints *hints, const char *name, int64_t wall_ms,
                int64_t now_ms);
/*
 * A message's `need` is the number that its sender has waiting. It may take the last tenth of an
 * hour's or a day's limit if all those have room. Otherwise it leaves a part of that tenth free,
 * which shrinks to one message as the time nears at which the whole tenth has room again.
 * This returns the need of bulk mail, above which all are alike. It is 1 if no limit has a tenth.
 */
uint32_t usage_need_max(const struct pace_limits *limits);
/* The milliseconds until those limits let such a message go. hints/shared.c has the same rule. */
int64_t usage_wait(const struct usage *usage, const struct pace_limits *limits, uint32_t need,
                   int64_t now_ms);
/* A host that has refused only a few senders, or recipients, may have no limit for the others. */
bool usage_covers(const struct usage *usage, const char *sender, const char *recipient);
/* Widens it to cover these too. A `recipient` of NULL stands for all. */
void usage_cover(struct usage *usage, const char *sender, const char *recipient);
/* Whether anything in it still counts. */
bool usage_matters(const struct usage *usage, int64_t now_ms);
/* One that does not is taken out of the hints. */
void usage_store(const struct usage *usage, struct hints *hints, const char *name, int64_t wall_ms,
                 int64_t now_ms);
void usage_free(struct usage *usage);

#include "cmd/ringtwice/queue/paces.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "cmd/ringtwice/output.h"
#include "hints/shared.h"
#include "hints/usage.h"
#include "mail/address.h"

/* Returns the time, on the clock that the usage goes by. */
static int64_t load(const struct queue_view *view, const char *name, struct usage *usage)
{
    int64_t now_ms = clock_now_ms();

    usage_load(usage, &view->hints, name, now_ms, now_ms);
    if (!view->runner_is_up)
        usage->waiting = 0;
    return now_ms;
}

/* For the `candidate`, or for any mail if that is NULL. */
static void add_if_in_force(const struct queue_view *view, const char *name,
                            const struct candidate *candidate, struct strings *names)
{
    struct usage usage;

    load(view, name, &usage);
    if ((usage.rate > 0 || usage_limits(view->retry.config, name)) &&
        (!candidate || usage_covers(&usage, candidate->sender, candidate->address)))
        strings_add(names, name);
    usage_free(&usage);
}

static int by_name(const void *left, const void *right)
{
    return strcmp(*(char *const *)left, *(char *const *)right);
}

static struct strings sorted_once(struct strings names)
{
    struct strings unique = {0};

    if (names.count > 0)
        qsort(names.items, names.count, sizeof *names.items, by_name);
    for (size_t i = 0; i < names.count; i++)
        if (i == 0 || !text_equal(names.items[i], names.items[i - 1]))
            strings_add(&unique, names.items[i]);
    strings_free(&names);
    return unique;
}

struct strings paces_list(const struct queue_view *view)
{
    const struct config *config = view->retry.config;
    struct strings names = {0};

    for (size_t i = 0; i < config->pace.count; i++)
        strings_add(&names, config->pace.items[i].name);
    table_each (entry, &view->hints.table)
        if (text_after(entry->key, USAGE_PREFIX))
            add_if_in_force(view, text_after(entry->key, USAGE_PREFIX), NULL, &names);
    return sorted_once(names);
}

/* `host` is NULL if none is known. */
static void add_for_host(const struct queue_view *view, const struct candidate *candidate,
                         const struct host *host, struct strings *names)
{
    const struct config *config = view->retry.config;
    struct strings set =
        config_paces(config, address_domain(candidate->address), candidate->nexthop,
                     host ? host->name : candidate->nexthop->host);
    struct buffer key = {0};

    for (size_t i = 0; i < set.count; i++)
        strings_add(names, set.items[i]);
    strings_free(&set);
    if (host && candidate->nexthop->protocol == PROTOCOL_SMTP) {
        decision_hint_key(config, candidate, HINT_HOST, host, &key);
        add_if_in_force(view, text_after(key.data, "host:"), candidate, names);
    }
    buffer_free(&key);
}

struct strings paces_of_recipient(const struct queue_view *view, const struct candidate *candidate)
{
    struct strings names = {0};

    if (!candidate->hosts || candidate->hosts->count == 0)
        add_for_host(view, candidate, NULL, &names);
    for (size_t i = 0; candidate->hosts && i < candidate->hosts->count; i++)
        add_for_host(view, candidate, &candidate->hosts->items[i], &names);
    return sorted_once(names);
}

bool paces_have_line(const struct queue_view *view, const struct candidate *candidate)
{
    struct strings names = paces_of_recipient(view, candidate);
    bool has_line = false;

    for (size_t i = 0; i < names.count; i++) {
        struct usage usage;

        load(view, names.items[i], &usage);
        has_line |= usage.waiting > 0;
        usage_free(&usage);
    }
    strings_free(&names);
    return has_line;
}

static void add_limit(struct buffer *out, const char *name, uint32_t limit)
{
    if (limit)
        buffer_format(out, " %s=%" PRIu32, name, limit);
}

static bool lacks_connections(const struct queue_view *view, const char *name)
{
    char *key = mem_format(SHARED_CONNECTIONS_PREFIX "%s", name);
    time_t until = hints_find_time(&view->hints, key, view->retry.now);

    free(key);
    return view->retry.config->shared_hints.name && until > view->retry.now;
}

void paces_describe(const struct queue_view *view, const char *name, struct buffer *out)
{
    const struct pace_limits *limits = usage_limits(view->retry.config, name);
    struct usage usage;
    int64_t now_ms = load(view, name, &usage);

    buffer_format(out, "%s:", name);
    for (enum pace_unit unit = 0; limits && unit < PACE_UNITS; unit++)
        if (limits->per[unit])
            buffer_format(out, " %" PRIu32 "/%s (%" PRIu64 " used)", limits->per[unit],
                          config_pace_units[unit], meter_total(&usage.meters[unit], now_ms));
    if (limits) {
        add_limit(out, "connections", limits->connections);
        add_limit(out, "messages", limits->messages);
        add_limit(out, "recipients", limits->recipients);
    } else {
        buffer_format(out, " %.1f/s, as it asked us to slow down %s ago", usage.rate,
                      output_span((now_ms - usage.slowed_ms) / 1000).text);
    }
    if (view->retry.config->shared_hints.name && usage.shared_ms[0] > now_ms)
        buffer_add_text(out, "; the fleet has used it up");
    if (lacks_connections(view, name))
        buffer_add_text(out, "; it waits for connections that other servers hold");
    if (usage.waiting > 0)
        buffer_format(out, "; %" PRIu64 " recipient%s waiting", usage.waiting,
                      output_plural(usage.waiting));
    usage_free(&usage);
}

enum series {
    SERIES_LIMIT,
    SERIES_USED,
    SERIES_WAITING,
    SERIES_RATE,
    SERIES_COUNT,
};

static const struct {
    const char *name;
    const char *help;
} series_names[SERIES_COUNT] = {
    {"ringtwice_pace_limit_messages", "Messages that a pace allows in a period."},
    {"ringtwice_pace_used_messages", "Messages sent under a pace in the last such period."},
    {"ringtwice_pace_waiting_recipients", "Recipients who wait for a pace."},
    {"ringtwice_pace_slowed_messages_per_second", "The rate for a host that has asked for less."},
};

static void print_samples(const struct queue_view *view, enum series series, const char *name)
{
    const struct pace_limits *limits = usage_limits(view->retry.config, name);
    struct buffer start = {0};
    struct usage usage;
    int64_t now_ms = load(view, name, &usage);

    buffer_format(&start, "%s{pace=\"", series_names[series].name);
    for (const char *at = name; *at; at++)
        buffer_format(&start, "%s%c", *at == '"' || *at == '\\' ? "\\" : "", *at);
    if (series == SERIES_WAITING)
        output_line("%s\"} %" PRIu64, start.data, usage.waiting);
    if (series == SERIES_RATE && !limits)
        output_line("%s\"} %.3f", start.data, usage.rate);
    for (enum pace_unit unit = 0; series <= SERIES_USED && limits && unit < PACE_UNITS; unit++)
        if (limits->per[unit])
            output_line("%s\",per=\"%s\"} %" PRIu64, start.data, config_pace_units[unit],
                        series == SERIES_LIMIT ? limits->per[unit]
                                               : meter_total(&usage.meters[unit], now_ms));
    usage_free(&usage);
    buffer_free(&start);
}

void paces_print_metrics(const struct queue_view *view)
{
    struct strings names = paces_list(view);

    for (enum series series = 0; series < SERIES_COUNT && names.count > 0; series++) {
        output_line("# HELP %s %s", series_names[series].name, series_names[series].help);
        output_line("# TYPE %s gauge", series_names[series].name);
        for (size_t i = 0; i < names.count; i++)
            print_samples(view, series, names.items[i]);
    }
    strings_free(&names);
}

#include "hints/usage.h"

#include <stdlib.h>
#include <string.h>

#include "base/checksum.h"

enum {
    RATE_SCALE = 1000000,
    RESERVE_SHARE = 10, /* a backlog leaves this part of an hour's or a day's messages */
};

bool usage_is_of_host(const char *name)
{
    return text_after(name, "smtp:") != NULL;
}

const struct pace_limits *usage_limits(const struct config *config, const char *name)
{
    const struct pace_setting *setting = usage_is_of_host(name) ? NULL : config_pace(config, name);

    return setting ? &setting->limits : NULL;
}

static void encode_refused(const struct refused *refused, struct buffer *out)
{
    wire_add_number(out, refused->count);
    for (size_t i = 0; i < refused->count && i < REFUSED_MAX; i++)
        wire_add_number(out, refused->checksums[i]);
}

static void decode_refused(struct refused *refused, struct wire *in)
{
    refused->count = (uint32_t)wire_number(in, REFUSED_MAX + 1);
    for (size_t i = 0; i < refused->count && i < REFUSED_MAX; i++)
        refused->checksums[i] = (uint32_t)wire_number(in, UINT32_MAX);
}

void usage_load(struct usage *usage, const struct hints *hints, const char *name, int64_t wall_ms,
                int64_t now_ms)
{
    char *key = mem_format(USAGE_PREFIX "%s", name);
    const struct hint *hint = hints_find(hints, key, wall_ms / 1000);
    struct wire in = hint ? wire_over(hint->note.data, hint->note.length) : wire_over("", 0);
    /* If the clock has been set back since, no time has passed that we can be sure of. */
    int64_t written_ms = now_ms - time_max(0, wall_ms - (int64_t)wire_number(&in, INT64_MAX / 4));

    *usage = (struct usage){.waiting = wire_number(&in, UINT64_MAX)};
    usage->rate = (double)wire_number(&in, UINT64_MAX) / RATE_SCALE;
    usage->slowed_ms = written_ms - (int64_t)wire_number(&in, INT64_MAX / 4);
    if (now_ms - usage->slowed_ms >= USAGE_SLOWED_MILLISECONDS)
        usage->rate = 0;
    for (enum pace_unit unit = 0; unit < PACE_UNITS; unit++) {
        usage->meters[unit].period_ms = config_pace_period(unit) * 1000;
        meter_decode(&usage->meters[unit], written_ms, &in);
    }
    decode_refused(&usage->senders, &in);
    decode_refused(&usage->recipients, &in);
    for (size_t i = 0; i < COUNT_OF(usage->shared_ms); i++)
        usage->shared_ms[i] = written_ms + (int64_t)wire_number(&in, INT64_MAX / 4);
    free(key);
}

static uint32_t reserve_of(const struct pace_limits *limits, enum pace_unit unit)
{
    return unit >= PER_HOUR ? limits->per[unit] / RESERVE_SHARE : 0;
}

uint32_t usage_need_max(const struct pace_limits *limits)
{
    return (uint32_t)time_max(reserve_of(limits, PER_HOUR), reserve_of(limits, PER_DAY)) + 1;
}

/* To leave more free takes longer, but is allowed sooner. The search finds where the two meet. */
static int64_t limit_wait(const struct meter *meter, uint32_t limit, uint32_t reserve,
                          uint32_t need, int64_t now_ms)
{
    if (reserve == 0)
        return meter_wait(meter, limit, now_ms);
    uint32_t low = 0;
    uint32_t high = need > reserve ? reserve : need - 1;
    int64_t wait = meter_wait(meter, limit - high, now_ms);
    int64_t reopens = meter_wait(meter, limit - reserve, now_ms);

    while (wait > 0 && low + 1 < high) {
        uint32_t left_free = low + (high - low) / 2;
        int64_t has_room = meter_wait(meter, limit - left_free, now_ms);
        int64_t is_allowed = reopens - left_free * meter->period_ms / reserve;

        wait = time_min(wait, time_max(has_room, is_allowed));
        *(has_room < is_allowed ? &low : &high) = left_free;
    }
    return wait;
}

int64_t usage_wait(const struct usage *usage, const struct pace_limits *limits, uint32_t need,
                   int64_t now_ms)
{
    int64_t wait = 0;

    for (enum pace_unit unit = 0; unit < PACE_UNITS; unit++)
        if (limits->per[unit] > 0)
            wait = time_max(wait, limit_wait(&usage->meters[unit], limits->per[unit],
                                             reserve_of(limits, unit), need, now_ms));
    return wait;
}

static bool is_among(const struct refused *refused, const char *address)
{
    uint32_t checksum = (uint32_t)checksum_of(address, strlen(address), 0);
    bool found = refused->count > REFUSED_MAX;

    for (size_t i = 0; !found && i < refused->count; i++)
        found = refused->checksums[i] == checksum;
    return found;
}

static void add_refused(struct refused *refused, const char *address)
{
    if (address && is_among(refused, address))
        return;
    if (address && refused->count < REFUSED_MAX)
        refused->checksums[refused->count++] = (uint32_t)checksum_of(address, strlen(address), 0);
    else
        refused->count = REFUSED_MAX + 1;
}

bool usage_covers(const struct usage *usage, const char *sender, const char *recipient)
{
    return is_among(&usage->senders, sender) && is_among(&usage->recipients, recipient);
}

void usage_cover(struct usage *usage, const char *sender, const char *recipient)
{
    add_refused(&usage->senders, sender);
    add_refused(&usage->recipients, recipient);
}

bool usage_matters(const struct usage *usage, int64_t now_ms)
{
    for (enum pace_unit unit = 0; unit < PACE_UNITS; unit++)
        if (meter_total(&usage->meters[unit], now_ms) > 0)
            return true;
    return usage->waiting > 0 || usage->rate > 0 ||
           time_max(usage->shared_ms[0], usage->shared_ms[1]) > now_ms;
}

void usage_store(const struct usage *usage, struct hints *hints, const char *name, int64_t wall_ms,
                 int64_t now_ms)
{
    char *key = mem_format(USAGE_PREFIX "%s", name);
    struct buffer note = {0};

    wire_add_number(&note, (uint64_t)wall_ms);
    wire_add_number(&note, usage->waiting);
    wire_add_number(&note, (uint64_t)(usage->rate * RATE_SCALE));
    wire_add_number(&note, usage->rate > 0 ? (uint64_t)(now_ms - usage->slowed_ms) : 0);
    for (enum pace_unit unit = 0; unit < PACE_UNITS; unit++)
        meter_encode(&usage->meters[unit], now_ms, &note);
    encode_refused(&usage->senders, &note);
    encode_refused(&usage->recipients, &note);
    for (size_t i = 0; i < COUNT_OF(usage->shared_ms); i++)
        wire_add_number(&note, (uint64_t)time_max(0, usage->shared_ms[i] - now_ms));
    /* Dated a day ahead, so that a short retry_data_expire cannot lift a daily limit. */
    if (usage_matters(usage, now_ms))
        hints_set_note(hints, key, &note, wall_ms / 1000 + DAY);
    else
        hints_forget(hints, key);
    buffer_free(&note);
    free(key);
}

void usage_free(struct usage *usage)
{
    for (enum pace_unit unit = 0; unit < PACE_UNITS; unit++)
        meter_free(&usage->meters[unit]);
}

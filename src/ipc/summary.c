#include "ipc/summary.h"

#include <stdlib.h>

#include "hints/shared.h"
#include "hints/usage.h"

void summary_ask(const struct summary *summary, struct strings *words)
{
    strings_adopt(words, mem_format("%lld", (long long)summary->totals.now));
    strings_adopt(words, mem_format("%zu", summary->hosts_wanted));
    if (summary->totals.hostname)
        strings_add(words, summary->totals.hostname);
}

bool summary_start(struct summary *summary, const struct strings *words)
{
    uint64_t now;
    uint64_t hosts;

    if (words->count < 2 || words->count > 3 || !text_number(words->items[0], TIME_NEVER, &now) ||
        !text_number(words->items[1], SIZE_MAX, &hosts))
        return false;
    *summary = (struct summary){hosts, {(time_t)now, words->count > 2 ? words->items[2] : NULL}};
    return true;
}

void summary_add_hints(struct summary *summary, const struct hints *hints)
{
    summary->hints = hints;
    summary->counters = counters_load(hints, summary->totals.now);
    summary->dead = hints_list_failures(hints, "host:", summary->totals.now);
    summary->dead_count = summary->dead.count;
    if (summary->hosts_wanted > 0)
        hints_sort_failures(&summary->dead);
    if (summary->dead.count > summary->hosts_wanted)
        summary->dead.count = summary->hosts_wanted;
}

static void encode_hint(const struct hint *hint, struct buffer *out)
{
    struct buffer record = {0};

    hint_encode(hint, &record);
    wire_add_text(out, hint->key);
    wire_add_number(out, record.length);
    buffer_add(out, record.data, record.length);
    buffer_free(&record);
}

static bool decode_hint(struct hints *hints, struct wire *in)
{
    const char *key = wire_text(in);
    size_t length = wire_number(in, SIZE_MAX);

    if (in->broken || length > in->left || !hints_add_record(hints, key, in->at, length))
        return false;
    *in = wire_over(in->at + length, in->left - length);
    return true;
}

void summary_encode(const struct summary *summary, struct buffer *out)
{
    totals_encode(&summary->totals, out);
    wire_add_number(out, summary->uncounted.count);
    for (size_t i = 0; i < summary->uncounted.count; i++)
        wire_add_text(out, summary->uncounted.items[i]);
    wire_add_number(out, COUNTER_COUNT);
    for (size_t i = 0; i < COUNTER_COUNT; i++)
        wire_add_number(out, summary->counters.values[i]);
    wire_add_number(out, summary->dead_count);
    for (size_t i = 0; i < summary->dead.count; i++)
        encode_hint(summary->dead.items[i], out);
    if (summary->hints)
        table_each (entry, &summary->hints->table)
            if (text_after(entry->key, USAGE_PREFIX) ||
                text_after(entry->key, SHARED_CONNECTIONS_PREFIX))
                encode_hint(CONTAINER_OF(entry, struct hint, entry), out);
}

bool summary_decode(struct summary *summary, struct hints *hints, struct wire *in)
{
    totals_decode(&summary->totals, in);
    for (size_t count = wire_number(in, in->left); count > 0 && !in->broken; count--)
        strings_add(&summary->uncounted, wire_text(in));
    /* A daemon of another version may keep other counters. */
    if (wire_number(in, SIZE_MAX) != COUNTER_COUNT)
        return false;
    for (size_t i = 0; i < COUNTER_COUNT; i++)
        summary->counters.values[i] = wire_number(in, UINT64_MAX);
    summary->dead_count = wire_number(in, SIZE_MAX);
    while (in->left > 0)
        if (!decode_hint(hints, in))
            return false;
    summary->dead = hints_list_failures(hints, "host:", summary->totals.now);
    hints_sort_failures(&summary->dead);
    return wire_finished(in);
}

void summary_free(struct summary *summary)
{
    totals_free(&summary->totals);
    strings_free(&summary->uncounted);
    free(summary->dead.items);
}

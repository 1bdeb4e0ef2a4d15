#include "hints/counters.h"

#include <string.h>

static const char key[] = "counters";

struct counters counters_load(const struct hints *hints, time_t now)
{
    const struct hint *hint = hints_find(hints, key, now);
    struct wire in = hint ? wire_over(hint->note.data, hint->note.length) : wire_over("", 0);
    struct counters counters;

    for (size_t i = 0; i < COUNTER_COUNT; i++)
        counters.values[i] = wire_number(&in, UINT64_MAX);
    return counters;
}

void counters_store(const struct counters *counters, struct hints *hints, time_t now)
{
    struct counters stored = counters_load(hints, now);
    struct buffer note = {0};

    if (memcmp(stored.values, counters->values, sizeof stored.values) == 0)
        return;
    for (size_t i = 0; i < COUNTER_COUNT; i++)
        wire_add_number(&note, counters->values[i]);
    hints_set_note(hints, key, &note, now);
    buffer_free(&note);
}

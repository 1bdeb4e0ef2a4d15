/* How often each thing has happened. They are kept with the hints, and are as disposable. */
#pragma once

#include "hints/hints.h"

/* The hints hold them in this order: add at the end. */
enum counter {
    COUNT_DELIVERED, /* these three count recipients */
    COUNT_DEFERRED,
    COUNT_FAILED,
    COUNT_BOUNCES, /* these count messages */
    COUNT_WARNINGS,
    COUNT_RECEIPTS,
    COUNT_DAMAGED,
    COUNTER_COUNT,
};

struct counters {
    uint64_t values[COUNTER_COUNT];
};

struct counters counters_load(const struct hints *hints, time_t now);
/* Changes the hints only if a count differs. */
void counters_store(const struct counters *counters, struct hints *hints, time_t now);

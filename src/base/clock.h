/* The time of day, and durations as people write them. */
#pragma once

#include <stdint.h>
#include <time.h>

#include "base/problem.h"

enum {
    MINUTE = 60,
    HOUR = 60 * MINUTE,
    DAY = 24 * HOUR,
    WEEK = 7 * DAY,
    YEAR = 365 * DAY,
    DURATION_MAX = INT32_MAX,
};

/* Later than any real time, with room left to add a duration. */
#define TIME_NEVER ((time_t)1 << 60)

/* Returned by value, so that a call can be an argument of printf: duration_text(90).text. */
struct time_text {
    char text[48];
};

static inline time_t time_min(time_t left, time_t right)
{
    return left < right ? left : right;
}

static inline time_t time_max(time_t left, time_t right)
{
    return left > right ? left : right;
}

time_t clock_now(void);
/* Milliseconds since the epoch. */
int64_t clock_now_ms(void);
/* Milliseconds on a clock that nobody sets, for time limits. */
int64_t clock_steady_ms(void);
/* "Sun, 20 Dec 2026 06:00:14 +0000" (RFC 5322 section 3.3), in local time. */
struct time_text clock_mail_date(time_t when);
/* Local time in a strftime() format. */
__attribute__((format(strftime, 1, 0))) struct time_text clock_text(const char *format,
                                                                    time_t when);

/*
 * Parses "1h10m30s", with the units s m h d w y in either case. A bare number counts in
 * `bare_unit` seconds; if that is 0, every bare number but 0 is an error that suggests a unit.
 */
bool duration_parse(const char *text, time_t bare_unit, time_t *seconds, struct problem *problem);
/* The normal form, with weeks as the largest unit: "1w3d12h", "0s". */
struct time_text duration_text(time_t seconds);

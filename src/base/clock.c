#include "base/clock.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>
#include <sysexits.h>

#include "base/log.h"

_Static_assert(sizeof(time_t) == 8, "time_t must have 64 bits");

static const struct unit {
    char letter;
    time_t seconds;
} units[] = {{'y', YEAR}, {'w', WEEK}, {'d', DAY}, {'h', HOUR}, {'m', MINUTE}, {'s', 1}};

static int64_t read_clock(clockid_t clock)
{
    struct timespec now;

    if (clock_gettime(clock, &now) < 0)
        log_fatal(EX_OSERR, "cannot read the clock: %m");
    return (int64_t)now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

int64_t clock_now_ms(void)
{
    return read_clock(CLOCK_REALTIME);
}

int64_t clock_steady_ms(void)
{
    return read_clock(CLOCK_MONOTONIC);
}

time_t clock_now(void)
{
    return clock_now_ms() / 1000;
}

struct time_text clock_text(const char *format, time_t when)
{
    struct time_text result;
    struct tm local;

    if (!localtime_r(&when, &local) || !strftime(result.text, sizeof result.text, format, &local))
        return (struct time_text){"?"};
    return result;
}

struct time_text clock_mail_date(time_t when)
{
    return clock_text("%a, %d %b %Y %H:%M:%S %z", when);
}

static time_t unit_seconds(char letter)
{
    for (size_t i = 0; i < COUNT_OF(units); i++)
        if (units[i].letter == tolower((unsigned char)letter))
            return units[i].seconds;
    return 0;
}

bool duration_parse(const char *text, time_t bare_unit, time_t *seconds, struct problem *problem)
{
    const char *at = text;
    time_t total = 0;

    if (*at == '-')
        return problem_set(problem, "the time \"%s\" is negative", text);
    do {
        bool first = at == text;
        time_t number = 0;

        if (!isdigit((unsigned char)*at))
            return problem_set(problem, "\"%s\" is not a time such as 90s or 1h30m", text);
        for (; isdigit((unsigned char)*at) && number <= DURATION_MAX; at++)
            number = number * 10 + (*at - '0');
        if (number > DURATION_MAX)
            return problem_set(problem, "the time \"%s\" is too large", text);
        if (*at == '\0' && (!first || (bare_unit == 0 && number > 0)))
            return problem_set(problem, "the time \"%s\" needs a unit, as in %ss or %sm", text,
                               text, text);
        if (*at != '\0' && unit_seconds(*at) == 0)
            return problem_set(problem, "unknown unit in the time \"%s\": use s, m, h, d, w or y",
                               text);
        total += number * (*at ? unit_seconds(*at++) : bare_unit);
        if (total > DURATION_MAX)
            return problem_set(problem, "the time \"%s\" is too large", text);
    } while (*at);
    *seconds = total;
    return true;
}

struct time_text duration_text(time_t seconds)
{
    struct time_text result = {"0s"};
    size_t length = 0;

    for (size_t i = 1; i < COUNT_OF(units); i++) {
        if (seconds < units[i].seconds)
            continue;
        length += (size_t)snprintf(result.text + length, sizeof result.text - length, "%lld%c",
                                   (long long)(seconds / units[i].seconds), units[i].letter);
        seconds %= units[i].seconds;
    }
    return result;
}

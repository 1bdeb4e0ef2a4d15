/* Which replies ask us to slow down, how a meter counts, and the rate found for kinds of host. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "retry/slow_down.h"
#include "scheduler/slowdown.h"

static void test_replies(void **state)
{
    static const struct {
        const char *reply;
        enum slow_down meaning;
    } cases[] = {
        {"421-4.7.28 An unusual amount\n421 4.7.28 of mail", SLOW_DOWN_YES},
        {"451 4.7.500 Server busy", SLOW_DOWN_YES},
        {"451 4.7.550 Access denied, please try again later", SLOW_DOWN_YES},
        {"451 4.7.899 Access denied, please try again later", SLOW_DOWN_YES},
        {"451 4.7.700 Access denied", SLOW_DOWN_NO},
        {"432 4.3.2 Concurrent connections limit exceeded", SLOW_DOWN_YES},
        {"450 4.2.1 Peak SMTP relay limit exceeded for customer", SLOW_DOWN_YES},
        {"451 4.7.650 The server has been rate limited", SLOW_DOWN_YES},
        {"421 4.7.0 [TSS04] deferred", SLOW_DOWN_YES},
        {"454 Throttling failure", SLOW_DOWN_YES},
        {"450 Slow down", SLOW_DOWN_YES},
        {"450 4.7.1 Error: too much mail from 192.0.2.1", SLOW_DOWN_PERHAPS},
        {"550 5.7.28 rate limited", SLOW_DOWN_NO},
        {"450 4.2.1 This user is rate limited", SLOW_DOWN_NO},
        {"452 Too many messages in this mailbox", SLOW_DOWN_NO},
        {"451 4.7.1 Greylisted, slow down", SLOW_DOWN_NO},
        {"450 <throttle@a.test> throttle@a.test: later", SLOW_DOWN_NO},
        {"451 4.7.281 later", SLOW_DOWN_NO},
        {"421 4.7.0 go away", SLOW_DOWN_NO},
        {"421", SLOW_DOWN_NO},
        {NULL, SLOW_DOWN_NO},
    };

    for (size_t i = 0; i < COUNT_OF(cases); i++)
        if (slow_down_in(cases[i].reply) != cases[i].meaning)
            fail_msg("%s", cases[i].reply);
}

static void test_a_count_survives_the_clock_being_set_back(void **state)
{
    const struct pace_limits limits = {.per[PER_DAY] = 10};
    const int64_t day = (int64_t)DAY * 1000;
    struct hints hints = {.expire = MINUTE};
    struct usage usage;

    usage_load(&usage, &hints, "a.test", 100 * day, 5);
    for (int i = 0; i < 9; i++)
        meter_add(&usage.meters[PER_DAY], 5);
    assert_int_equal(usage_wait(&usage, &limits, 1, 5), 0);
    usage_store(&usage, &hints, "a.test", 100 * day, 5);
    usage_free(&usage);
    usage_load(&usage, &hints, "a.test", 100 * day + day / 4, 7);
    assert_int_equal(usage_wait(&usage, &limits, 2, 7), day * 3 / 4);
    usage_free(&usage);
    usage_load(&usage, &hints, "a.test", 50 * day, 7);
    assert_int_equal(usage_wait(&usage, &limits, 2, 7), day);
    usage_free(&usage);
    hints_free(&hints);
}

static void test_the_last_tenth(void **state)
{
    static const struct {
        uint32_t limit;
        uint32_t old; /* sent 23 hours ago */
        uint32_t new; /* sent just now */
        uint32_t need;
        int64_t minutes;
    } cases[] = {
        {5, 0, 4, 100, 0},         {5, 0, 5, 1, 24 * 60},   {10, 0, 9, 1, 0},
        {10, 0, 9, 2, 24 * 60},    {20, 0, 18, 2, 0},       {20, 0, 18, 3, 12 * 60},
        {20, 0, 19, 3, 24 * 60},   {480, 0, 431, 9999, 0},  {480, 0, 432, 48, 0},
        {480, 0, 432, 49, 30},     {480, 0, 442, 49, 330},  {480, 477, 0, 9999, 0},
        {480, 478, 0, 9999, 30},   {480, 479, 0, 9999, 60}, {480, 1, 442, 9999, 330},
        {480, 40, 440, 9999, 270}, {480, 40, 440, 40, 60},
    };
    const int64_t now = (int64_t)23 * HOUR * 1000;

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        const struct pace_limits limits = {.per[PER_DAY] = cases[i].limit};
        struct usage usage = {.meters[PER_DAY].period_ms = (int64_t)DAY * 1000};

        for (uint32_t sent = 0; sent < cases[i].old + cases[i].new; sent++)
            meter_add(&usage.meters[PER_DAY], sent < cases[i].old ? 0 : now);
        if (usage_wait(&usage, &limits, cases[i].need, now) != cases[i].minutes * MINUTE * 1000)
            fail_msg("case %zu", i);
        usage_free(&usage);
    }
}

static void test_a_backlog_gets_nearly_the_whole_limit_but_never_all(void **state)
{
    const int64_t day = (int64_t)DAY * 1000;

    for (uint32_t limit = 20; limit <= 12500; limit *= 5) {
        const struct pace_limits limits = {.per[PER_DAY] = limit};
        struct usage usage = {.meters[PER_DAY].period_ms = day};
        uint32_t sent = 0;

        for (int64_t now = 0;
             (now += usage_wait(&usage, &limits, usage_need_max(&limits), now)) < 10 * day;
             sent++) {
            meter_add(&usage.meters[PER_DAY], now);
            assert_int_equal(usage_wait(&usage, &limits, 1, now), 0);
        }
        assert_in_range(sent, limit * 10 * 95 / 100, limit * 10);
        usage_free(&usage);
    }
}

enum counting {
    SLIDING,
    FIXED,
    BUCKET,
};

/* A host takes `rate` a second, and is offered at most one message a millisecond. */
static void send_to(enum counting counting, uint32_t rate)
{
    struct meter window = {1000};
    struct slowdown slowdown = {0};
    struct accepted accepted = {0};
    struct usage usage = {.waiting = 1};
    const int64_t start = 5300;
    int64_t now = start;
    double tokens = 0;
    double next = 0;
    uint64_t offers = 0;

    for (uint32_t taken = 0; taken < 60 * rate; now++) {
        tokens += counting == BUCKET ? rate / 1000.0 : 0;
        if (now == start || tokens > rate || (counting == FIXED && now % 1000 == 0))
            tokens = rate;
        if ((double)now < next || now < slowdown.paused_ms + slowdown.pause_ms)
            continue;
        next = next > (double)(now - 1) ? next : (double)now;
        next += usage.rate > 0 ? 1000 / usage.rate : 0;
        offers++;
        if (counting == SLIDING ? meter_wait(&window, rate, now) > 0 : tokens < 1) {
            slowdown_refused(&slowdown, &usage, &accepted,
                             (struct refusal_event){{offers}, false, now, now});
            continue;
        }
        taken++;
        tokens--;
        meter_add(&window, now);
        accepted_add(&accepted, now);
        slowdown_taken(&slowdown, &usage, now, now);
    }
    meter_free(&window);
    assert_in_range(now - start, 58000, 60000 / 0.8);
    assert_in_range(offers, 60 * rate + 1, 60 * rate * 1.1);
}

static void test_the_rate_comes_close_to_that_of_the_host(void **state)
{
    for (enum counting counting = SLIDING; counting <= BUCKET; counting++)
        for (uint32_t rate = 10; rate <= 250; rate *= 5)
            send_to(counting, rate);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_replies),
        cmocka_unit_test(test_the_last_tenth),
        cmocka_unit_test(test_a_backlog_gets_nearly_the_whole_limit_but_never_all),
        cmocka_unit_test(test_a_count_survives_the_clock_being_set_back),
        cmocka_unit_test(test_the_rate_comes_close_to_that_of_the_host),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Which of the hints decides for a recipient. */
#include "retry_fixture.h"
#include "scheduler/decision.h"
#include "scheduler/hold.h"

enum {
    START = 1700000000
};

static struct config *config;
static struct retry_rules *rules;
static struct hints hints;
static struct host host = {(char[]){"mx.far.test"}, .port = 25};
static const struct candidate local = {.arrived = START, .sender = "ann@a.test", .address = "bob"};
static const struct candidate remote = {
    .arrived = START,
    .sender = "ann@a.test",
    .address = "bob@far.test",
    .nexthop = &(struct nexthop){(char[]){"far.test"}, 25, PROTOCOL_SMTP},
    .hosts = &(struct hosts){&host, 1},
};

static void configure(const char *settings, time_t now)
{
    struct problem problem;

    config_free(config);
    config = config_parse(settings, "ringtwice.conf", &problem);
    assert_non_null(config);
    hold_follow_settings(&hints, config, now);
}

static int set_up(void **state)
{
    hints = (struct hints){.expire = YEAR};
    rules = make_rules("", "* * F,2h,20m");
    configure("", START);
    return ip_parse("192.0.2.1", &host.ip) ? 0 : -1;
}

static int tear_down(void **state)
{
    hints_free(&hints);
    retry_rules_free(rules);
    return 0;
}

static struct hint *add_failure(const struct candidate *candidate, enum hint_kind kind, time_t now)
{
    struct buffer key = {0};

    decision_hint_key(config, candidate, kind, &host, &key);
    struct hint *hint = hints_change(&hints, key.data, now);

    retry_record_failure(retry_rules_at(rules, 0), &hint->history, now, 0);
    buffer_free(&key);
    return hint;
}

static struct retry_verdict judge(const struct candidate *candidate, time_t now)
{
    struct decision decision;

    decision_make(&(struct retry_context){config, rules, &hints, .now = now}, candidate, &decision);
    return decision.verdict;
}

static void an_earlier_refusal_of_our_address_does_not_hide_a_dead_host(void **state)
{
    add_failure(&remote, HINT_MESSAGE, START + 600)->error.traits = ERROR_TURNED_AWAY;
    assert_int_equal(judge(&remote, START + 700).action, RETRY_TRY);
    add_failure(&remote, HINT_HOST, START); /* the clock has been set back */
    assert_int_equal(judge(&remote, START + 700).until, START + 20 * MINUTE);
}

static void local_mail_keeps_its_interval_during_a_hold_and_its_retries_after_it(void **state)
{
    struct candidate failed = local;

    failed.failed = HINT_LOCAL;
    configure("hold_remote_mail = moving", START);
    add_failure(&local, HINT_LOCAL, START);
    add_failure(&local, HINT_LOCAL, START + DAY);
    assert_int_equal(judge(&failed, START + DAY).until, START + DAY + 20 * MINUTE);
    configure("", START + DAY);
    add_failure(&local, HINT_LOCAL, START + DAY + HOUR);
    assert_int_equal(judge(&failed, START + DAY + HOUR).action, RETRY_WAIT);
    add_failure(&local, HINT_LOCAL, START + DAY + 2 * HOUR);
    assert_int_equal(judge(&failed, START + DAY + 2 * HOUR).action, RETRY_TOO_OLD);
}

static void a_released_retry_time_holds_only_the_mail_that_was_waiting(void **state)
{
    struct candidate newer = remote;

    newer.arrived = START + 61;
    add_failure(&remote, HINT_HOST, START + 60)->released = true;
    assert_int_equal(judge(&remote, START + 90).until, START + 21 * MINUTE);
    assert_int_equal(judge(&newer, START + 90).action, RETRY_TRY);
}

static void a_restart_keeps_which_retry_times_are_released(void **state)
{
    struct candidate newer = remote;

    newer.arrived = START + 61;
    for (int released = 0; released <= 1; released++) {
        struct hint *hint = add_failure(&remote, HINT_HOST, START + 60);
        struct hints loaded = {.expire = YEAR};
        struct buffer record = {0};

        hint->released = released;
        hint_encode(hint, &record);
        assert_true(hints_add_record(&loaded, hint->key, record.data, record.length));
        buffer_free(&record);
        hints_free(&hints);
        hints = loaded;
        assert_int_equal(judge(&remote, START + 90).until, START + 21 * MINUTE);
        assert_int_equal(judge(&newer, START + 90).action, released ? RETRY_TRY : RETRY_WAIT);
    }
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(an_earlier_refusal_of_our_address_does_not_hide_a_dead_host),
        TEST(local_mail_keeps_its_interval_during_a_hold_and_its_retries_after_it),
        TEST(a_released_retry_time_holds_only_the_mail_that_was_waiting),
        TEST(a_restart_keeps_which_retry_times_are_released),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

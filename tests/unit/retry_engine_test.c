/* Schedules and verdicts over long histories, on a given clock. */
#include "retry/verdict.h"
#include "retry_fixture.h"

enum {
    START = 1700000000
};

/* The rule of a one-line file. It lasts until the next call. */
static const struct retry_rule *rule_of(const char *line)
{
    static struct retry_rules *rules;

    retry_rules_free(rules);
    rules = make_rules("", line);
    return retry_rules_at(rules, 0);
}

static time_t wait_after_failure(const struct retry_rule *rule, struct retry_history *history,
                                 time_t now)
{
    retry_record_failure(rule, history, now, 0);
    return history->next - now;
}

static struct retry_case one_host(const struct retry_rule *rule, time_t arrived)
{
    return (struct retry_case){
        arrived, TIME_NEVER, true, .path_count = 1, {{rule, .scope = SCOPE_HOST}}};
}

/* Expects the times of all tries, from START, and then "end@" and the time of the end. */
static void expect_life(struct retry_case situation, enum retry_action end, const char *expected)
{
    struct retry_forecast forecast = {situation, situation.arrived};
    struct buffer life = {0};
    enum retry_action action;

    while ((action = retry_forecast_next(&forecast)) == RETRY_TRY)
        buffer_format(&life, "%lld ", (long long)forecast.now - START);
    buffer_format(&life, "end@%lld", (long long)forecast.now - START);
    assert_string_equal(life.data, expected);
    assert_int_equal(action, end);
    buffer_free(&life);
}

/* A host that failed at START and, past its cutoff of 100s, at START + 120. It is due at 180. */
static struct retry_case past_cutoff(const char *line)
{
    struct retry_case situation = one_host(rule_of(line), START + 130);

    situation.paths[0].history = (struct retry_history){START, START + 120, START + 180, 3};
    return situation;
}

static void the_worked_example_waits_exactly_so(void **state)
{
    static const time_t waits[] = {900, 900,  900,  900,  900,   900,   900,  900,
                                   900, 3600, 5400, 8100, 12150, 18225, 27337};
    struct retry_case situation = one_host(rule_of("* * F,2h,15m; G,16h,1h,1.5; F,4d,6h"), START);
    struct buffer expected = {0};

    for (time_t at = 0, i = 0; at < 345600; at += i < (time_t)COUNT_OF(waits) ? waits[i++] : 21600)
        buffer_format(&expected, "%lld ", (long long)at);
    buffer_add_text(&expected, "345600 end@345600");
    expect_life(situation, RETRY_TOO_OLD, expected.data);
    buffer_free(&expected);
}

static void the_first_set_with_elapsed_up_to_its_cutoff_applies(void **state)
{
    expect_life(one_host(rule_of("* * F,20s,10s; F,100s,30s"), START), RETRY_TOO_OLD,
                "0 10 20 30 60 90 100 end@100");
}

static void g_takes_the_first_step_that_exceeds_the_previous_interval(void **state)
{
    expect_life(one_host(rule_of("* * F,1s,25s; G,200s,10s,1.5"), START), RETRY_TOO_OLD,
                "0 25 58 107 180 200 end@200");
}

static void a_factor_of_1_stays_at_the_start(void **state)
{
    expect_life(one_host(rule_of("* * G,40s,10s,1"), START), RETRY_TOO_OLD, "0 10 20 30 40 end@40");
}

static void h_starts_at_start_and_then_spreads_over_the_upper_half(void **state)
{
    const struct retry_rule *rule = rule_of("* * H,1d,100s,3");
    time_t least = TIME_NEVER;
    time_t most = 0;

    for (uint64_t chance = 0; chance < 1000; chance++) {
        struct retry_history history = {0};

        retry_record_failure(rule, &history, START, chance);
        assert_int_equal(history.next, START + 100);
        retry_record_failure(rule, &history, START + 100, chance);
        least = time_min(least, history.next - history.last);
        most = time_max(most, history.next - history.last);
    }
    assert_int_equal(least, 200);
    assert_int_equal(most, 300);
}

static void the_previous_interval_is_the_smaller_of_the_planned_and_the_real(void **state)
{
    const struct retry_rule *rule = rule_of("* * G,5d,100s,2");
    struct retry_history forced = {START, START, START + 400, 3};
    struct retry_history late = forced;

    assert_int_equal(wait_after_failure(rule, &forced, START + 150), 200);
    assert_int_equal(wait_after_failure(rule, &late, START + 9000), 800);
}

static void retry_interval_max_caps_every_wait(void **state)
{
    struct retry_history history = {0};

    assert_int_equal(wait_after_failure(rule_of("* * F,9d,3d"), &history, START), DAY);
    history.next = START + WEEK; /* planned under a higher cap */
    assert_int_equal(retry_next_try(rule_of("* 3d/9d"), &history, START), START + DAY);
}

static void a_clock_set_back_stalls_nothing(void **state)
{
    const struct retry_rule *rule = rule_of("* * F,1h,1m; F,5d,1h");
    struct retry_history history = {START, START + DAY, START + DAY + HOUR, 9};

    assert_int_equal(retry_next_try(rule, &history, START - YEAR), START - YEAR);
    assert_int_equal(wait_after_failure(rule, &history, START - YEAR), MINUTE);
}

static void a_failure_that_the_clock_has_gone_back_from_returns_no_mail(void **state)
{
    struct retry_case situation = one_host(rule_of("* * F,1h,1m"), START);

    situation.paths[0].history = (struct retry_history){START, START + DAY, START + DAY + 60, 2};
    situation.paths[0].tried = true;
    assert_int_equal(retry_judge(&situation, START + DAY).action, RETRY_GIVE_UP);
    assert_int_equal(retry_judge(&situation, START + MINUTE).action, RETRY_WAIT);
}

static void a_line_without_sets_or_no_line_bounces_at_once(void **state)
{
    expect_life(one_host(rule_of("* *"), START), RETRY_GIVE_UP, "0 end@0");
    expect_life(one_host(NULL, START), RETRY_GIVE_UP, "0 end@0");
}

static void the_cutoff_counts_from_the_first_failure_of_the_destination(void **state)
{
    struct retry_case situation = one_host(rule_of("* * F,100s,60s"), START + 70);

    situation.paths[0].history = (struct retry_history){START, START + 60, START + 120, 2};
    expect_life(situation, RETRY_GIVE_UP, "120 end@120");
}

static void an_address_times_out_only_when_all_its_hosts_have(void **state)
{
    struct retry_case situation = past_cutoff("* * F,100s,60s");

    situation.paths[situation.path_count++] = (struct retry_path){
        situation.paths[0].rule, {START + 90, START + 90, START + 150, 1}, .scope = SCOPE_HOST};
    expect_life(situation, RETRY_GIVE_UP, "150 180 210 end@210");
}

static void a_host_without_a_rule_does_not_hurry_the_others(void **state)
{
    struct retry_case situation = one_host(rule_of("* * F,100s,60s"), START);

    situation.paths[situation.path_count++] = (struct retry_path){.scope = SCOPE_HOST};
    expect_life(situation, RETRY_TOO_OLD, "0 60 100 end@100");
}

static void past_the_cutoff_next_tries_come_from_the_last_set(void **state)
{
    struct retry_history history = {START, START + DAY, START + DAY + 60, 9};

    assert_int_equal(wait_after_failure(rule_of("* * F,1m,1s; F,1h,7m"), &history, history.next),
                     420);
}

static void past_the_cutoff_remote_mail_bounces_untried_until_a_try_is_due(void **state)
{
    struct retry_case situation = past_cutoff("* * F,100s,60s");

    expect_life(situation, RETRY_GIVE_UP, "end@130");
    situation.arrived = START + 180;
    expect_life(situation, RETRY_GIVE_UP, "180 end@180");
}

static void without_delay_after_cutoff_a_host_is_tried_once_since_arrival(void **state)
{
    struct retry_case situation = past_cutoff("* * F,100s,60s");

    situation.delay_after_cutoff = false;
    expect_life(situation, RETRY_GIVE_UP, "130 end@130");
    situation.arrived = START + 119;
    assert_int_equal(retry_judge(&situation, START + 130).action, RETRY_GIVE_UP);
}

static void past_the_cutoff_a_local_address_is_always_tried_once(void **state)
{
    struct retry_case situation = past_cutoff("* * F,100s,60s");

    situation.paths[0].scope = SCOPE_RECIPIENT;
    expect_life(situation, RETRY_GIVE_UP, "130 end@130");
}

static void under_a_smail_line_every_message_gets_an_attempt(void **state)
{
    expect_life(past_cutoff("* 60/100"), RETRY_GIVE_UP, "130 end@130");
}

static void smail_duration_0_is_one_more_try(void **state)
{
    expect_life(one_host(rule_of("* 60/0"), START), RETRY_GIVE_UP, "0 60 end@60");
}

static void one_failed_connection_counts_for_all_that_were_owed_a_last_try(void **state)
{
    struct retry_case situation = one_host(rule_of("* * F,100s,1h"), START);

    retry_record_failure(situation.paths[0].rule, &situation.paths[0].history, START + 50, 0);
    assert_int_equal(retry_judge(&situation, START + 100).action, RETRY_TRY);
    retry_record_failure(situation.paths[0].rule, &situation.paths[0].history, START + 100, 0);
    assert_int_equal(retry_judge(&situation, START + 100).action, RETRY_TOO_OLD);
}

static void queue_return_ends_a_message_between_tries(void **state)
{
    struct retry_case situation = one_host(rule_of("* * F,5d,60s"), START);

    situation.returns_at = retry_return_time(&(struct ages){{150}, 1}, START);
    expect_life(situation, RETRY_RETURN, "0 60 120 end@150");
}

static void queue_return_outlasts_a_rule_but_not_a_line_without_sets(void **state)
{
    struct retry_case situation = one_host(rule_of("* * F,70s,60s"), START);

    situation.returns_at = START + 200;
    expect_life(situation, RETRY_RETURN, "0 60 120 180 end@200");
    situation.paths[0].rule = rule_of("* *");
    expect_life(situation, RETRY_GIVE_UP, "0 end@0");
}

static void one_late_warning_stands_for_all_that_were_missed(void **state)
{
    const struct ages ages = {{10, 20, 30}, 3};

    assert_int_equal(retry_next_warning(&ages, START, 0), START + 10);
    assert_int_equal(retry_warning_age(&ages, START, START + 9), 0);
    assert_int_equal(retry_warning_age(&ages, START, START + 25), 20);
    assert_int_equal(retry_next_warning(&ages, START, 20), START + 30);
    assert_int_equal(retry_next_warning(&ages, START, 30), TIME_NEVER);
}

/* A forced try has moved the host's next one from 120, where a warning promises the end, to 150. */
static void a_forecast_foresees_the_last_try_that_a_warning_moves(void **state)
{
    struct retry_case situation = one_host(rule_of("* * F,100s,60s"), START + 50);

    situation.paths[0].history = (struct retry_history){START, START + 90, START + 150, 3};
    struct retry_forecast unwarned = {situation, START + 95};
    struct retry_forecast warned = {situation, START + 95, .warns_at = START + 100};

    assert_int_equal(retry_forecast_next(&unwarned), RETRY_TRY);
    assert_int_equal(unwarned.now, START + 150);
    assert_int_equal(retry_forecast_next(&warned), RETRY_TRY);
    assert_int_equal(warned.now, START + 120);
    assert_int_not_equal(retry_forecast_next(&warned), RETRY_TRY);
    assert_int_equal(warned.now, START + 120);
    assert_int_equal(retry_last_try_at(&situation, situation.paths), START + 150);
    situation.warned = true;
    assert_int_equal(retry_last_try_at(&situation, situation.paths), START + 120);
}

static void after_a_hold_earlier_failures_count_toward_no_cutoff(void **state)
{
    struct retry_case situation = past_cutoff("* * F,100s,60s");

    situation.restarted = situation.arrived;
    expect_life(situation, RETRY_TOO_OLD, "180 230 end@230");
    situation.warned = true;
    expect_life(situation, RETRY_TOO_OLD, "180 230 end@230");
    situation.paths[0].rule = rule_of("* 60/0");
    expect_life(situation, RETRY_GIVE_UP, "180 end@180");
    situation.paths[0].rule = rule_of("* *");
    expect_life(situation, RETRY_GIVE_UP, "130 end@130");
}

static void a_release_restarts_only_a_cutoff_that_is_near(void **state)
{
    struct retry_case situation = one_host(rule_of("* * F,80s,60s"), START);

    situation.paths[0].history = (struct retry_history){START, START, START + 60, 1};
    situation.released = START + 70;
    assert_int_equal(retry_promise((struct retry_forecast){situation, START + 70}), START + 80);
    situation.released++;
    assert_int_equal(retry_promise((struct retry_forecast){situation, START + 71}), START + 151);
    situation.returns_at = START + 100;
    assert_int_equal(retry_promise((struct retry_forecast){situation, START + 71}), START + 100);
}

static void refusals_of_our_address_in_separate_last_tries_add_up(void **state)
{
    struct retry_case situation = one_host(rule_of("* * F,100s,60s"), START);

    situation.paths[0] = (struct retry_path){situation.paths[0].rule,
                                             {START, START + 99, START + 159, 2},
                                             ERROR_TURNED_AWAY,
                                             SCOPE_MESSAGE};
    situation.paths[situation.path_count++] = situation.paths[0];
    situation.paths[1].history.last = START + 100;
    assert_int_equal(retry_judge(&situation, START + 200).paths, 1);
    situation.paths[0].history.last = START + 200;
    assert_int_equal(retry_judge(&situation, START + 200).action, RETRY_TURNED_AWAY);
}

static void a_warning_does_not_count_on_our_own_outage_to_last(void **state)
{
    struct retry_forecast forecast = {one_host(rule_of("* * F,8h,3h"), START), START + HOUR};

    forecast.situation.paths[0].history = (struct retry_history){START, START, START + 3 * HOUR, 1};
    forecast.situation.paths[0].traits = ERROR_OURS;
    assert_int_equal(retry_promise(forecast), START + 8 * HOUR);
    while (retry_forecast_next(&forecast) == RETRY_TRY)
        continue;
    assert_int_equal(forecast.now, START + DAY);
}

static void a_warning_allows_for_other_mail_to_try_the_third_login(void **state)
{
    struct retry_case situation = one_host(rule_of("* * F,100s,60s"), START + 50);

    situation.warned = true;
    situation.paths[0].history = (struct retry_history){START, START + 60, START + 120, 2};
    situation.paths[0].traits = ERROR_SENT;
    while (situation.path_count < 3)
        situation.paths[situation.path_count++] = situation.paths[0];
    assert_int_equal(retry_promise((struct retry_forecast){situation, START + 70}), START + 120);
    for (size_t i = 0; i < situation.path_count; i++)
        retry_record_failure(situation.paths[i].rule, &situation.paths[i].history, START + 120, 0);
    assert_int_equal(retry_judge(&situation, START + 120).action, RETRY_GIVE_UP);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_worked_example_waits_exactly_so),
        cmocka_unit_test(the_first_set_with_elapsed_up_to_its_cutoff_applies),
        cmocka_unit_test(g_takes_the_first_step_that_exceeds_the_previous_interval),
        cmocka_unit_test(a_factor_of_1_stays_at_the_start),
        cmocka_unit_test(h_starts_at_start_and_then_spreads_over_the_upper_half),
        cmocka_unit_test(the_previous_interval_is_the_smaller_of_the_planned_and_the_real),
        cmocka_unit_test(retry_interval_max_caps_every_wait),
        cmocka_unit_test(a_clock_set_back_stalls_nothing),
        cmocka_unit_test(a_failure_that_the_clock_has_gone_back_from_returns_no_mail),
        cmocka_unit_test(a_line_without_sets_or_no_line_bounces_at_once),
        cmocka_unit_test(the_cutoff_counts_from_the_first_failure_of_the_destination),
        cmocka_unit_test(an_address_times_out_only_when_all_its_hosts_have),
        cmocka_unit_test(a_host_without_a_rule_does_not_hurry_the_others),
        cmocka_unit_test(past_the_cutoff_next_tries_come_from_the_last_set),
        cmocka_unit_test(past_the_cutoff_remote_mail_bounces_untried_until_a_try_is_due),
        cmocka_unit_test(without_delay_after_cutoff_a_host_is_tried_once_since_arrival),
        cmocka_unit_test(past_the_cutoff_a_local_address_is_always_tried_once),
        cmocka_unit_test(under_a_smail_line_every_message_gets_an_attempt),
        cmocka_unit_test(smail_duration_0_is_one_more_try),
        cmocka_unit_test(one_failed_connection_counts_for_all_that_were_owed_a_last_try),
        cmocka_unit_test(queue_return_ends_a_message_between_tries),
        cmocka_unit_test(queue_return_outlasts_a_rule_but_not_a_line_without_sets),
        cmocka_unit_test(one_late_warning_stands_for_all_that_were_missed),
        cmocka_unit_test(a_forecast_foresees_the_last_try_that_a_warning_moves),
        cmocka_unit_test(after_a_hold_earlier_failures_count_toward_no_cutoff),
        cmocka_unit_test(a_release_restarts_only_a_cutoff_that_is_near),
        cmocka_unit_test(refusals_of_our_address_in_separate_last_tries_add_up),
        cmocka_unit_test(a_warning_does_not_count_on_our_own_outage_to_last),
        cmocka_unit_test(a_warning_allows_for_other_mail_to_try_the_third_login),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

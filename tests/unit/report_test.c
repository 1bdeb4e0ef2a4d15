/* The text of delivery reports. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "report/report.h"

#define assert_holds(fixture, part) assert_non_null(strstr((fixture)->text.data, part))
#define assert_lacks(fixture, part) assert_null(strstr((fixture)->text.data, part))

struct fixture {
    struct config *config;
    struct envelope envelope;
    struct facts facts;
    struct outcome outcome;
    struct report_item item;
    struct report report;
    struct buffer text;
};

static int set_up(void **state)
{
    struct fixture *f = *state = mem_alloc(sizeof *f);
    struct problem problem;

    f->config = config_parse("hostname = mta.test\nreturn_size_max = 1000\n", "/t.conf", &problem);
    recipients_add(&f->envelope.recipients, RECIPIENT_ADDRESS, "ann@a.test");
    f->facts = (struct facts){.size = 1000, .header_size = 100};
    outcome_set(&f->outcome, OUTCOME_FAILED, "5.1.1", "no such user");
    f->item.outcome = &f->outcome;
    f->report = (struct report){f->config, "0123456789AB",  &f->envelope, &f->facts, &f->item,
                                1,         .to = "s@b.test"};
    return f->config ? 0 : -1;
}

static int tear_down(void **state)
{
    struct fixture *f = *state;

    config_free(f->config);
    envelope_free(&f->envelope);
    outcome_free(&f->outcome);
    buffer_free(&f->text);
    free(f);
    return 0;
}

static void compose(struct fixture *f)
{
    buffer_clear(&f->text);
    report_add_start(&f->report, &f->text);
    report_add_end(&f->report, &f->text);
}

static void each_outcome_has_its_action_and_only_a_failure_returns_the_body(void **state)
{
    static const char *const actions[OUTCOME_KIND_COUNT] = {
        [OUTCOME_DELIVERED] = "\nAction: delivered\r\nStatus: 2.0.0\r",
        [OUTCOME_RELAYED] = "\nAction: relayed\r\nStatus: 2.0.0\r",
        [OUTCOME_PASSED_ON] = "\nAction: relayed\r\nStatus: 2.0.0\r",
        [OUTCOME_EXPANDED] = "\nAction: expanded\r\nStatus: 2.0.0\r",
        [OUTCOME_DEFERRED] = "\nAction: delayed\r\nStatus: 4.0.0\r",
        [OUTCOME_FAILED] = "\nAction: failed\r\nStatus: 5.0.0\r",
    };
    struct fixture *f = *state;

    f->envelope.dsn_return = RETURN_FULL;
    f->item.gives_up = DAY;
    mem_replace(&f->outcome.status, "5.1.1\nAction: forged");
    for (enum outcome_kind kind = OUTCOME_DELIVERED; kind < OUTCOME_KIND_COUNT; kind++) {
        f->outcome.kind = kind;
        compose(f);
        assert_holds(f, actions[kind]);
        assert_int_equal(strstr(f->text.data, "\nWill-Retry-Until: ") != NULL,
                         kind == OUTCOME_DEFERRED);
        assert_int_equal(report_returned_size(&f->report), kind == OUTCOME_FAILED ? 1000 : 100);
    }
}

static void a_large_message_is_returned_as_its_headers(void **state)
{
    struct fixture *f = *state;

    f->facts.size++;
    f->facts.traits = TRAIT_EIGHT_BIT_BODY;
    compose(f);
    assert_int_equal(report_returned_size(&f->report), 100);
    assert_holds(f, "too large to return");
    assert_holds(f, "Content-Type: text/rfc822-headers\r\n\r\n");
}

static void commands_and_paths_stay_private(void **state)
{
    struct fixture *f = *state;

    for (enum recipient_kind kind = RECIPIENT_PIPE; kind <= RECIPIENT_INCLUDE; kind++) {
        f->item.index = f->envelope.recipients.count;
        recipients_add(&f->envelope.recipients, kind, "/a secret")->parent = 0;
        outcome_set(&f->outcome, OUTCOME_FAILED, "5.3.0",
                    ".../secret:3: cannot lock /a secret.lock: gone");
        compose(f);
        assert_holds(f, "\nFinal-Recipient: rfc822; ann@a.test\r");
        assert_holds(f, "(a file):3: cannot lock (a file): gone");
        assert_lacks(f, "secret");
    }
}

static void a_reply_can_forge_nothing(void **state)
{
    struct fixture *f = *state;

    mem_replace(&f->outcome.host, "mx.a.test");
    mem_replace(&f->outcome.reply, "550-a\r\n \r\nAction: x\r--=_report\n550 \x1b\xc3\xa9\xff");
    compose(f);
    assert_holds(f, "\r\nDiagnostic-Code: smtp; 550-a\r\n Action: x\r\n --=_report\r\n"
                    " 550 \\x1b\\xc3\\xa9\\xff\r\n\r\n--=_report_");
    assert_holds(f, "\r\n      550 \\x1b\xc3\xa9\\xff\r\n");
}

static void a_long_reply_is_broken_between_characters(void **state)
{
    struct fixture *f = *state;
    struct buffer reply = {0};
    struct strings lines = {0};
    size_t found = 0;

    buffer_add_text(&reply, "x");
    for (int i = 0; i < 2000; i++)
        buffer_add_text(&reply, "\xc3\xa9");
    f->outcome.reply = buffer_take(&reply);
    compose(f);
    strings_split(&lines, f->text.data, "\r\n");
    for (size_t i = 0; i < lines.count; i++) {
        assert_in_range(strlen(lines.items[i]), 1, LINE_LENGTH_MAX);
        for (const char *at = lines.items[i]; (at = strstr(at, "\xc3\xa9")); at++)
            found++;
    }
    assert_int_equal(found, 2000);
    strings_free(&lines);
}

static void utf8_addresses_take_the_global_forms(void **state)
{
    struct fixture *f = *state;
    struct recipient *recipient = &f->envelope.recipients.items[0];

    mem_replace(&recipient->orcpt, "utf-8;zo\\x{EB}\\x{2B}\\x{A}\\x{1F4EE}@a.test");
    compose(f);
    assert_holds(f, "Content-Type: message/delivery-status\r");
    assert_true(text_is_ascii(f->text.data));

    mem_replace(&recipient->address, "zo\xc3\xab@a.test");
    f->envelope.smtputf8 = true;
    f->facts.traits = TRAIT_EIGHT_BIT_HEADER;
    compose(f);
    assert_holds(f, "report-type=global-delivery-status;");
    assert_holds(f, "message/global-delivery-status\r\nContent-Transfer-Encoding: 8bit\r");
    assert_holds(f, "\nOriginal-Recipient: utf-8;zo\xc3\xab+\\x{A}\xf0\x9f\x93\xae@a.test\r");
    assert_holds(f, "\nFinal-Recipient: utf-8; zo\xc3\xab@a.test\r");
    assert_holds(f, "Content-Type: message/global\r");
    assert_false(report_needs_utf8(&f->report));
    f->report.to = recipient->address;
    assert_true(report_needs_utf8(&f->report));
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(each_outcome_has_its_action_and_only_a_failure_returns_the_body),
        TEST(a_large_message_is_returned_as_its_headers),
        TEST(commands_and_paths_stay_private),
        TEST(a_reply_can_forge_nothing),
        TEST(a_long_reply_is_broken_between_characters),
        TEST(utf8_addresses_take_the_global_forms),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

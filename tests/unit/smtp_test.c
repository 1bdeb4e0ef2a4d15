/* The syntax of commands, and the decoding of messages. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include <cmocka.h>

#include "smtp/command.h"
#include "smtp/data.h"
#include "smtp/xtext.h"

struct example {
    const char *input;
    const char *expected;
};

static void senders_are_read_or_refused(void **state)
{
    static const struct example examples[] = {
        {"FROM:<a@b.test>", "a@b.test"},
        {"from: <a@b.test>  size=1", "a@b.test"},
        {"FROM:a@b.test BODY=7BIT", "a@b.test"},
        {"FROM:<>", ""},
        {"FROM:<\"a> \\\"b\"@b.test>", "\"a> \\\"b\"@b.test"},
        {"FROM:<@x.test,@[IPv6:::1]:a@b.test>", "a@b.test"},
        {"FROM:<root@a.test (job)>", "root@a.test"},
        {"FROM:<x@a.test.>", "x@a.test"},
        {"FROM:<zoë@a.test>", "zoë@a.test"},
        {"FROM:<\"Lee, Ann\" <a@b.test>> SIZE=1", "a@b.test"},
        {"FROM:\"A\"<a@b.test (job)>> SIZE=1", "a@b.test"},
        {"FROM:<root@(none)>", "root"},
        {"FROM:<a b@b.test>", "\"a b\"@b.test"},
        {"FROM:<a@b.test>SIZE=1 SIZE=1 AUTH=", "a@b.test"},
        {"FROM:<a@b.test,c@b.test>", "501 5.1.7"},
        {"FROM:<a@b..test>", "501 5.1.7"},
        {"FROM:<\xff@b.test>", "\xff@b.test"},
        {"FROM:<a@\xff.test>", "501 5.1.7"},
        {"FROM:<\"a\tb\"@b.test>", "\"a b\"@b.test"},
        {"FROM:", "501 5.5.4"},
        {"TO:<a@b.test>", "501 5.5.4"},
        {"FROM:a@b.test,<c@b.test>", "501 5.5.4"},
        {"FROM:<\"a@b.test>", "501 5.5.4"},
        {"FROM:<> SIZE=-1", "501 5.5.4"},
        {"FROM:<> SIZE", "501 5.5.4"},
        {"FROM:<> SMTPUTF8=1", "501 5.5.4"},
        {"FROM:<> BODY=BINARYMIME", "501 5.5.4"},
        {"FROM:<> NOTIFY=NEVER", "555 5.5.4"},
    };

    for (size_t i = 0; i < COUNT_OF(examples); i++) {
        struct envelope envelope = {0};
        struct problem problem;
        uint64_t size;
        bool sound = smtp_parse_mail(examples[i].input, &envelope, &size, &problem);

        problem.text[strlen("501 5.5.4")] = '\0';
        assert_string_equal(sound ? envelope.sender : problem.text, examples[i].expected);
        assert_true(sound || !envelope.sender);
        envelope_free(&envelope);
    }
}

static void parameters_reach_the_envelope(void **state)
{
    struct envelope envelope = {0};
    struct problem problem;
    uint64_t size;

    assert_true(smtp_parse_mail("FROM:<> SIZE=12 BODY=8bitmime RET=full ENVID=a+3Db SMTPUTF8",
                                &envelope, &size, &problem));
    assert_true(size == 12 && envelope.eight_bit && envelope.smtputf8);
    assert_int_equal(envelope.dsn_return, RETURN_FULL);
    assert_string_equal(envelope.envid, "a+3Db");

    assert_false(smtp_parse_rcpt("TO:<a> NOTIFY=NEVER,DELAY", &envelope, &problem));
    assert_false(smtp_parse_rcpt("TO:<a> NOTIFY=,", &envelope, &problem));
    assert_false(smtp_parse_rcpt("TO:<a> ORCPT=a@b.test", &envelope, &problem));
    assert_true(smtp_parse_rcpt("TO:<a> NOTIFY=delay,FAILURE, ORCPT=rfc822;a+x@b.test", &envelope,
                                &problem));
    assert_int_equal(envelope.recipients.count, 1);
    assert_int_equal(envelope.recipients.items[0].notify, NOTIFY_DELAY | NOTIFY_FAILURE);
    assert_string_equal(envelope.recipients.items[0].orcpt, "rfc822;a+2Bx@b.test");
    envelope_free(&envelope);
}

static void labels_for_reports_are_mended_or_left_out(void **state)
{
    static const struct example examples[] = {
        {"FROM:<> ENVID=a=b", "a+3Db"},
        {"FROM:<> ENVID=a+0D+0Ab", "a+2B0D+2B0Ab"},
        {"FROM:<> ENVID=a ENVID=", "none"},
        {"FROM:<> ENVID=é", "none"},
        {"FROM:<> ENVID===================================", "none"},
    };

    for (size_t i = 0; i < COUNT_OF(examples); i++) {
        struct envelope envelope = {0};
        struct problem problem;
        uint64_t size;

        assert_true(smtp_parse_mail(examples[i].input, &envelope, &size, &problem));
        assert_string_equal(envelope.envid ? envelope.envid : "none", examples[i].expected);
        envelope_free(&envelope);
    }
}

static void xtext_comes_back_as_it_went(void **state)
{
    struct buffer encoded = {0};
    struct buffer decoded = {0};

    xtext_encode(&encoded, "a +=é");
    assert_string_equal(encoded.data, "a+20+2B+3Dé");
    assert_true(xtext_decode(&decoded, encoded.data));
    assert_string_equal(decoded.data, "a +=é");
    assert_false(xtext_is_valid("a+2"));
    buffer_free(&encoded);
    buffer_free(&decoded);
}

/* Tries each place for a cut. The expected text has a | and the unused input after the end. */
static void check_decoding(enum data_framing framing, const struct example *example)
{
    const char *input = example->input;
    size_t length = strlen(input);

    for (size_t cut = 0; cut <= length; cut++) {
        struct data_decoder decoder = {.framing = framing};
        struct buffer out = {0};
        size_t used = data_decode(&decoder, input, cut, &out);

        used += data_decode(&decoder, input + used, length - used, &out);
        if (decoder.state == DATA_ENDED)
            buffer_format(&out, "|%s", input + used);
        assert_string_equal(buffer_text(&out), example->expected);
        buffer_free(&out);
    }
}

static void only_crlf_dot_crlf_ends_data(void **state)
{
    static const struct example examples[] = {
        {".\r\nQUIT", "|QUIT"},
        {"a\r\n..\r\n.b\r\n.\r\n", "a\r\n.\r\nb\r\n|"},
        {"a\r\r\n.\r\n", "a\r\r\n|"},
        {"a\n.\nb", "a\n.\nb"},
        {"a\n.\r\nb", "a\n.\r\nb"},
        {"a\r\n\n.\r\nb", "a\r\n\n.\r\nb"},
        {"a\r\n.\nb", "a\r\n.\nb"},
        {"a\r\n.\n.\r\nb", "a\r\n.\n.\r\nb"},
        {"a\r\n.\rb", "a\r\n.\rb"},
        {"a\r.\r\nb", "a\r.\r\nb"},
        {"a\r\n.\r\r\nb", "a\r\n.\r\r\nb"},
        {"a\n.\r\n.\r\nb", "a\n.\r\n|b"},
        {"a\n..b\r..c\n\r\n.\r\n", "a\n.b\r..c\n\r\n|"},
    };

    for (size_t i = 0; i < COUNT_OF(examples); i++)
        check_decoding(DATA_STRICT, &examples[i]);
}

static void the_other_framings_end_at_any_lone_dot(void **state)
{
    check_decoding(DATA_LOOSE, &(struct example){"a\n..\nb\r.\r\n.\nQUIT", "a\n.\nb\r.\r\n|QUIT"});
    check_decoding(DATA_LOOSE, &(struct example){"a\r\r\n.\r\r\nQUIT", "a\r\r\n|QUIT"});
    check_decoding(DATA_UNSTUFFED, &(struct example){"..\n.b\n.\rc\n.\r\nd", "..\n.b\n.\rc\n|d"});
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(senders_are_read_or_refused),
        cmocka_unit_test(parameters_reach_the_envelope),
        cmocka_unit_test(labels_for_reports_are_mended_or_left_out),
        cmocka_unit_test(xtext_comes_back_as_it_went),
        cmocka_unit_test(only_crlf_dot_crlf_ends_data),
        cmocka_unit_test(the_other_framings_end_at_any_lone_dot),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Header fields and address lists. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "mail/display_name.h"
#include "mail/header.h"
#include "mail/mailbox.h"

struct example {
    const char *input;
    const char *expected;
};

/* Gives each address in brackets, a ! for each rejected piece, and then the problem. */
static void parse(const char *text, size_t length, struct buffer *out)
{
    struct mailboxes list = {0};
    struct problem problem;
    bool sound = mailboxes_parse(&list, text, length, &problem);

    buffer_clear(out);
    for (size_t i = 0; i < list.count; i++)
        buffer_format(out, "<%s>", list.items[i].address);
    for (size_t i = 0; i < list.rejected.count; i++)
        buffer_add_char(out, '!');
    if (!sound)
        buffer_format(out, " %s", problem.text);
    mailboxes_free(&list);
}

static void check_examples(const struct example *examples, size_t count)
{
    struct buffer out = {0};

    for (size_t i = 0; i < count; i++) {
        parse(examples[i].input, strlen(examples[i].input), &out);
        assert_string_equal(buffer_text(&out), examples[i].expected);
    }
    buffer_free(&out);
}

static void lists_give_their_addresses(void **state)
{
    static const struct example examples[] = {
        {"", ""},
        {" a@x.test,\r\n\tBob <b@x.test>", "<a@x.test><b@x.test>"},
        {"team: a@x.test, b@x.test;, c@x.test", "<a@x.test><b@x.test><c@x.test>"},
        {"nobody:;", ""},
        {"undisclosed-recipients:", ""},
        {"\"Doe, J. \\\"<j>\\\"\" <j@x.test>", "<j@x.test>"},
        {"Pete(A \\) (b@y.test,) chap) <pete(his) @ x.test(host)>", "<pete@x.test>"},
        {"J. Q. Public <@a.test,@[192.0.2.1]:q@x.test>", "<q@x.test>"},
        {",, a . b @ x . test ,", "<a.b@x.test>"},
        {"\"a\".\"b c\"@x.test, \"d\"@x.test", "<\"a.b c\"@x.test><d@x.test>"},
        {"\"a\\\"@,\"@x.test", "<\"a\\\"@,\"@x.test>"},
        {"a@[ IPv6:::1 ], a@x.test.", "<a@[IPv6:::1]><a@x.test>"},
        {"<root>, root (Cron Daemon), <>", "<root><root><>"},
        {"[Cron] root@host <root@x.test>", "<root@x.test>"},
        {"a@x.test b@x.test; c", "<a@x.test><b@x.test><c>"},
        {"www@shop.test:8080, W <www@[IPv6:::1]:80>", "<www@shop.test><www@[IPv6:::1]>"},
        {"a@x.test:1@y.test;, team:2", "<1@y.test><2>"},
        {"\\root, a\\ b@x.test, \\\"Ann\\\" <c@x.test>", "<root><\"a b\"@x.test><c@x.test>"},
        {"\"a@x.test\", <mailto:b@x.test>", "<a@x.test><b@x.test>"},
        {"Zo\xeb <zo\xc3\xab@x.test>", "<zo\xc3\xab@x.test>"},
    };

    check_examples(examples, COUNT_OF(examples));
}

#define NO_ADDRESS "a name has no address in <>, or a comma or quotes are missing"
#define STRAY "the address has a character that needs quotes"
#define NEEDS_QUOTES "the local part is empty, or has a character that needs quotes"

static void a_malformed_list_gives_what_it_can_and_names_the_cause(void **state)
{
    static const struct example examples[] = {
        {"a, \"b@x.test, c", "<a>! \"\"b@x.test, c\": a quote or a [ is never closed"},
        {"\"a\\", "! \"\"a\\\": a quote or a [ is never closed"},
        {"a@[192.0.2.1", "! \"a@[192.0.2.1\": a quote or a [ is never closed"},
        {"a@x.test (b\\", "<a@x.test>! \"(b\\\": a comment has no closing parenthesis"},
        {"a (A (IT), b", "<a>! \"(A (IT), b\": a comment has no closing parenthesis"},
        {"a@x.test Cc: b@x.test", "<a@x.test><b@x.test>! \"Cc:\": " STRAY},
        {"a@x.test: b@x.test", "<b@x.test>! \"a@x.test:\": " STRAY},
        {"a@x.test\\n", "! \"a@x.test\\n\": " STRAY},
        {"\"Ann\"a@x.test\"Lee\"", "<a@x.test>!! \"\"Ann\"\": " NO_ADDRESS},
        {"<a@x.test, b", "<a@x.test><b> an address in brackets does not end at a >"},
        {"<a@x.test> <b@x.test>", "<a@x.test><b@x.test> a comma is missing after a >"},
        {"<A <a@x.test>>", "<a@x.test> brackets are nested"},
        {"Ann Lee, Sales <a@x.test>", "<a@x.test>! \"Ann Lee\": " NO_ADDRESS},
        {"Jan van Dam a@x.test", "<a@x.test>! \"Jan van Dam\": " NO_ADDRESS},
        {"<a@x.test> Ann", "<a@x.test>! \"Ann\": " NO_ADDRESS},
        {"root backup", "<root><backup> " NO_ADDRESS},
        {"root@(none)", "<root> an address has nothing after its @"},
        {"@x.test b@x.test", "<b@x.test>! \"@x.test\": " NEEDS_QUOTES},
        {"a@b@x.test", "! \"a@b@x.test\": " STRAY},
        {"<a b@x.test>", "! \"a b@x.test\": " STRAY},
        {"\"a\\\n\"@x.test", "! \"\"a\\\n\"@x.test\": the address has a control character"},
        {"a@x..test, b", "<b>! \"a@x..test\": the domain is not valid"},
    };

    check_examples(examples, COUNT_OF(examples));
}

static void one_address_is_found_or_quoted(void **state)
{
    static const struct example examples[] = {
        {"www@shop.test:8080", "www@shop.test"},
        {"www@shop.test:", "www@shop.test"},
        {"www@shop.test:8080/form", "www@shop.test"},
        {"a@x.test (b@y.test", "a@x.test"},
        {"a\\@b@x.test", "\"a@b\"@x.test"},
        {"a@x..test, b@x.test", "there can be only one address"},
        {"Ann <a@x.test", "a@x.test"},
        {" ", ""},
        {"<>", ""},
        {"Ann Lee", "\"Ann Lee\""},
        {"DOMAIN\\ann@x.test", "\"DOMAIN\\\\ann\"@x.test"},
        {"Ann <scanner 3@x.test>", "\"scanner 3\"@x.test"},
        {"Alice>", "Alice"},
        {"a,b", "there can be only one address"},
        {"a@x..test", "the domain is not valid"},
    };

    for (size_t i = 0; i < COUNT_OF(examples); i++) {
        struct problem problem;
        char *address = mailbox_parse_one(examples[i].input, &problem);

        assert_string_equal(address ? address : problem.text, examples[i].expected);
        free(address);
    }
}

static void a_span_is_the_address_alone(void **state)
{
    const char *text = "Ann < @r.test:ann (a) @x.test > (b), bob (c)";
    struct mailboxes list = {0};
    struct problem problem;

    assert_true(mailboxes_parse(&list, text, strlen(text), &problem));
    assert_int_equal(list.count, 2);
    assert_int_equal(list.items[0].length, strlen("@r.test:ann (a) @x.test"));
    assert_ptr_equal(text + list.items[0].offset, strchr(text, '@'));
    assert_int_equal(list.items[1].length, strlen("bob"));
    assert_string_equal(text + list.items[1].offset, "bob (c)");
    mailboxes_free(&list);
}

static void a_name_cannot_leave_its_quotes(void **state)
{
    struct buffer out = {0};

    display_name_add(&out, "A \"B\"\r\nBcc: c", "a@x.test");
    assert_string_equal(out.data, "\"A \\\"B\\\"  Bcc: c\" <a@x.test>");
    buffer_free(&out);
}

static void fields_end_at_the_first_other_line(void **state)
{
    const char *at = "To : a,\r\n b\r\nX:\nno field: here\r\n";
    const char *end = at + strlen(at);
    struct header_field field;

    assert_true(header_next(&at, end, &field));
    assert_true(header_is(&field, "TO"));
    assert_false(header_is(&field, "To-Do"));
    assert_int_equal(field.length, strlen("To : a,\r\n b\r\n"));
    assert_int_equal(field.value_length, strlen(" a,\r\n b"));
    assert_true(header_next(&at, end, &field));
    assert_int_equal(field.value_length, 0);
    assert_false(header_next(&at, end, &field));
    assert_string_equal(at, "no field: here\r\n");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(lists_give_their_addresses),
        cmocka_unit_test(a_malformed_list_gives_what_it_can_and_names_the_cause),
        cmocka_unit_test(one_address_is_found_or_quoted),
        cmocka_unit_test(a_span_is_the_address_alone),
        cmocka_unit_test(a_name_cannot_leave_its_quotes),
        cmocka_unit_test(fields_end_at_the_first_other_line),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* DNS answers, and the cut of a long list of hosts. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

#include <cmocka.h>

#include "base/text.h"
#include "net/answer.h"
#include "net/ranking.h"

/* The question is for "a", whose name is at offset 12. */
#define HEAD(flags, count) "id" flags "\0\1\0" count "\0\0\0\0\1a\0\0\17\0\1"
#define RECORD(owner, type, ttl, length) owner "\0" type "\0\1\0\0\0" ttl "\0" length
#define MX(owner, ttl) RECORD(owner, "\17", ttl, "\6") "\0\5\2MX\0"
#define CNAME(owner, ttl, target) RECORD(owner, "\5", ttl, "\3") "\1" target "\0"
#define NAME_A "\300\14"
#define NAME_B "\1b\0"
#define PLAIN "\201\200"
#define SIGNED "\201\240"

#define READ(answer, text)                                                                         \
    dns_answer_read(answer, DNS_MX, (const uint8_t *)(text), sizeof(text) - 1)
#define STATUS(text) status_of(text, sizeof(text) - 1)

static enum dns_status status_of(const char *message, size_t length)
{
    struct dns_answer answer;

    dns_answer_start(&answer, "a");
    assert_true(dns_answer_read(&answer, DNS_MX, (const uint8_t *)message, length));
    enum dns_status status = answer.status;
    dns_answer_free(&answer);
    return status;
}

static void aliases_are_followed_in_any_order(void **state)
{
    struct dns_answer answer;

    dns_answer_start(&answer, "A");
    assert_true(READ(&answer, HEAD(SIGNED, "\3") MX(NAME_B, "\11") MX("\1c\0", "\1")
                                  CNAME(NAME_A, "\7", "b")));
    assert_int_equal(answer.count, 1);
    assert_string_equal(answer.records[0].target, "mx");
    assert_int_equal(answer.records[0].preference, 5);
    assert_int_equal(answer.ttl, 7);
    assert_true(answer.secure);
    dns_answer_free(&answer);
}

static void a_bare_alias_is_asked_for_and_must_be_signed_too(void **state)
{
    struct dns_answer answer;

    dns_answer_start(&answer, "a");
    assert_false(READ(&answer, HEAD(PLAIN, "\1") CNAME(NAME_A, "\7", "b")));
    assert_string_equal(answer.name, "b");
    assert_true(READ(&answer, HEAD(SIGNED, "\1") MX(NAME_B, "\11")));
    assert_int_equal(answer.status, DNS_FOUND);
    assert_false(answer.secure);
    dns_answer_free(&answer);
}

static void only_a_clear_no_is_a_no(void **state)
{
    assert_int_equal(STATUS(HEAD(PLAIN, "\0")), DNS_NO_DATA);
    assert_int_equal(STATUS(HEAD("\201\203", "\0")), DNS_NO_NAME);
    assert_int_equal(STATUS(HEAD("\201\202", "\0")), DNS_FAILED); /* SERVFAIL */
    assert_int_equal(STATUS(HEAD("\201\0", "\0")), DNS_FAILED);   /* a referral */
    assert_int_equal(STATUS(HEAD("\203\200", "\0")), DNS_FAILED); /* truncated */
    assert_int_equal(STATUS(HEAD(PLAIN, "\2") CNAME(NAME_A, "\7", "b") CNAME(NAME_B, "\7", "a")),
                     DNS_FAILED);
    assert_int_equal(STATUS(HEAD(PLAIN, "\1") MX("\300\23", "\7")), DNS_FAILED); /* a loop */
}

static void every_short_message_is_a_failure(void **state)
{
    static const char message[] = HEAD(PLAIN, "\2") MX(NAME_A, "\7") MX(NAME_A, "\7");

    assert_int_equal(STATUS(message), DNS_FOUND);
    for (size_t length = 0; length < sizeof message - 1; length++)
        assert_int_equal(status_of(message, length), DNS_FAILED);
}

static void add_hosts(struct hosts *hosts, const char *name, uint32_t rank, sa_family_t family,
                      uint8_t count)
{
    struct host host = {.name = mem_strdup(name), .ip.family = family, .rank = rank};

    while (count-- > 0) {
        host.ip.bytes[0] = (uint8_t)hosts->count;
        hosts_add(hosts, &host);
    }
    free(host.name);
}

static size_t count_hosts(const struct hosts *hosts, const char *name, sa_family_t family)
{
    size_t count = 0;

    for (size_t i = 0; i < hosts->count; i++)
        count += text_equal(hosts->items[i].name, name) && hosts->items[i].ip.family == family;
    return count;
}

static void a_cut_shares_the_room_among_names_and_families(void **state)
{
    struct hosts hosts = {0};

    add_hosts(&hosts, "backup", 20, AF_INET, 2);
    add_hosts(&hosts, "best", 10, AF_INET6, 60);
    add_hosts(&hosts, "best", 10, AF_INET, 60);
    ranking_sort(&hosts);
    ranking_cut(&hosts, HOSTS_MAX);
    assert_int_equal(count_hosts(&hosts, "best", AF_INET), 15);
    assert_int_equal(count_hosts(&hosts, "best", AF_INET6), 15);
    assert_int_equal(count_hosts(&hosts, "backup", AF_INET), 2);
    assert_string_equal(hosts.items[HOSTS_MAX - 1].name, "backup");
    hosts_free(&hosts);
}

static void a_cut_keeps_the_only_backup_and_the_only_one_of_a_family(void **state)
{
    struct hosts hosts = {0};

    for (char name[] = "A"; name[0] < 'z'; name[0]++)
        add_hosts(&hosts, name, 10, AF_INET, 1);
    add_hosts(&hosts, "z", 10, AF_INET6, 1);
    add_hosts(&hosts, "backup", 20, AF_INET, 1);
    ranking_sort(&hosts);
    ranking_cut(&hosts, HOSTS_MAX);
    assert_int_equal(hosts.count, HOSTS_MAX);
    assert_int_equal(count_hosts(&hosts, "z", AF_INET6), 1);
    assert_int_equal(count_hosts(&hosts, "backup", AF_INET), 1);
    hosts_free(&hosts);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(aliases_are_followed_in_any_order),
        cmocka_unit_test(a_bare_alias_is_asked_for_and_must_be_signed_too),
        cmocka_unit_test(only_a_clear_no_is_a_no),
        cmocka_unit_test(every_short_message_is_a_failure),
        cmocka_unit_test(a_cut_shares_the_room_among_names_and_families),
        cmocka_unit_test(a_cut_keeps_the_only_backup_and_the_only_one_of_a_family),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Settings in the spellings of other mail servers, and in ours that look like them. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "config/config.h"

static struct config *load(const char *name, const char *value)
{
    char *text = mem_format("hostname = mta.test\n%s = %s", name, value);
    struct problem problem;
    struct config *config = config_parse(text, "/etc/test.conf", &problem);

    if (!config)
        fail_msg("%s", problem.text);
    free(text);
    return config;
}

static void next_hops(void **state)
{
    static const struct {
        const char *text;
        const char *host;
        uint16_t port;
        enum protocol protocol;
        enum tls_policy tls;
        bool implicit_tls;
    } samples[] = {
        {"a.test::587", "a.test", 587},
        {"192.0.2.1::587", "192.0.2.1", 587},
        {"[a.test]:submission", "a.test", 587},
        {"smtp:[A.test.]:26", "a.test", 26},
        {"a.test:smtps tls=encrypt", "a.test", 465, .tls = TLS_REQUIRED, true},
        {"smtps://a.test", "a.test", 465, .tls = TLS_VERIFIED, true},
        {"lmtp:unix:/run/lmtp", "/run/lmtp", 0, PROTOCOL_LMTP},
        {"lmtp:inet:a.test", "a.test", 24, PROTOCOL_LMTP},
        {"smtp:587", "smtp", 587},
        {"relay::587", "relay", 587},
        {"inet:26", "inet", 26},
        {"2001:db8::587", "2001:db8::587", 25},
        {"[::1]:26", "::1", 26},
        {"/run/a::b", "/run/a::b"},
    };

    for (size_t i = 0; i < COUNT_OF(samples); i++) {
        struct config *config = load("smarthost", samples[i].text);

        assert_string_equal(config->smarthost.host, samples[i].host);
        assert_int_equal(config->smarthost.port, samples[i].port);
        assert_int_equal(config->smarthost.protocol, samples[i].protocol);
        assert_int_equal(config->smarthost.tls, samples[i].tls);
        assert_int_equal(config->smarthost.implicit_tls, samples[i].implicit_tls);
        config_free(config);
    }
}

static void networks(void **state)
{
    static const char *const samples[][2] = {
        {"[::ffff:127.0.0.0]/104 [::1]/128", "127.0.0.0/8 ::1/128 "},
        {"::ffff:10.0.0.0/8", "10.0.0.0/8 "},
        {"10.0.0.0/255.255.240.0;::1", "10.0.0.0/20 ::1/128 "},
        {"localhost : 10.0.0.1", "127.0.0.1/32 ::1/128 10.0.0.1/32 "},
    };

    for (size_t i = 0; i < COUNT_OF(samples); i++) {
        struct config *config = load("relay_networks", samples[i][0]);
        const struct ip_networks *all = &config->relay_networks;
        struct buffer found = {0};

        for (size_t j = 0; j < all->count; j++)
            buffer_format(&found, "%s/%u ", ip_text(&all->items[j].base).text, all->items[j].bits);
        assert_string_equal(found.data, samples[i][1]);
        buffer_free(&found);
        config_free(config);
    }
}

static void paths(void **state)
{
    static const struct {
        const char *name, *text, *meaning;
        size_t offset;
    } samples[] = {
        {"aliases", "hash:/etc/aliases", "/etc/aliases", offsetof(struct config, aliases)},
        {"aliases", "lmdb:aliases", "/etc/aliases", offsetof(struct config, aliases)},
        {"maildir", "~/Maildir/", "Maildir", offsetof(struct config, maildir)},
        {"maildir", "$HOME/.maildir", ".maildir", offsetof(struct config, maildir)},
        {"maildir", "~/", ".", offsetof(struct config, maildir)},
        {"maildir", "/var/vmail/%u/", "/var/vmail", offsetof(struct config, maildir)},
        {"forward_file", "$home/.forward", ".forward", offsetof(struct config, forward_file)},
    };

    for (size_t i = 0; i < COUNT_OF(samples); i++) {
        struct config *config = load(samples[i].name, samples[i].text);

        assert_string_equal(*(char **)((char *)config + samples[i].offset), samples[i].meaning);
        config_free(config);
    }
}

static void filters(void **state)
{
    struct config *config =
        load("milter", "inet:8891@localhost\nmilter = inet6:8892@::1\nmilter = local:/run/a");

    assert_int_equal(config->milter.items[0].port, 8891);
    assert_string_equal(ip_text(&config->milter.items[1].ip).text, "::1");
    assert_int_equal(config->milter.items[1].port, 8892);
    assert_string_equal(config->milter.items[2].path, "/run/a");
    config_free(config);
}

static void what_cannot_be_taken_is_explained(void **state)
{
    static const char *const samples[][2] = {
        {"mydestination = a.test", "use \"local_domains\""},
        {"smtp_tls_CAfile = /a", "use \"tls_ca_file\""},
        {"domainlist relay_to_domains = a.test", "use \"relay_domains\""},
        {"define(`SMART_HOST', `a.test')dnl", "use \"smarthost\""},
        {"O MaxMessageSize=1000", "use \"message_size_max\""},
        {"local_domains = $myhostname", "\"$myhostname\" stands for nothing"},
        {"relay_networks = 10.0.0.0/104", "not a network"},
        {"relay_networks = 10.0.0.0/255.0.255.0", "not a network"},
        {"relay_networks = 10.0.0.0/0.0.0.0.0", "not a network"},
        {"origin = /no/such/file", "cannot be read"},
    };

    for (size_t i = 0; i < COUNT_OF(samples); i++) {
        struct problem problem;

        assert_null(config_parse(samples[i][0], "test.conf", &problem));
        if (!strstr(problem.text, samples[i][1]))
            fail_msg("%s", problem.text);
    }
}

static void the_first_login_that_matches_counts(void **state)
{
    static const char *const expected[] = {"one", "two", "five", "four", "none"};
    struct config *config =
        load("smarthost", "a.test or b.x.test or b.x.test login=FIVE or c.test or d.example\n"
                          "login = a.test one password p\nlogin = *.x.test two password p\n"
                          "login = b.x.test three password p\nlogin = .test four password p\n"
                          "login = b.x.test five password p\nlogin = a.test six password p");

    for (unsigned i = 0; i < COUNT_OF(expected); i++) {
        const struct nexthop *hop = config_hop_at(config, &config->smarthost, i);
        const struct login_setting *login = config_login(config, hop);

        assert_string_equal(login ? login->user : "none", expected[i]);
    }
    assert_null(config_hop_at(config, &config->smarthost, COUNT_OF(expected)));
    config_free(config);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(next_hops), cmocka_unit_test(the_first_login_that_matches_counts),
        cmocka_unit_test(networks),  cmocka_unit_test(paths),
        cmocka_unit_test(filters),   cmocka_unit_test(what_cannot_be_taken_is_explained),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

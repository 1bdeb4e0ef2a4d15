/* The addresses of SRS, there and back. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <cmocka.h>

#include "base/io.h"
#include "route/srs.h"

#define NOW ((time_t)20000 * DAY)

static struct srs *load(const char *text)
{
    char path[] = "secret";
    struct problem problem;
    int ends[2];

    assert_true(pipe(ends) == 0 && io_write(ends[1], text, strlen(text)));
    io_close(&ends[1]);
    return srs_load(&(struct config){.srs_secret = path}, ends[0], &problem);
}

static bool leads_back(const struct srs *srs, const char *address, time_t now)
{
    char *original = srs_reverse(srs, address, now);
    bool found = original != NULL;

    free(original);
    return found;
}

static void each_form_leads_back(void **state)
{
    /* The sender; what follows the hash; where that leads, if not to the sender. */
    static const char *const examples[][3] = {
        {"Ann@a.test", "=RA=a.test=Ann@mta.test"},
        {"a+b=c-d@a.test", "=RA=a.test=a+b=c-d@mta.test"},
        {"\"a \\\"b\"@a.test", "=RA=a.test=a \\\"b\"@mta.test"},
        {"\"a..b\"@a.test", "=RA=a.test=a..b\"@mta.test"},
        {"\"a.\"@a.test", "=RA=a.test=a.\"@mta.test"},
        {"\".a\"@a.test", "=RA=a.test=.a@mta.test"},
        {"ann@[192.0.2.1]", "=RA=[192.0.2.1]=ann\"@mta.test"},
        {"zoë@bücher.test", "=RA=xn--bcher-kva.test=zoë@mta.test", "zoë@xn--bcher-kva.test"},
        {"SRS0=h/+h=TT=a.test=ann@b.test", "=b.test==h/+h=TT=a.test=ann@mta.test"},
        {"SRS0+opaque@b.test", "=b.test=+opaque@mta.test"},
        {"SRS1=hhhh=b.test==opaque@c.test", "=b.test==opaque@mta.test", "SRS0=opaque@b.test"},
        {"SRS1=broken@c.test", "=RA=c.test=SRS1=broken@mta.test"},
        {"SRS1=h===x@c.test", "=RA=c.test=SRS1=h===x@mta.test"},
    };
    struct srs *srs = load("secret\n");

    for (size_t i = 0; i < COUNT_OF(examples); i++) {
        char *ours = srs_forward(srs, examples[i][0], "mta.test", NOW);
        char *back = srs_reverse(srs, ours, NOW);

        assert_string_equal(strchr(strchr(ours, '=') + 1, '='), examples[i][1]);
        assert_string_equal(back, examples[i][examples[i][2] ? 2 : 0]);
        assert_true(leads_back(srs, text_lower(ours), NOW + SRS_DAYS * DAY));
        assert_true(leads_back(srs, ours, NOW - DAY));
        assert_false(leads_back(srs, ours, NOW + (SRS_DAYS + 1) * DAY));
        assert_false(leads_back(srs, ours, NOW + 1024 * DAY)); /* when the stamp comes round */
        free(back);
        free(ours);
    }
    srs_free(srs);
}

static void no_character_can_be_changed(void **state)
{
    struct srs *srs = load("secret\n");
    char *ours = srs_forward(srs, "ann@a.test", "mta.test", NOW);

    for (char *at = ours; *at != '@'; at++) {
        char right = *at;

        *at = '1';
        assert_false(leads_back(srs, ours, NOW));
        *at = right;
    }
    free(ours);
    srs_free(srs);
}

static void a_sender_that_would_not_fit_is_not_rewritten(void **state)
{
    struct srs *srs = load("secret\n");
    char *longest = mem_format("%0221d@a.test", 0);
    char *ours = srs_forward(srs, longest, "mta.test", NOW);

    assert_int_equal(strlen(ours), 254);
    assert_null(srs_forward(srs, longest, "mta2.test", NOW));
    free(ours);
    free(longest);
    srs_free(srs);
}

static void an_editor_does_not_change_the_secret(void **state)
{
    struct srs *plain = load("secret\n");
    struct srs *edited = load("\xEF\xBB\xBF# new\r\n\r\n secret \r\nolder");
    char *ours = srs_forward(edited, "ann@a.test", "mta.test", NOW);

    assert_true(leads_back(plain, ours, NOW));
    assert_null(load("# none\n\n"));
    free(ours);
    srs_free(edited);
    srs_free(plain);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_form_leads_back),
        cmocka_unit_test(no_character_can_be_changed),
        cmocka_unit_test(a_sender_that_would_not_fit_is_not_rewritten),
        cmocka_unit_test(an_editor_does_not_change_the_secret),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

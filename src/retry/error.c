#include "retry/error.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>

#include "base/clock.h"
#include "base/text.h"

#define BIT(cause) (1U << (cause))

enum origin {
    ANY_HOST,
    MX_HOST,
    A_HOST,
};

/* What follows the name. */
enum detail {
    NO_DETAIL,
    REPLY_CODE,
    UNREAD_TIME,
};

/* A cause takes its name from the first row that fits it, so special forms come first. */
static const struct retry_error_kind {
    const char *name;
    enum retry_cause cause;
    enum origin origin;
    unsigned also; /* a bit for each other cause that the name covers */
    enum detail detail;
} kinds[] = {
    {"*", CAUSE_OTHER, ANY_HOST, BIT(CAUSE_COUNT) - 1},
    {"refused_MX", CAUSE_REFUSED, MX_HOST},
    {"refused_A", CAUSE_REFUSED, A_HOST},
    {"refused", CAUSE_REFUSED},
    {"timeout_connect_MX", CAUSE_TIMEOUT_CONNECT, MX_HOST},
    {"timeout_connect_A", CAUSE_TIMEOUT_CONNECT, A_HOST},
    {"timeout_connect", CAUSE_TIMEOUT_CONNECT},
    {"timeout_MX", CAUSE_TIMEOUT, MX_HOST, BIT(CAUSE_TIMEOUT_CONNECT)},
    {"timeout_A", CAUSE_TIMEOUT, A_HOST, BIT(CAUSE_TIMEOUT_CONNECT)},
    {"timeout", CAUSE_TIMEOUT, ANY_HOST, BIT(CAUSE_TIMEOUT_CONNECT) | BIT(CAUSE_TIMEOUT_DNS)},
    {"timeout_DNS", CAUSE_TIMEOUT_DNS},
    {"lookup", CAUSE_LOOKUP, ANY_HOST, BIT(CAUSE_TIMEOUT_DNS)},
    {"lost_connection", CAUSE_LOST_CONNECTION},
    {"tls_required", CAUSE_TLS_REQUIRED},
    {"auth_failed", CAUSE_AUTH_FAILED},
    {"mail_", CAUSE_MAIL_4XX, .detail = REPLY_CODE},
    {"rcpt_", CAUSE_RCPT_4XX, .detail = REPLY_CODE},
    {"data_", CAUSE_DATA_4XX, .detail = REPLY_CODE},
    {"quota", CAUSE_QUOTA, .detail = UNREAD_TIME},
};

static unsigned causes_of(const struct retry_error_kind *kind)
{
    return BIT(kind->cause) | kind->also;
}

static bool fits_origin(const struct retry_error_kind *kind, const struct retry_error *error)
{
    return kind->origin == ANY_HOST ||
           (!error->vague && error->via_mx == (kind->origin == MX_HOST));
}

static bool parse_codes(const char *digits, struct retry_error_class *errors)
{
    unsigned first = 4;
    unsigned last = 4;

    if (strlen(digits) != 3 || *digits != '4')
        return false;
    while (*++digits) {
        bool any = tolower((unsigned char)*digits) == 'x';

        if (!any && (first != last || !isdigit((unsigned char)*digits)))
            return false;
        first = first * 10 + (any ? 0 : (unsigned)(*digits - '0'));
        last = last * 10 + (any ? 9 : (unsigned)(*digits - '0'));
    }
    errors->first_code = (uint16_t)first;
    errors->last_code = (uint16_t)last;
    return true;
}

bool retry_error_class_parse(const char *name, struct retry_error_class *errors,
                             struct problem *problem)
{
    for (const struct retry_error_kind *kind = kinds; kind < kinds + COUNT_OF(kinds); kind++) {
        const char *rest = text_after(name, kind->name);

        *errors = (struct retry_error_class){kind, .last_code = UINT16_MAX};
        if (rest && kind->detail == REPLY_CODE)
            return parse_codes(rest, errors) ||
                   problem_set(problem, "\"%s\" must end like 4xx, 45x or 452", name);
        if (rest && kind->detail == UNREAD_TIME && *rest == '_')
            return duration_parse(rest + 1, 0, &errors->unread, problem);
        if (rest && *rest == '\0')
            return true;
    }
    return problem_set(problem, "unknown error name \"%s\"", name);
}

struct retry_error_name retry_error_class_name(const struct retry_error_class *errors)
{
    struct retry_error_name name;
    char detail[24] = "";

    if (errors->kind->detail == REPLY_CODE) {
        (void)snprintf(detail, sizeof detail, "%u", errors->first_code);
        for (int span = errors->last_code - errors->first_code, at = 2; span > 0; span /= 10)
            detail[at--] = 'x';
    } else if (errors->kind->detail == UNREAD_TIME && errors->unread > 0) {
        (void)snprintf(detail, sizeof detail, "_%.22s", duration_text(errors->unread).text);
    }
    (void)snprintf(name.text, sizeof name.text, "%s%s", errors->kind->name, detail);
    return name;
}

/* A 4xx cause whose code is missing counts as 400, so that "rcpt_4xx" always covers it. */
static uint16_t code_of(const struct retry_error *error)
{
    return error->code / 100 == 4 ? error->code : 400;
}

bool retry_error_class_has(const struct retry_error_class *errors, const struct retry_error *error)
{
    return (causes_of(errors->kind) & BIT(error->cause)) && fits_origin(errors->kind, error) &&
           code_of(error) >= errors->first_code && code_of(error) <= errors->last_code &&
           time_max(error->unread, 0) >= errors->unread;
}

bool retry_error_class_covers(const struct retry_error_class *outer,
                              const struct retry_error_class *inner)
{
    return (causes_of(inner->kind) & ~causes_of(outer->kind)) == 0 &&
           (outer->kind->origin == ANY_HOST || outer->kind->origin == inner->kind->origin) &&
           outer->first_code <= inner->first_code && outer->last_code >= inner->last_code &&
           outer->unread <= inner->unread;
}

bool retry_error_class_is_all(const struct retry_error_class *errors)
{
    return errors->kind->cause == CAUSE_OTHER;
}

struct retry_error_name retry_error_name(const struct retry_error *error)
{
    struct retry_error_class exact = {kinds, code_of(error), code_of(error), error->unread};

    while (exact.kind->cause != error->cause || !fits_origin(exact.kind, error))
        exact.kind++;
    return retry_error_class_name(&exact);
}

/* The replies that Exim's -brt takes for "4xx" and "45x": 421 and 454. */
static uint16_t typical_code(const struct retry_error_class *errors)
{
    int span = errors->last_code - errors->first_code;

    return (uint16_t)(errors->first_code + (span > 9 ? 21 : span > 0 ? 4 : 0));
}

struct retry_error retry_error_class_example(const struct retry_error_class *errors)
{
    return (struct retry_error){
        .cause = errors->kind->cause,
        .via_mx = errors->kind->origin == MX_HOST,
        .vague = errors->kind->origin == ANY_HOST,
        .code = errors->kind->detail == REPLY_CODE ? typical_code(errors) : 0,
        .unread = errors->unread,
    };
}

void retry_error_encode(const struct retry_error *error, struct buffer *out)
{
    wire_add_number(out, error->cause);
    wire_add_number(out, error->via_mx);
    wire_add_number(out, error->code);
    wire_add_number(out, (uint64_t)time_min(time_max(error->unread, 0), DURATION_MAX));
}

struct retry_error retry_error_decode(struct wire *in)
{
    struct retry_error error = {.cause = (enum retry_cause)wire_number(in, CAUSE_COUNT - 1)};

    error.via_mx = wire_flag(in);
    error.code = (uint16_t)wire_number(in, UINT16_MAX);
    error.unread = (time_t)wire_number(in, DURATION_MAX);
    return error;
}

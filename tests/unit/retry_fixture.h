/* What the unit tests of src/retry share. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include <cmocka.h>

#include "retry/rules.h"

/* NULL `text` stands for a missing file. The -q interval is `queue_interval`. */
static inline struct retry_rules *try_rules(const char *settings, const char *text,
                                            time_t queue_interval, struct problem *problem)
{
    struct config *config = config_parse(settings, "ringtwice.conf", problem);
    struct textfile file = {0};

    assert_non_null(config);
    assert_true(!text || textfile_decode(&file, text, strlen(text), "retry", problem));
    struct retry_rules *rules =
        retry_rules_parse(config, text ? &file : NULL, queue_interval, problem);
    textfile_close(&file);
    config_free(config);
    return rules;
}

static inline struct retry_rules *make_rules(const char *settings, const char *text)
{
    struct problem problem;
    struct retry_rules *rules = try_rules(settings, text, 0, &problem);

    if (!rules)
        fail_msg("%s", problem.text);
    return rules;
}

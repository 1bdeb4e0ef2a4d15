#include "base/problem.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "base/buffer.h"

__attribute__((format(printf, 3, 0))) static void
describe(struct problem *problem, const char *cause, const char *format, va_list arguments)
{
    struct buffer text = {0};

    buffer_vformat(&text, format, arguments);
    if (cause)
        buffer_format(&text, ": %s", cause);
    (void)snprintf(problem->text, sizeof problem->text, "%s", buffer_text(&text));
    buffer_free(&text);
}

bool problem_set(struct problem *problem, const char *format, ...)
{
    va_list arguments;

    problem->number = 0;
    va_start(arguments, format);
    describe(problem, NULL, format, arguments);
    va_end(arguments);
    return false;
}

bool problem_errno(struct problem *problem, const char *format, ...)
{
    va_list arguments;

    problem->number = errno;
    va_start(arguments, format);
    describe(problem, strerror(problem->number), format, arguments);
    va_end(arguments);
    return false;
}

bool problem_prefix(struct problem *problem, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    describe(problem, problem->text, format, arguments);
    va_end(arguments);
    return false;
}

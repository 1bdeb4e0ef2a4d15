#include "mail/intake.h"

#include <string.h>

#include "mail/header.h"
#include "mail/survey.h"

/* Until the body starts, the current line is at the end of the header, on trial. */
static size_t trial_length(const struct intake *intake)
{
    return intake->in_body || intake->line_is_header ? 0
                                                     : intake->header.length - intake->line_start;
}

static void start_body(struct intake *intake)
{
    size_t length = trial_length(intake);

    buffer_add_text(&intake->body, "\r\n");
    if (length > 0) {
        buffer_add(&intake->body, intake->header.data + intake->line_start, length);
        buffer_set_length(&intake->header, intake->line_start);
    }
    intake->in_body = true;
}

/* Decides whether the current line belongs to the header, unless that is known. */
static void judge_line(struct intake *intake)
{
    if (intake->in_body || intake->line_is_header)
        return;
    const char *line = buffer_text(&intake->header) + intake->line_start;
    size_t length = trial_length(intake);

    if (line[0] == ' ' || line[0] == '\t')
        intake->line_is_header = intake->line_start > 0;
    else
        intake->line_is_header =
            header_starts_field(line, length < LINE_LENGTH_MAX ? length : LINE_LENGTH_MAX);
    if (!intake->line_is_header)
        start_body(intake);
}

static void emit(struct intake *intake, const char *bytes, size_t length)
{
    buffer_add(intake->in_body ? &intake->body : &intake->header, bytes, length);
    if (trial_length(intake) > LINE_LENGTH_MAX)
        judge_line(intake);
}

/* The text has no CR or LF. */
static void add_text(struct intake *intake, const char *text, size_t length)
{
    if (intake->dot_ends && intake->line == INTAKE_LINE_EMPTY && !intake->after_cr && length == 1 &&
        text[0] == '.') {
        intake->line = INTAKE_LINE_DOT;
        return;
    }
    if (intake->line == INTAKE_LINE_DOT)
        emit(intake, ".", 1);
    if (intake->after_cr) {
        judge_line(intake);
        emit(intake, intake->in_body ? "\r\n" : " ", intake->in_body ? 2 : 1);
    }
    emit(intake, text, length);
    intake->line = INTAKE_LINE_TEXT;
    intake->after_cr = false;
}

static bool is_mbox_separator(const struct intake *intake)
{
    const struct buffer *line = &intake->header;

    return !intake->past_first_line && strncmp(buffer_text(line), "From ", strlen("From ")) == 0 &&
           trial_length(intake) > 0 && !header_starts_field(line->data, line->length);
}

static void end_line(struct intake *intake)
{
    if (intake->line == INTAKE_LINE_DOT) {
        intake->ended = true;
    } else if (intake->line == INTAKE_LINE_EMPTY && !intake->in_body) {
        start_body(intake);
    } else if (is_mbox_separator(intake)) {
        buffer_clear(&intake->header);
    } else {
        judge_line(intake);
        emit(intake, "\r\n", 2);
    }
    intake->line = INTAKE_LINE_EMPTY;
    intake->line_start = intake->header.length;
    intake->after_cr = intake->line_is_header = false;
    intake->past_first_line = true;
}

/* The bytes have no LF. */
static void add_to_line(struct intake *intake, const char *at, const char *end)
{
    while (at < end) {
        const char *cr = memchr(at, '\r', (size_t)(end - at));

        if (cr != at)
            add_text(intake, at, (size_t)((cr ? cr : end) - at));
        intake->after_cr = cr != NULL;
        at = cr ? cr + 1 : end;
    }
}

bool intake_add(struct intake *intake, const char *bytes, size_t length, struct problem *problem)
{
    for (const char *end = bytes + length; bytes < end && !intake->ended;) {
        const char *newline = memchr(bytes, '\n', (size_t)(end - bytes));

        add_to_line(intake, bytes, newline ? newline : end);
        if (newline)
            end_line(intake);
        bytes = newline ? newline + 1 : end;
        if (intake->header_size_max &&
            intake->header.length - trial_length(intake) > intake->header_size_max)
            return problem_set(problem, "the header is larger than header_size_max (%llu bytes)",
                               (unsigned long long)intake->header_size_max);
    }
    return true;
}

void intake_end(struct intake *intake)
{
    if (intake->line != INTAKE_LINE_EMPTY)
        end_line(intake);
    if (!intake->in_body)
        start_body(intake);
    intake->ended = true;
}

void intake_free(struct intake *intake)
{
    buffer_free(&intake->header);
    buffer_free(&intake->body);
}

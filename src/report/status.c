/* The second part of a report: the fields of RFC 3464 section 2, and of RFC 6533 section 4. */
#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "report/parts.h"
#include "smtp/xtext.h"

static const struct {
    const char *action;
    const char *status; /* if the outcome has none */
} meanings[OUTCOME_KIND_COUNT] = {
    [OUTCOME_NONE] = {"delayed", "4.0.0"},      [OUTCOME_DELIVERED] = {"delivered", "2.0.0"},
    [OUTCOME_RELAYED] = {"relayed", "2.0.0"},   [OUTCOME_PASSED_ON] = {"relayed", "2.0.0"},
    [OUTCOME_EXPANDED] = {"expanded", "2.0.0"}, [OUTCOME_DEFERRED] = {"delayed", "4.0.0"},
    [OUTCOME_FAILED] = {"failed", "5.0.0"},
};

struct fields {
    const struct report *report;
    struct buffer *out;
    bool global;
};

static const char *orcpt_of(const struct report *report, const struct report_item *item)
{
    return envelope_original(report->envelope, item->index)->orcpt;
}

bool status_is_global(const struct report *report)
{
    for (size_t i = 0; i < report->item_count; i++) {
        const char *orcpt = orcpt_of(report, &report->items[i]);

        if (text_needs_utf8(envelope_address(report->envelope, report->items[i].index)) ||
            (orcpt && text_needs_utf8(orcpt)))
            return true;
    }
    return false;
}

static void add_field(const struct fields *fields, const char *lead, const char *value)
{
    const struct quote_style style = {" ", QUOTE_WIDTH_MAX, .ascii = !fields->global};

    quote_add(fields->out, lead, value, style);
}

static void add_utf8(struct buffer *out, unsigned long code)
{
    static const unsigned char leads[] = {0x00, 0xC0, 0xE0, 0xF0};
    unsigned tail = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000);

    buffer_add_char(out, (char)(leads[tail] | code >> (6 * tail)));
    while (tail-- > 0)
        buffer_add_char(out, (char)(0x80 | (code >> (6 * tail) & 0x3F)));
}

/* Turns each \x{HEX} of a utf-8 address into its character (RFC 6533 section 3). */
static void add_unescaped(struct buffer *out, const char *text)
{
    while (*text) {
        const char *digits = text_after(text, "\\x{");
        char *end = NULL;
        unsigned long code =
            digits && isxdigit((unsigned char)*digits) ? strtoul(digits, &end, 16) : 0;

        if (code >= ' ' && code <= 0x10FFFF && *end == '}') {
            add_utf8(out, code);
            text = end + 1;
        } else {
            buffer_add_char(out, *text++);
        }
    }
}

static void add_xtext_field(const struct fields *fields, const char *lead, const char *xtext)
{
    struct buffer value = {0};

    if (fields->global && text_after(xtext, "utf-8;")) {
        add_unescaped(&value, xtext);
    } else if (!xtext_decode(&value, xtext)) {
        buffer_clear(&value);
        buffer_add_text(&value, xtext);
    }
    add_field(fields, lead, buffer_text(&value));
    buffer_free(&value);
}

/* RFC 3463 section 2. */
static bool is_status(const char *text)
{
    if (!text || !*text || !strchr("245", *text++))
        return false;
    for (int part = 0; part < 2; part++) {
        size_t digits = *text == '.' ? strspn(++text, "0123456789") : 0;

        if (digits < 1 || digits > 3)
            return false;
        text += digits;
    }
    return !*text;
}

static void add_diagnosis(const struct fields *fields, const struct report_item *item)
{
    const struct outcome *outcome = item->outcome;
    char *reason = item_reason(fields->report, item);

    if (outcome->host && outcome->host[0] != '/')
        add_field(fields, "Remote-MTA: dns; ", outcome->host);
    if (item_shows_reply(item))
        add_field(fields, outcome->host ? "Diagnostic-Code: smtp; " : "Diagnostic-Code: x-unix; ",
                  outcome->reply);
    else if (*reason && (outcome->kind == OUTCOME_FAILED || outcome->kind == OUTCOME_DEFERRED))
        add_field(fields, "Diagnostic-Code: x-ringtwice; ", reason);
    free(reason);
}

static void add_recipient(const struct fields *fields, const struct report_item *item)
{
    const struct outcome *outcome = item->outcome;
    const char *orcpt = orcpt_of(fields->report, item);
    char *address = item_address(fields->report, item);

    buffer_add_text(fields->out, "\r\n");
    /* Only what the sender gave may stand here (RFC 3461 section 6.3). */
    if (orcpt)
        add_xtext_field(fields, "Original-Recipient: ", orcpt);
    add_field(fields,
              text_needs_utf8(address) ? "Final-Recipient: utf-8; " : "Final-Recipient: rfc822; ",
              address);
    add_field(fields, "Action: ", meanings[outcome->kind].action);
    add_field(fields, "Status: ",
              is_status(outcome->status) ? outcome->status : meanings[outcome->kind].status);
    add_diagnosis(fields, item);
    if (item_has_deadline(item))
        add_field(fields, "Will-Retry-Until: ", clock_mail_date(item->gives_up).text);
    free(address);
}

void status_add(const struct report *report, struct buffer *out)
{
    const struct fields fields = {report, out, status_is_global(report)};

    if (report->envelope->envid)
        add_xtext_field(&fields, "Original-Envelope-Id: ", report->envelope->envid);
    add_field(&fields, "Reporting-MTA: dns; ", report->config->hostname);
    add_field(&fields, "Arrival-Date: ", clock_mail_date(report->envelope->arrived).text);
    add_field(&fields, "X-Ringtwice-Queue-Id: ", report->id);
    for (size_t i = 0; i < report->item_count; i++)
        add_recipient(&fields, &report->items[i]);
}

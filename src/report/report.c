/* The frame of a report: its header, and the three parts of a multipart/report (RFC 6522). */
#include "report/report.h"

#include <inttypes.h>
#include <stdlib.h>

#include "base/idn.h"
#include "mail/address.h"
#include "report/parts.h"

static bool returns_eight_bit(const struct report *report)
{
    unsigned traits =
        TRAIT_EIGHT_BIT_HEADER | (report_returns_body(report) ? TRAIT_EIGHT_BIT_BODY : 0);

    return report->facts->traits & traits;
}

static const char *returned_type(const struct report *report)
{
    bool global = report->envelope->smtputf8 && report->facts->traits & TRAIT_EIGHT_BIT_HEADER;

    if (report_returns_body(report))
        return global ? "message/global" : "message/rfc822";
    return global ? "message/global-headers" : "text/rfc822-headers";
}

/* The address for To, in ASCII if it has such a form (RFC 6531 section 3.2). Allocated. */
static char *addressee(const struct report *report)
{
    char *address = address_qualify(report->to, report->config->hostname);
    const char *domain = address_domain(address);
    char *ascii = text_is_ascii(domain) ? NULL : idn_to_ascii(domain);
    char *result = mem_format("%.*s%s", (int)(domain - address), address, ascii ? ascii : domain);

    free(ascii);
    free(address);
    return result;
}

/*
 * The parts may be encoded on their way, so only the header counts (RFC 6533 section 4.5). A sender
 * who came without SMTPUTF8 can be reached without it.
 */
bool report_needs_utf8(const struct report *report)
{
    char *address = addressee(report);
    bool needed = report->envelope->smtputf8 && text_needs_utf8(address);

    free(address);
    return needed;
}

/* The boundary is random, so no returned message or quoted reply can contain it. */
static void add_boundary(const struct report *report, struct buffer *out)
{
    buffer_format(out, "=_report_%016" PRIx64, report->unique);
}

static void add_encoding(bool eight_bit, struct buffer *out)
{
    if (eight_bit)
        buffer_add_text(out, "Content-Transfer-Encoding: 8bit\r\n");
}

static void add_header(const struct report *report, const char *status_type, struct buffer *out)
{
    const struct config *config = report->config;
    char *address = addressee(report);
    char *to = mem_format("<%s>", address);

    buffer_format(out, "From: Mail Delivery System <MAILER-DAEMON@%s>\r\n", config->origin);
    quote_add(out, "To: ", to, (struct quote_style){.indent = " ", .width = QUOTE_WIDTH_MAX});
    buffer_format(out, "Subject: %s\r\n", notice_subject(report));
    buffer_format(out, "Date: %s\r\n", clock_mail_date(report->now).text);
    buffer_format(out, "Message-ID: <%s.%016" PRIx64 "@%s>\r\n", report->id, report->unique,
                  config->hostname);
    /* RFC 3834 section 5. */
    buffer_format(out, "Auto-Submitted: %s\r\n",
                  report->to_postmaster ? "auto-generated" : "auto-replied");
    buffer_add_text(out, "MIME-Version: 1.0\r\n");
    buffer_format(out, "Content-Type: multipart/report; report-type=%s;\r\n\tboundary=\"",
                  status_type + sizeof "message");
    add_boundary(report, out);
    buffer_add_text(out, "\"\r\n");
    free(address);
    free(to);
}

static void start_part(const struct report *report, const char *type, bool eight_bit,
                       struct buffer *out)
{
    buffer_add_text(out, "\r\n--");
    add_boundary(report, out);
    buffer_format(out, "\r\nContent-Type: %s\r\n", type);
    add_encoding(eight_bit, out);
    buffer_add_text(out, "\r\n");
}

void report_add_start(const struct report *report, struct buffer *out)
{
    bool global = status_is_global(report);
    const char *status_type = global ? "message/global-delivery-status" : "message/delivery-status";
    struct buffer notice = {0};

    notice_add(report, &notice);
    bool notice_is_eight_bit = !text_is_ascii(buffer_text(&notice));
    add_header(report, status_type, out);
    add_encoding(notice_is_eight_bit || global || returns_eight_bit(report), out);
    start_part(report, "text/plain; charset=utf-8", notice_is_eight_bit, out);
    buffer_add(out, notice.data, notice.length);
    start_part(report, status_type, global, out);
    status_add(report, out);
    start_part(report, returned_type(report), returns_eight_bit(report), out);
    buffer_free(&notice);
}

void report_add_end(const struct report *report, struct buffer *out)
{
    buffer_add_text(out, "\r\n--");
    add_boundary(report, out);
    buffer_add_text(out, "--\r\n");
}

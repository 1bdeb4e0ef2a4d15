/* ringtwice summary: a day's mail in figures. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sysexits.h>

#include "cmd/ringtwice/log/digest.h"
#include "cmd/ringtwice/log/request.h"
#include "cmd/ringtwice/output.h"

enum {
    TOP_DEFAULT = 10
};

/* The first TRAFFIC_COLUMNS are also counted by day and by hour. */
static const struct total {
    enum entry_kind kind;
    const char *name;
    const char *words;
} totals[] = {
    {ENTRY_RECEIVED, "received", "messages received"},
    {ENTRY_DELIVERED, "delivered", "recipients delivered"},
    {ENTRY_DEFERRED, "deferred", "deferrals"},
    {ENTRY_FAILED, "failed", "recipients failed"},
    {ENTRY_REFUSED, "refused", "refusals of clients' mail or commands"},
    {ENTRY_EXPANDED, "expanded", "aliases and forwards followed"},
    {ENTRY_BOUNCE, "bounces", "bounces written"},
    {ENTRY_DELAY_WARNING, "delay_warnings", "delay warnings written"},
    {ENTRY_RECEIPT, "receipts", "receipts written"},
    {ENTRY_HELD, "held", "messages held"},
    {ENTRY_REMOVED, "removed", "messages removed by an order"},
    {ENTRY_DISCARDED, "discarded", "messages discarded by a filter"},
    {ENTRY_ABANDONED, "abandoned", "messages abandoned by the client"},
    {ENTRY_LOGIN_FAILED, "failed_logins", "failed logins"},
    {ENTRY_WARNING, "warnings", "warnings"},
    {ENTRY_ERROR, "errors", "errors"},
    {ENTRY_STARTED, "starts", "starts of the server"},
    {ENTRY_RELOADED, "reloads", "reloads"},
    {ENTRY_STOPPED, "stops", "stops of the server"},
};

enum {
    TRAFFIC_COLUMNS = 5
};

enum columns {
    COUNT_ONLY,
    WITH_BYTES,
    WITH_DELAYS,
};

/* Trouble comes first, as a reader may not get far. */
static const struct section {
    enum digest_list list;
    const char *name; /* in JSON, which has each list once */
    const char *title;
    enum columns columns;
    enum tally_order order;
} sections[] = {
    {DIGEST_ERRORS, "errors", "Errors"},
    {DIGEST_WARNINGS, "warnings", "Warnings"},
    {DIGEST_FAILURES, "failures", "Reasons for failures"},
    {DIGEST_DEFERRALS, "deferrals", "Reasons for deferrals"},
    {DIGEST_REFUSALS, "refusals", "Reasons for refusals"},
    {DIGEST_REFUSED_CLIENTS, "refused_clients", "Refused clients"},
    {DIGEST_LOGIN_CLIENTS, "failed_logins", "Clients with failed logins"},
    {DIGEST_RECIPIENT_DOMAINS, "recipient_domains", "Recipient domains", WITH_DELAYS},
    {DIGEST_SENDER_DOMAINS, "sender_domains", "Sender domains", WITH_BYTES},
    {DIGEST_SENDERS, "senders", "Senders by messages", WITH_BYTES},
    {DIGEST_SENDERS, NULL, "Senders by size", WITH_BYTES, TALLY_BY_BYTES},
    {DIGEST_RECIPIENTS, "recipients", "Recipients by messages", WITH_BYTES},
    {DIGEST_RECIPIENTS, NULL, "Recipients by size", WITH_BYTES, TALLY_BY_BYTES},
};

struct size_text {
    char text[24];
};

static struct size_text size_text(uint64_t bytes)
{
    static const char *const units[] = {"", "k", "M", "G", "T", "P"};
    struct size_text result;
    size_t unit = 0;

    for (; bytes >= 10000 && unit + 1 < COUNT_OF(units); unit++)
        bytes = (bytes + 512) / 1024;
    (void)snprintf(result.text, sizeof result.text, "%" PRIu64 "%s", bytes, units[unit]);
    return result;
}

static time_t mean_delay(const struct tally_row *row)
{
    return row->timed ? (time_t)(row->delay_sum / row->timed) : 0;
}

static size_t rows_shown(const struct tally *tally, uint64_t top)
{
    return tally->rows.count < top ? tally->rows.count : (size_t)top;
}

static void print_row(const struct tally_row *row, enum columns columns)
{
    if (columns == COUNT_ONLY)
        output_line("%9" PRIu64 "  %s", row->count, row->key);
    else if (columns == WITH_BYTES)
        output_line("%9" PRIu64 " %6s  %s", row->count, size_text(row->bytes).text, row->key);
    else
        output_line("%9" PRIu64 " %6s %9" PRIu64 " %7" PRIu64 " %10s %8s  %s", row->count,
                    size_text(row->bytes).text, row->deferred, row->failed,
                    row->timed ? output_span(mean_delay(row)).text : "-",
                    row->timed ? output_span(row->delay_max).text : "-", row->key);
}

static void print_section(const struct digest *digest, const struct section *section, uint64_t top)
{
    const struct tally *tally = &digest->lists[section->list];
    size_t shown = rows_shown(tally, top);

    if (shown == 0)
        return;
    struct tally_row **rows = tally_largest(tally, section->order, shown);

    output_blank();
    if (shown < tally->rows.count)
        output_line("%s (the first %zu of %zu)", section->title, shown, tally->rows.count);
    else
        output_line("%s", section->title);
    if (section->columns == WITH_DELAYS)
        output_line("delivered  bytes  deferred  failed mean delay  longest");
    for (size_t i = 0; i < shown; i++)
        print_row(rows[i], section->columns);
    free(rows);
}

static bool has_any(const struct traffic *traffic, size_t columns)
{
    for (size_t i = 0; i < columns; i++)
        if (traffic->lines[totals[i].kind] > 0)
            return true;
    return false;
}

/* Without `traffic` it prints the heading. */
static void print_traffic(const char *label, const struct traffic *traffic)
{
    printf(traffic ? "%-10s" : "\n%-10s", label);
    for (size_t i = 0; i < TRAFFIC_COLUMNS; i++) {
        if (traffic)
            printf(" %10" PRIu64, traffic->lines[totals[i].kind]);
        else
            printf(" %10s", totals[i].name);
    }
    output_blank();
}

static void print_totals(const struct digest *digest)
{
    const struct tally *lists = digest->lists;

    for (size_t i = 0; i < COUNT_OF(totals); i++) {
        enum entry_kind kind = totals[i].kind;
        uint64_t count = digest->total.lines[kind];

        if (count == 0 && i >= TRAFFIC_COLUMNS)
            continue;
        printf("%9" PRIu64 "  %s", count, totals[i].words);
        if (count > 0 && kind == ENTRY_RECEIVED)
            printf(" (bytes: %s, senders: %zu, domains: %zu)",
                   size_text(digest->bytes_received).text, lists[DIGEST_SENDERS].rows.count,
                   lists[DIGEST_SENDER_DOMAINS].rows.count);
        else if (count > 0 && kind == ENTRY_DELIVERED)
            printf(" (bytes: %s, addresses: %zu)", size_text(digest->bytes_delivered).text,
                   lists[DIGEST_RECIPIENTS].rows.count);
        else if (count > 0 && kind == ENTRY_DEFERRED)
            printf(" (messages: %" PRIu64 ")", digest->messages_deferred);
        output_blank();
    }
}

static void print_text(const struct digest *digest, const struct source *source, uint64_t top)
{
    output_line("Mail from %s to %s, in %s",
                clock_text("%F %R", digest->since ? digest->since : source->oldest).text,
                clock_text("%F %R", time_min(digest->until, clock_now())).text,
                buffer_text(&source->places));
    output_blank();
    print_totals(digest);
    for (size_t i = 0; i < COUNT_OF(sections); i++)
        print_section(digest, &sections[i], top);
    if (top == 0 || !has_any(&digest->total, TRAFFIC_COLUMNS))
        return;
    if (digest->day_count > 1)
        print_traffic("Day", NULL);
    for (size_t i = 0; digest->day_count > 1 && i < digest->day_count; i++)
        print_traffic(digest->days[i].date, &digest->days[i].traffic);
    print_traffic("Hour", NULL);
    for (int hour = 0; hour < (int)COUNT_OF(digest->hours); hour++) {
        char label[32];

        (void)snprintf(label, sizeof label, "%02d-%02d", hour, hour + 1);
        if (has_any(&digest->hours[hour], TRAFFIC_COLUMNS))
            print_traffic(label, &digest->hours[hour]);
    }
}

static void add_json_traffic(struct buffer *out, const struct traffic *traffic, size_t columns)
{
    for (size_t i = 0; i < columns; i++)
        buffer_format(out, ", \"%s\": %" PRIu64, totals[i].name, traffic->lines[totals[i].kind]);
    buffer_add_char(out, '}');
}

static void add_json_section(struct buffer *out, const struct digest *digest,
                             const struct section *section, uint64_t top)
{
    const struct tally *tally = &digest->lists[section->list];
    struct tally_row **rows = tally_largest(tally, section->order, rows_shown(tally, top));

    buffer_format(out, ", \"%s\": [", section->name);
    for (size_t i = 0; i < rows_shown(tally, top); i++) {
        buffer_format(out, "%s{\"name\": ", i > 0 ? ", " : "");
        output_add_json(out, rows[i]->key);
        buffer_format(out, ", \"count\": %" PRIu64, rows[i]->count);
        if (section->columns != COUNT_ONLY)
            buffer_format(out, ", \"bytes\": %" PRIu64, rows[i]->bytes);
        if (section->columns == WITH_DELAYS)
            buffer_format(out,
                          ", \"deferred\": %" PRIu64 ", \"failed\": %" PRIu64
                          ", \"delay_mean\": %lld, \"delay_max\": %lld",
                          rows[i]->deferred, rows[i]->failed, (long long)mean_delay(rows[i]),
                          (long long)rows[i]->delay_max);
        buffer_add_char(out, '}');
    }
    buffer_add_char(out, ']');
    free(rows);
}

static void print_json(const struct digest *digest, uint64_t top)
{
    struct buffer out = {0};

    buffer_format(&out,
                  "{\"since\": %lld, \"until\": %lld, \"totals\": {\"bytes_received\": %" PRIu64
                  ", \"bytes_delivered\": %" PRIu64 ", \"messages_deferred\": %" PRIu64,
                  (long long)digest->since, (long long)time_min(digest->until, clock_now()),
                  digest->bytes_received, digest->bytes_delivered, digest->messages_deferred);
    add_json_traffic(&out, &digest->total, COUNT_OF(totals));
    for (size_t i = 0; i < COUNT_OF(sections); i++)
        if (sections[i].name)
            add_json_section(&out, digest, &sections[i], top);
    buffer_add_text(&out, ", \"days\": [");
    for (size_t i = 0; i < digest->day_count; i++) {
        buffer_format(&out, "%s{\"day\": \"%s\"", i > 0 ? ", " : "", digest->days[i].date);
        add_json_traffic(&out, &digest->days[i].traffic, TRAFFIC_COLUMNS);
    }
    buffer_add_text(&out, "], \"hours\": [");
    for (size_t i = 0; i < COUNT_OF(digest->hours); i++) {
        buffer_format(&out, "%s{\"hour\": %zu", i > 0 ? ", " : "", i);
        add_json_traffic(&out, &digest->hours[i], TRAFFIC_COLUMNS);
    }
    printf("%s]}\n", out.data);
    buffer_free(&out);
}

static void take(void *digest, const struct entry *entry)
{
    digest_add(digest, entry);
}

static int run(const struct invocation *call)
{
    static const struct option words[] = {LOG_REQUEST_OPTIONS,
                                          {"top", required_argument, NULL, 't'},
                                          {"quiet", no_argument, NULL, 'q'},
                                          {0}};
    struct log_request request = {0};
    uint64_t top = TOP_DEFAULT;
    bool quiet = false;

    for (int option; (option = log_request_option(&request, call, words)) != -1;) {
        if (option == 'q')
            quiet = true;
        else if (text_equal(optarg, "all"))
            top = UINT64_MAX;
        else if (!text_number(optarg, UINT32_MAX, &top))
            command_misuse(call, "--top takes a number or \"all\", not \"%s\"", optarg);
    }
    if (optind < call->argc)
        command_misuse(call, "unexpected \"%s\"; name a day with --day, and a log with --file",
                       call->argv[optind]);
    if (!request.has_period && request.source.files.count == 0)
        request.since = clock_now() - DAY;
    struct digest digest = {request.since, request.until};
    int status = log_request_read(&request, call->config, take, &digest);
    /* Zeros for a log that cannot be read would look like a quiet day. */
    bool shown = has_any(&digest.total, COUNT_OF(totals)) || (status == EX_OK && !quiet);

    if (shown && request.json)
        print_json(&digest, top);
    else if (shown)
        print_text(&digest, &request.source, top);
    digest_free(&digest);
    source_free(&request.source);
    return status;
}

const struct command command_summary = {
    "summary",
    "count a day's mail in the log: totals, trouble, domains, senders and recipients",
    "usage: ringtwice summary [OPTION...]\n"
    "\n"
    "Without a time, it covers the last 24 hours, or all of the files that --file names.\n"
    "\n" LOG_REQUEST_HELP "  --top COUNT   the length of each list: 10, another number, or all\n"
    "  --quiet       print nothing if nothing has happened\n"
    "  --json        one object\n"
    "\n"
    "example: ringtwice summary --day yesterday\n",
    run,
};

/*
 * Postfix keeps a message in one file of records: a type, a length and that many bytes. They form
 * three segments: the envelope, the content, and more of the envelope. A milter's changes lie after
 * the end, and pointer records lead there and back.
 */
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/table.h"
#include "import/queue/format.h"
#include "mail/address.h"
#include "smtp/xtext.h"

enum record_type {
    RECORD_SIZES = 'C',
    RECORD_TIME = 'T',
    RECORD_FULL_NAME = 'F',
    RECORD_SENDER = 'S',
    RECORD_ATTRIBUTE = 'A',
    RECORD_RECIPIENT = 'R',
    RECORD_DONE = 'D',
    RECORD_CANCELLED = '/', /* a recipient that a milter removed */
    RECORD_FILTER = 'L',
    RECORD_INSPECTOR = 'I',
    RECORD_REDIRECT = '>',
    RECORD_VERP = 'V',
    RECORD_KILL = 'K',
    RECORD_CONTENT = 'M',
    RECORD_LINE = 'N',
    RECORD_PART_OF_LINE = 'L',
    RECORD_CONTENT_END = 'X',
    RECORD_END = 'E',
    RECORD_POINTER = 'p',
    RECORD_PADDING = 'w',
};

/* The original recipient, the time of the warning, and three that are obsolete. */
#define RECORDS_OF_NO_USE "OWreP"

enum {
    RECORD_SIZE_MAX = 16 << 20,
    SIZES_FIELDS = 6, /* the last has the options */
    OPTION_SMTPUTF8 = 1,
    OPTIONS_HAS_UTF8 = 7 << 1,  /* in the header, the sender or a recipient */
    OPTION_REQUIRETLS = 1 << 5, /* the bit below it is for "TLS-Required: no" */
    TRACE_ONLY_VERIFY = 3 << 8,
};

struct records {
    FILE *file;
    int64_t allowance; /* of bytes; no record is read twice unless pointers form a loop */
    int type;
    struct buffer data;
};

/* What is known only when all records have been read, or belongs to the next recipient. */
struct reading {
    struct old_message *message;
    struct table unreported; /* recipients that have failed, but whose bounce was not yet sent */
    unsigned notify;
    char *orcpt;
    char *client;
    char *redirect;
    char verp[3];
    bool logged_in;
    bool has_sizes;
    bool is_void; /* a probe of an address, or discarded */
};

static bool is_in(const char *path, const char *queue)
{
    size_t length = strlen(queue);

    return strncmp(path, queue, length) == 0 && (path[length] == '/' || !path[length]);
}

static bool holds_mail(const char *folder)
{
    static const char *const queues[] = {"maildrop", "incoming", "active", "deferred",
                                         "hold",     "corrupt",  "bounce"};

    for (size_t i = 0; i < COUNT_OF(queues); i++)
        if (is_in(folder, queues[i]))
            return true;
    return false;
}

static char *identify(const char *path, enum old_part *part)
{
    *part = is_in(path, "bounce") ? PART_JOURNAL : PART_CONTROL;
    return holds_mail(path) ? mem_strdup(old_file_name(path)) : NULL;
}

static bool start_records(struct records *records, const struct old_message *message,
                          struct problem *problem)
{
    *records = (struct records){message->parts[PART_CONTROL], message->status.st_size};
    return fseeko(records->file, 0, SEEK_SET) == 0 || problem_errno(problem, "cannot read it");
}

static bool ends_early(const struct records *records, struct problem *problem)
{
    return ferror(records->file) ? problem_errno(problem, "cannot read it")
                                 : problem_set(problem, "it is cut short, or is no queue file");
}

/* The length has seven bits in each byte, the lowest first. */
static bool read_record(struct records *records, struct problem *problem)
{
    uint64_t length = 0;
    int byte = 0x80;

    records->type = getc(records->file);
    records->allowance--;
    for (unsigned shift = 0; byte & 0x80; shift += 7, records->allowance--) {
        if (records->type == EOF || shift > 28 || (byte = getc(records->file)) == EOF)
            return ends_early(records, problem);
        length |= (uint64_t)(byte & 0x7F) << shift;
    }
    buffer_clear(&records->data);
    if (length > RECORD_SIZE_MAX ||
        fread(buffer_reserve(&records->data, length), 1, length, records->file) != length)
        return ends_early(records, problem);
    buffer_set_length(&records->data, length);
    records->allowance -= (int64_t)length;
    return records->allowance >= 0 || problem_set(problem, "its pointer records form a loop");
}

/* Follows pointers. One with the value 0 only keeps room for a later change. */
static bool next_record(struct records *records, struct problem *problem)
{
    while (read_record(records, problem)) {
        uint64_t offset = 0;

        if (records->type != RECORD_POINTER && records->type != RECORD_PADDING)
            return true;
        if (records->type == RECORD_POINTER &&
            (!old_number(records->data.data, INT64_MAX, &offset) ||
             (offset > 0 && fseeko(records->file, (off_t)offset, SEEK_SET) < 0)))
            return problem_set(problem, "it has a broken pointer record");
    }
    return false;
}

/* Reads up to the end of the content. With NULL, it only passes over it. */
static bool read_lines(struct records *records, struct content *content, struct problem *problem)
{
    while (next_record(records, problem)) {
        if (records->type == RECORD_CONTENT_END)
            return true;
        if (records->type == RECORD_LINE)
            buffer_add_char(&records->data, '\n');
        else if (records->type != RECORD_PART_OF_LINE)
            return problem_set(problem, "its content has a record of type %d", records->type);
        if (content && !content_add(content, records->data.data, records->data.length, problem))
            break;
    }
    return false;
}

static void set_encoded(char **slot, const char *text)
{
    struct buffer xtext = {0};

    xtext_encode(&xtext, text);
    mem_replace(slot, xtext.data);
    buffer_free(&xtext);
}

static void take_attribute(struct reading *reading, const char *text)
{
    struct envelope *envelope = &reading->message->envelope;
    const char *value;
    uint64_t number;

    if ((value = text_after(text, "notify_flags=")) && old_number(value, NOTIFY_ALL_BITS, &number))
        reading->notify = (unsigned)number;
    else if ((value = text_after(text, "ret_flags=")) && old_number(value, RETURN_HEADERS, &number))
        envelope->dsn_return = (enum dsn_return)number;
    else if ((value = text_after(text, "trace_flags=")) && old_number(value, INT32_MAX, &number))
        reading->is_void |= (number & TRACE_ONLY_VERIFY) != 0;
    else if ((value = text_after(text, "dsn_orig_rcpt=")))
        set_encoded(&reading->orcpt, value);
    else if ((value = text_after(text, "envelope_id=")))
        set_encoded(&envelope->envid, value);
    else if ((value = text_after(text, "encoding=")))
        envelope->eight_bit = text_equal(value, "8bit");
    else if ((value = text_after(text, "log_client_address=")))
        mem_replace(&reading->client, value);
    else if ((value = text_after(text, "sasl_username=")))
        reading->logged_in = *value != '\0';
}

static void take_sizes(struct reading *reading, const char *text)
{
    uint64_t options = 0;

    for (size_t i = 0; text && i < SIZES_FIELDS; i++)
        text = old_number(text, INT64_MAX, &options);
    reading->has_sizes = true;
    reading->message->envelope.smtputf8 =
        text && options & OPTION_SMTPUTF8 && options & OPTIONS_HAS_UTF8;
    if (text && options & OPTION_REQUIRETLS)
        old_message_doubt(reading->message, "its sender asked for REQUIRETLS");
}

/*
 * Postfix stores a local part without its quotes. A recipient that has failed without a report is
 * tried again, and so gets its bounce from us.
 */
static void take_recipient(struct reading *reading, int type, const char *text)
{
    char *address = address_quote(text);
    bool is_unreported =
        table_find(&reading->unreported, text) || table_find(&reading->unreported, address);

    if (type == RECORD_RECIPIENT || (type == RECORD_DONE && is_unreported)) {
        struct recipient *recipient =
            recipients_add(&reading->message->envelope.recipients, RECIPIENT_ADDRESS, address);

        recipient->notify = reading->notify;
        mem_replace(&recipient->orcpt, reading->orcpt);
    } else if (type == RECORD_DONE) {
        old_message_add_finished(reading->message, RECIPIENT_ADDRESS, address, OUTCOME_DELIVERED);
    }
    reading->notify = 0;
    mem_replace(&reading->orcpt, NULL);
    free(address);
}

static bool take_record(struct reading *reading, const struct records *records,
                        struct problem *problem)
{
    struct old_message *message = reading->message;
    const char *text = records->data.data;
    uint64_t time;

    if (strlen(text) != records->data.length)
        return problem_set(problem, "its envelope has a NUL byte");
    switch (records->type) {
    case RECORD_SIZES:
        take_sizes(reading, text);
        return true;
    case RECORD_TIME:
        if (!message->envelope.arrived && old_number(text, TIME_NEVER, &time))
            message->envelope.arrived = (time_t)time;
        return true;
    case RECORD_FULL_NAME:
        mem_replace(&message->full_name, *text ? text : NULL);
        return true;
    case RECORD_SENDER: /* a milter's change comes later, and counts */
        free(message->envelope.sender);
        message->envelope.sender = address_quote(text);
        return true;
    case RECORD_ATTRIBUTE:
        take_attribute(reading, text);
        return true;
    case RECORD_RECIPIENT:
    case RECORD_DONE:
    case RECORD_CANCELLED:
        take_recipient(reading, records->type, text);
        return true;
    case RECORD_FILTER:
    case RECORD_INSPECTOR:
        if (*text)
            old_message_doubt(message, "it was still to pass Postfix's content filter");
        return true;
    case RECORD_REDIRECT:
        mem_replace(&reading->redirect, text);
        return true;
    case RECORD_VERP:
        if (records->data.length == 2)
            memcpy(reading->verp, text, 2);
        return true;
    case RECORD_KILL:
        reading->is_void = true;
        return true;
    default:
        return (records->type && strchr(RECORDS_OF_NO_USE, records->type)) ||
               problem_set(problem, "its envelope has a record of type %d", records->type);
    }
}

static bool read_segment(struct reading *reading, struct records *records, int last,
                         struct problem *problem)
{
    while (next_record(records, problem)) {
        if (records->type == last)
            return true;
        if (!take_record(reading, records, problem))
            break;
    }
    return false;
}

/* A local submitter's uid is kept only in the Received field with which the content starts. */
static bool read_submitter(struct records *records, struct envelope *envelope,
                           struct problem *problem)
{
    static const char marker[] = ", from userid ";
    int64_t allowance = records->allowance;
    off_t start = ftello(records->file);
    uint64_t uid = UID_UNKNOWN;

    if (!next_record(records, problem))
        return false;
    const char *found = strstr(records->data.data, marker);
    if (found && text_after(records->data.data, "Received: by "))
        (void)old_number(found + strlen(marker), UINT32_MAX, &uid);
    envelope->uid = (uid_t)uid;
    records->allowance = allowance;
    return fseeko(records->file, start, SEEK_SET) == 0 || problem_errno(problem, "cannot read it");
}

static bool read_bounce_log(struct reading *reading, struct problem *problem)
{
    struct buffer log = {0};
    bool loaded = old_message_load(reading->message, PART_JOURNAL, &log, problem);
    char *at = log.data;

    for (const char *line; loaded && (line = old_next_line(&at, log.data + log.length));)
        if ((line = text_after(line, "recipient=")))
            (void)table_add_key(&reading->unreported, line);
    buffer_free(&log);
    return loaded;
}

static void redirect(struct old_message *message, const char *target)
{
    char *address = address_quote(target);

    recipients_truncate(&message->envelope.recipients, 0);
    recipients_add(&message->envelope.recipients, RECIPIENT_ADDRESS, address);
    free(address);
}

/* Each recipient gets a sender of its own, as in owner+ann=a.test@list.test. */
static void apply_verp(struct envelope *envelope, const char *delimiters)
{
    char *owner = address_local_part(envelope->sender);

    for (size_t i = 0; i < envelope->recipients.count; i++) {
        struct recipient *recipient = &envelope->recipients.items[i];
        char *local = address_local_part(recipient->address);
        char *sender = mem_format("%s%c%s%c%s%s", owner, delimiters[0], local, delimiters[1],
                                  address_domain(recipient->address),
                                  envelope->sender + address_local_length(envelope->sender));

        recipient->sender = address_quote(sender);
        free(sender);
        free(local);
    }
    free(owner);
}

static void conclude(const struct reading *reading)
{
    struct old_message *message = reading->message;
    struct envelope *envelope = &message->envelope;

    message->follows_routes = true;
    /* `postsuper -r` also puts mail into maildrop, which has been through all this before. */
    message->is_untidy = message->is_submission = !reading->has_sizes;
    if (message->is_submission)
        envelope->uid = message->status.st_uid;
    old_message_set_origin(message, reading->has_sizes ? reading->client : NULL,
                           reading->has_sizes && reading->logged_in);
    if (reading->is_void)
        recipients_truncate(&envelope->recipients, 0);
    if (reading->redirect && old_message_count_waiting(message) > 0)
        redirect(message, reading->redirect);
    if (*reading->verp && envelope->sender && *envelope->sender) {
        address_complete(&envelope->sender, message->config->origin);
        apply_verp(envelope, reading->verp);
    }
    if (is_in(message->path, "hold"))
        envelope->start = START_HELD;
    if ((message->status.st_mode & (S_IXGRP | S_IXOTH)) == S_IXGRP)
        old_message_doubt(message, "`postsuper -e` had marked it to be returned");
}

/* The owner's execute bit is set last, just before the message is acknowledged. */
static bool is_ready(struct old_message *message, struct problem *problem)
{
    const char *path = message->path;

    if (is_in(path, "corrupt"))
        return problem_set(problem, "Postfix found it corrupt");
    if (message->status.st_mode & S_IXUSR)
        return true;
    message->is_unfinished = !is_in(path, "active") && !is_in(path, "deferred");
    return problem_set(problem, "its mode does not mark it as complete");
}

static bool read_envelope(struct old_message *message, struct problem *problem)
{
    struct reading reading = {message};
    struct records records = {0};
    bool fine = is_ready(message, problem) && read_bounce_log(&reading, problem) &&
                start_records(&records, message, problem) &&
                read_segment(&reading, &records, RECORD_CONTENT, problem) &&
                read_submitter(&records, &message->envelope, problem) &&
                read_lines(&records, NULL, problem) &&
                read_segment(&reading, &records, RECORD_END, problem);

    if (fine)
        conclude(&reading);
    buffer_free(&records.data);
    table_free_keys(&reading.unreported);
    free(reading.orcpt);
    free(reading.client);
    free(reading.redirect);
    return fine;
}

static bool read_content(struct old_message *message, struct content *content,
                         struct problem *problem)
{
    struct records records;
    bool fine = start_records(&records, message, problem);

    while (fine && records.type != RECORD_CONTENT)
        fine = next_record(&records, problem);
    fine = fine && read_lines(&records, content, problem);
    buffer_free(&records.data);
    return fine;
}

const struct queue_format postfix_queue = {
    .server = "postfix",
    .folders = {"/var/spool/postfix"},
    .programs = {"master", "qmgr", "oqmgr", "pickup", "cleanup", "smtp", "lmtp", "local", "virtual",
                 "pipe", "bounce"},
    .holds_mail = holds_mail,
    .identify = identify,
    .read_envelope = read_envelope,
    .read_content = read_content,
};

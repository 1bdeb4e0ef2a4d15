/*
 * sendmail keeps a message in qfID (envelope and header) and dfID (body). The first is named hfID
 * in quarantine, and QfID once sendmail has given up on it. It lists the recipients that wait, with
 * aliases already expanded; a C line names the address that the following ones came from.
 */
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/table.h"
#include "import/queue/format.h"
#include "mail/address.h"
#include "mail/header.h"
#include "mail/mailbox.h"
#include "route/targets.h"

/* A conditional field goes out if the mailer has one of its flags. These are the SMTP mailer's. */
#define SMTP_MAILER_FLAGS "mDFMuXa"

enum {
    VERSION_MIN = 2,
    VERSION_MAX = 8,
    META_QUOTE = 0xFF, /* stands before a byte that would otherwise mean a macro or an operator */
};

/* The texts point into the file. */
struct reading {
    struct old_message *message;
    struct table macros; /* the names of those that have a value */
    char *client;
    bool logged_in;
    bool is_report;

    const char *controller;       /* the user of the latest C line, or "" */
    const char *expanded_address; /* the address in that line, or NULL */
    const char *orcpt;            /* these two belong to the next recipient */
    const char *final_recipient;
};

/* Any folder may be a queue group's, or the qf/ or df/ of one. xf/ has only transcripts. */
static bool holds_mail(const char *folder)
{
    const char *name = old_file_name(folder);

    return *name != '.' && !text_equal(name, "xf") && !text_equal(name, "lost+found");
}

static char *identify(const char *path, enum old_part *part)
{
    const char *name = old_file_name(path);

    *part = *name == 'd' ? PART_DATA : PART_CONTROL;
    return strlen(name) > 2 && strchr("qhQd", *name) && name[1] == 'f' ? mem_strdup(name + 2)
                                                                       : NULL;
}

static void unquote_bytes(char *text)
{
    char *out = text;

    for (const unsigned char *at = (unsigned char *)text; *at; at++) {
        if (*at == META_QUOTE && (at[1] == META_QUOTE || (at[1] & 0xE0) == 0x80))
            at++;
        *out++ = (char)*at;
    }
    *out = '\0';
}

static void take_flags(struct reading *reading, const char *flags)
{
    struct envelope *envelope = &reading->message->envelope;

    reading->is_report = strchr(flags, 'r') != NULL;
    envelope->smtputf8 = strchr(flags, 'e') != NULL;
    if (strchr(flags, 'd'))
        envelope->dsn_return = strchr(flags, 'n') ? RETURN_HEADERS : RETURN_FULL;
}

/* A name is one letter, or a word in braces. */
static void take_macro(struct reading *reading, char *text)
{
    size_t length = *text == '{' ? strcspn(text, "}") : 0;

    if (!text[length] || !text[length + 1])
        return;
    char *name = *text == '{' ? mem_strndup(text + 1, length - 1) : mem_strndup(text, 1);
    (void)table_add_key(&reading->macros, name);
    if (text_equal(name, "_") && (reading->client = strrchr(text, '[')))
        reading->client[strcspn(reading->client, " ")] = '\0';
    reading->logged_in |= text_equal(name, "auth_type");
    free(name);
}

/* The forms are USER:UID:GID:ADDRESS and :ADDRESS. The numbers are never believed. */
static void take_controller(struct reading *reading, char *text)
{
    reading->controller = strsep(&text, ":");
    for (int i = 0; *reading->controller && i < 2; i++)
        (void)strsep(&text, ":");
    reading->expanded_address = text && *text ? text : NULL;
}

static bool condition_holds(const struct reading *reading, char *condition)
{
    if (*condition != '$')
        return !*condition || strpbrk(condition, SMTP_MAILER_FLAGS);
    condition += strspn(condition, "${");
    condition[strcspn(condition, "}")] = '\0';
    return table_find(&reading->macros, condition) != NULL;
}

/* sendmail removes Bcc and Return-Path only as it sends the message. */
static void take_field(struct reading *reading, char *text)
{
    struct buffer *header = &reading->message->header;
    char *condition = *text == '?' ? text + 1 : NULL;
    char *stop = condition ? strchr(condition, '?') : NULL;

    if (stop) {
        *stop = '\0';
        text = stop + 1;
    }
    struct header_field field = {.start = text, .name_length = strcspn(text, ": \t")};
    if ((stop && !condition_holds(reading, condition)) || header_is(&field, "Bcc") ||
        header_is(&field, "Resent-Bcc") || header_is(&field, "Return-Path"))
        return;
    /* Only its own Received field tells of a login, unless the macro is made to persist. */
    if (header->length == 0 && header_is(&field, "Received"))
        reading->logged_in |= strstr(text, "\n\t(authenticated bits=") != NULL;
    buffer_format(header, "%s\n", text);
}

static unsigned notify_of(const char *flags)
{
    unsigned notify = (strchr(flags, 'S') ? NOTIFY_SUCCESS : 0) |
                      (strchr(flags, 'F') ? NOTIFY_FAILURE : 0) |
                      (strchr(flags, 'D') ? NOTIFY_DELAY : 0);

    if (!notify)
        return NOTIFY_NEVER;
    return strchr(flags, 'N') || notify != (NOTIFY_FAILURE | NOTIFY_DELAY) ? notify : 0;
}

/* The address whose alias or .forward led to the recipient, allocated; or NULL. */
static char *find_parent(const struct reading *reading, const char *list)
{
    const char *text = reading->expanded_address;
    struct problem unused;

    if (list)
        text = reading->final_recipient ? strchr(reading->final_recipient, ';') : NULL;
    char *parent = text ? mailbox_parse_one(text + (list || *text == '\\'), &unused) : NULL;
    if (parent && !*parent)
        mem_replace(&parent, NULL);
    return parent;
}

/*
 * The grant only says where to look. A command or file is used if that alias or .forward still
 * names it, and with the rights that follow from there; if not, its parent is routed anew.
 */
static void claim_grant(const struct reading *reading, struct recipient *target, const char *parent,
                        const char *list, bool by_alias)
{
    char *name = text_lower(address_local_part(parent));
    bool by_forward = list ? text_equal(reading->controller, name) : !by_alias;
    const char *source = by_forward && *reading->controller ? reading->controller : name;

    target->grant = by_forward ? GRANT_FORWARD : GRANT_ALIAS;
    if (target_needs_grant(target))
        target->granted_by = list ? mem_format("%s\n%s", source, list) : mem_strdup(source);
    free(name);
}

static bool add_target(struct reading *reading, struct recipients *parsed, const char *flags,
                       struct problem *problem)
{
    struct recipients *all = &reading->message->envelope.recipients;
    struct recipient *target = &parsed->items[0];
    const char *from = reading->expanded_address;
    const char *list = from ? text_after(from, ":include:") : NULL;
    char *parent = find_parent(reading, list);

    if (!parent && target_needs_grant(target))
        return problem_set(problem, "it does not say which alias or .forward named \"%.100s\"",
                           target->address);
    if (parent) {
        claim_grant(reading, target, parent, list, strchr(flags, 'A') != NULL);
        target->parent = (uint32_t)all->count;
        old_message_add_finished(reading->message, RECIPIENT_ADDRESS, parent, OUTCOME_EXPANDED);
    }
    target->notify = notify_of(flags);
    mem_replace(&target->orcpt, reading->orcpt);
    targets_move(all, parsed);
    free(parent);
    return true;
}

/* Allocated. Quotes stay, and what cannot be parsed is left for old_message_settle() to judge. */
static char *parse_address(const char *text)
{
    char *bare = address_unbracket(text);
    bool is_quoted = *bare == '"' && !bare[text_unquoted_span(bare, " <(")];
    struct problem unused;
    char *parsed = is_quoted && *address_domain(bare) ? NULL : mailbox_parse_one(text, &unused);

    if (!parsed)
        return bare;
    free(bare);
    return parsed;
}

/* The form is FLAGS:ADDRESS, with the address as a client, an alias or a .forward spelt it. */
static bool take_recipient(struct reading *reading, char *text, struct problem *problem)
{
    const char *flags = strsep(&text, ":");
    struct recipients parsed = {0};

    if (!text)
        return problem_set(problem, "it has a recipient without flags");
    if (*text == '<' || !targets_parse(text, &parsed, problem) || parsed.count != 1) {
        char *address = parse_address(text);

        recipients_truncate(&parsed, 0);
        recipients_add(&parsed, RECIPIENT_ADDRESS, address);
        free(address);
    }
    bool fine = add_target(reading, &parsed, flags, problem);

    reading->orcpt = reading->final_recipient = NULL;
    recipients_free(&parsed);
    return fine;
}

static bool take_line(struct reading *reading, char kind, char *text, struct problem *problem)
{
    struct envelope *envelope = &reading->message->envelope;
    uint64_t number;

    switch (kind) {
    case 'T':
        envelope->arrived = old_number(text, TIME_NEVER, &number) ? (time_t)number : 0;
        return true;
    case 'S':
        free(envelope->sender);
        envelope->sender = parse_address(text);
        return true;
    case 'B':
        envelope->eight_bit = text_equal_nocase(text, "8BITMIME");
        return true;
    case 'Z':
        mem_replace(&envelope->envid, *text ? text : NULL);
        return true;
    case 'F':
        take_flags(reading, text);
        return true;
    case '$':
        take_macro(reading, text);
        return true;
    case 'C': /* in the queue of submissions no alias is expanded, and each address names itself */
        if (!reading->message->is_submission)
            take_controller(reading, text);
        return true;
    case 'Q':
        reading->orcpt = text;
        return true;
    case 'r':
        reading->final_recipient = text;
        return true;
    case 'R':
        return take_recipient(reading, text, problem);
    case 'H':
        take_field(reading, text);
        return true;
    default: /* these tell of earlier tries, of where the data file is, and the like */
        return strchr("ADdEGIKLMNPqXY!", kind) ||
               problem_set(problem, "it has a line of unknown type %d", kind);
    }
}

/* With the lines that continue it. */
static char *next_line(char **at, const char *end)
{
    char *line = old_next_line(at, end);

    while (line && text_is_blank(**at)) {
        (*at)[-1] = '\n';
        if (!old_next_line(at, end))
            return NULL;
    }
    return line;
}

static bool read_lines(struct reading *reading, struct buffer *text, struct problem *problem)
{
    const char *end = text->data + text->length;
    char *at = text->data;
    char *line = next_line(&at, end);
    uint64_t version;

    if (!line || *line != 'V' || !text_number(line + 1, VERSION_MAX, &version) ||
        version < VERSION_MIN)
        return problem_set(problem, "it is no queue file of version %d to %d", VERSION_MIN,
                           VERSION_MAX);
    while ((line = next_line(&at, end)) && *line != '.') {
        unquote_bytes(line);
        if (*line && !take_line(reading, *line, line + 1, problem))
            return false;
    }
    if (!line)
        return problem_set(problem, "it is cut short");
    return at == end || problem_set(problem, "it goes on after its last line");
}

/* To sendmail a name without a domain is local, but a submission's would get `origin`. */
static void keep_names_local(struct old_message *message)
{
    const struct config *config = message->config;
    struct recipients *all = &message->envelope.recipients;
    bool is_local = config_domain_is_local(config, config->hostname);

    for (size_t i = 0; i < all->count; i++)
        if (recipient_is_named(all->items[i].kind))
            address_complete(&all->items[i].address, is_local ? config->hostname : "localhost");
}

static void conclude(const struct reading *reading)
{
    struct old_message *message = reading->message;
    struct envelope *envelope = &message->envelope;
    bool came_by_smtp = table_find(&reading->macros, "r") && reading->client;

    message->follows_routes = true;
    message->is_untidy = message->is_submission || !came_by_smtp;
    envelope->uid = message->status.st_uid;
    old_message_set_origin(message, came_by_smtp ? reading->client : NULL,
                           came_by_smtp && reading->logged_in);
    if (reading->is_report && envelope->sender &&
        text_equal_nocase(envelope->sender, "MAILER-DAEMON"))
        *envelope->sender = '\0';
    if (*old_file_name(message->path) == 'h')
        envelope->start = START_HELD;
    keep_names_local(message);
}

static bool read_envelope(struct old_message *message, struct problem *problem)
{
    struct reading reading = {message, .controller = ""};
    struct buffer text = {0};

    if (*old_file_name(message->path) == 'Q')
        return problem_set(problem, "sendmail had given up on it, and marked it as lost");
    message->is_submission = strstr(old_file_name(message->folder), "client") != NULL;
    message->is_unfinished = message->status.st_size == 0;
    bool fine = old_message_load(message, PART_CONTROL, &text, problem) &&
                read_lines(&reading, &text, problem) &&
                (message->parts[PART_DATA] || problem_set(problem, "its df file is missing"));

    if (fine)
        conclude(&reading);
    table_free_keys(&reading.macros);
    buffer_free(&text);
    return fine;
}

const struct queue_format sendmail_queue = {
    .server = "sendmail",
    .folders = {"/var/spool/mqueue", "/var/spool/mqueue-client", "/var/spool/clientmqueue"},
    .programs = {"sendmail", "runq"},
    .holds_mail = holds_mail,
    .identify = identify,
    .read_envelope = read_envelope,
    .read_content = content_add_parts,
};

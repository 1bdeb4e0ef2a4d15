/*
 * Exim keeps a message in ID-H (envelope and header) and ID-D (body). The list of recipients never
 * shrinks. What is done, at any depth of aliases, is in a tree of "non-recipients" beside it, or
 * still in the journal, ID-J.
 */
#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/table.h"
#include "import/queue/format.h"
#include "mail/address.h"
#include "route/targets.h"

enum {
    HAS_ERRORS_TO = 1, /* the flags after the # that may end a recipient's line */
    HAS_DSN = 2,
    NOTIFY_SHIFT = 1, /* Exim's bits are ours, but for this */
};

struct reading {
    struct old_message *message;
    char *at;
    const char *end;
    char *client;
    bool logged_in;
    struct table done; /* by spell() */
    struct strings non_recipients;
};

/* The path is [QUEUE/]input[/X], or the same with Finput for frozen mail that was moved. */
static const char *find_input(const char *path)
{
    for (int depth = 0; path && depth < 2; depth++) {
        const char *rest = text_after(path + (*path == 'F'), "input");

        if (rest && (*rest == '/' || !*rest))
            return path;
        if ((path = strchr(path, '/')))
            path++;
    }
    return NULL;
}

static bool holds_mail(const char *folder)
{
    bool may_be_queue = !strchr(folder, '/') && !text_equal(folder, "db") &&
                        !text_equal(folder, "msglog") && !text_equal(folder, "scan");

    return may_be_queue || find_input(folder);
}

static char *identify(const char *path, enum old_part *part)
{
    static const char *const endings[PART_COUNT] = {"-H", "-D", "-J"};
    const char *name = old_file_name(path);
    size_t length = strlen(name);

    for (*part = 0; length > 2 && find_input(path) && *part < PART_COUNT; (*part)++)
        if (text_equal(name + length - 2, endings[*part]))
            return mem_strndup(name, length - 2);
    return NULL;
}

static char *next_line(struct reading *reading)
{
    return old_next_line(&reading->at, reading->end);
}

static bool is_broken(const char *what, struct problem *problem)
{
    return problem_set(problem, "its %s is broken or cut short", what);
}

/* The file's own name, the submitter, the sender, and the time. */
static bool read_start(struct reading *reading, struct problem *problem)
{
    struct envelope *envelope = &reading->message->envelope;
    const char *name = next_line(reading);
    char *submitter = next_line(reading);
    const char *sender = next_line(reading);
    const char *time = next_line(reading);
    uint64_t number;

    if (!name || !text_equal(name, old_file_name(reading->message->path)))
        return problem_set(problem, "it does not start with its own name");
    if (!time || *sender != '<' || !old_number(time, TIME_NEVER, &number))
        return is_broken("envelope", problem);
    envelope->arrived = (time_t)number;
    envelope->sender = address_unbracket(sender);

    char *space = strrchr(submitter, ' '); /* LOGIN UID GID, and the login may have spaces */
    if (space)
        *space = '\0';
    space = strrchr(submitter, ' ');
    envelope->uid = space && old_number(space, UINT32_MAX, &number) ? (uid_t)number : UID_UNKNOWN;
    return true;
}

/* The port follows as in [192.0.2.1]:25, or in older files as in 192.0.2.1.25. */
static void take_client(struct reading *reading, char *value)
{
    char *port = strrchr(value, *value == '[' ? ':' : '.');

    if (port)
        *port = '\0';
    reading->client = value;
}

/* An ACL variable's line ends with the length of its value, which follows and may have newlines. */
static bool skip_variable(struct reading *reading, const char *value)
{
    const char *space = strrchr(value, ' ');
    uint64_t length;

    if (!space || !old_number(space, INT32_MAX, &length) ||
        length >= (uint64_t)(reading->end - reading->at))
        return false;
    reading->at += length + 1;
    return true;
}

/* -smtputf8 is not taken: by default Exim sends such mail to servers that lack SMTPUTF8 too. */
static bool take_option(struct reading *reading, const char *name, char *value)
{
    struct old_message *message = reading->message;
    uint64_t number;

    if (text_equal(name, "aclc") || text_equal(name, "aclm") || text_equal(name, "acl"))
        return skip_variable(reading, value);
    if (text_equal(name, "host_address"))
        take_client(reading, value);
    else if (text_equal(name, "host_auth"))
        reading->logged_in = true;
    else if (text_equal(name, "frozen"))
        message->envelope.start = START_HELD;
    else if (text_equal(name, "N"))
        old_message_doubt(message, "it was submitted with -N, which forbids its delivery");
    else if (text_equal(name, "dsn_envid") && *value)
        mem_replace(&message->envelope.envid, value);
    else if (text_equal(name, "dsn_ret") && old_number(value, RETURN_HEADERS, &number))
        message->envelope.dsn_return = (enum dsn_return)number;
    return true;
}

/* Each is -NAME VALUE. A tainted one has a second dash, and then may name a quoting in brackets. */
static bool read_options(struct reading *reading, struct problem *problem)
{
    while (*reading->at == '-') {
        char *name = next_line(reading);

        if (!name)
            return is_broken("envelope", problem);
        name += strspn(name, "-");
        if (*name == '(' && strchr(name, ')'))
            name = strchr(name, ')') + 1;
        char *value = name + strcspn(name, " ");
        if (*value)
            *value++ = '\0';
        if (!take_option(reading, name, value))
            return is_broken("envelope", problem);
    }
    return true;
}

/* Exim folds the domain when it notes an address as done. The result is allocated. */
static char *spell(const char *address)
{
    char *spelling = mem_strdup(address);

    text_lower(spelling + address_local_length(spelling));
    return spelling;
}

static void note_done(struct reading *reading, const char *entry)
{
    char *key = spell(entry);

    if (table_add_key(&reading->done, key))
        strings_add(&reading->non_recipients, entry);
    free(key);
}

/* A node's line starts with Y or N for each of its two branches, which follow. XX is no tree. */
static bool read_tree(struct reading *reading, struct problem *problem)
{
    for (size_t nodes = 1; nodes > 0; nodes--) {
        const char *line = next_line(reading);

        if (line && text_equal(line, "XX"))
            break;
        if (!line || strspn(line, "YN") != 2 || line[2] != ' ')
            return is_broken("tree of finished recipients", problem);
        nodes += (size_t)(line[0] == 'Y') + (line[1] == 'Y');
        note_done(reading, line + 3);
    }
    return true;
}

static bool read_journal(struct reading *reading, struct problem *problem)
{
    struct buffer journal = {0};
    bool loaded = old_message_load(reading->message, PART_JOURNAL, &journal, problem);
    char *at = journal.data;

    for (const char *line; loaded && (line = old_next_line(&at, journal.data + journal.length));)
        note_done(reading, line);
    buffer_free(&journal);
    return loaded;
}

/* Cuts " TEXT LENGTH,NUMBER" off the end of the line, and returns TEXT; NULL if that is not there.
 */
static const char *cut_field(char *line, uint64_t *number)
{
    char *space = strrchr(line, ' ');
    uint64_t length = 0;
    const char *comma = space ? old_number(space, INT32_MAX, &length) : NULL;

    if (!comma || *comma != ',' || length >= (uint64_t)(space - line))
        return NULL;
    (void)old_number(comma + 1, INT32_MAX, number);
    char *text = space - length;
    *space = text[-1] = '\0';
    return text;
}

static bool take_recipient(struct reading *reading, char *line)
{
    char *mark = strrchr(line, '#');
    const char *errors_to = "";
    const char *orcpt = "";
    uint64_t flags = 0;
    uint64_t parent;
    uint64_t notify = 0;

    if (mark && text_number(mark + 1, HAS_ERRORS_TO | HAS_DSN, &flags))
        *mark = '\0';
    if ((flags & HAS_ERRORS_TO && !(errors_to = cut_field(line, &parent))) ||
        (flags & HAS_DSN && !(orcpt = cut_field(line, &notify))))
        return false;

    char *key = spell(line);
    if (!table_find(&reading->done, key)) {
        struct recipient *recipient =
            recipients_add(&reading->message->envelope.recipients, RECIPIENT_ADDRESS, line);

        recipient->notify = notify >> NOTIFY_SHIFT & NOTIFY_ALL_BITS;
        mem_replace(&recipient->orcpt, *orcpt ? orcpt : NULL);
        mem_replace(&recipient->sender, *errors_to ? errors_to : NULL);
    }
    free(key);
    return true;
}

static bool read_recipients(struct reading *reading, struct problem *problem)
{
    char *line = next_line(reading);
    uint64_t count;

    if (!line || !text_number(line, INT32_MAX, &count))
        return is_broken("list of recipients", problem);
    for (; count > 0; count--)
        if (!(line = next_line(reading)) || !take_recipient(reading, line))
            return is_broken("list of recipients", problem);
    line = next_line(reading);
    return (line && !*line) || is_broken("list of recipients", problem);
}

/* A field follows its length, a letter and a space. The letter * marks one that was deleted. */
static bool read_header(struct reading *reading, struct problem *problem)
{
    for (const char *at = reading->at; at < reading->end;) {
        uint64_t length;

        at = old_number(at, INT32_MAX, &length);
        if (!at || length == 0 || length + 2 > (uint64_t)(reading->end - at) ||
            at[length + 1] != '\n')
            return is_broken("header", problem);
        if (*at != '*')
            buffer_add(&reading->message->header, at + 2, length);
        at += length + 2;
    }
    return true;
}

/*
 * A command or a file is done as TARGET:ADDRESS. Exim does not say which alias, list or .forward
 * named it, so it has no grant. Its parent only stands for the address. A second entry, which leads
 * nowhere, takes its place in the expansion, so that the address itself is not taken as done.
 */
static void add_finished_target(struct old_message *message, char *entry)
{
    char *address = strrchr(entry, ':');
    bool is_pipe = *entry == '|';

    if (!address)
        return;
    *address++ = '\0';
    uint32_t parent = (uint32_t)message->envelope.recipients.count;

    old_message_add_finished(message, RECIPIENT_ADDRESS, address, OUTCOME_EXPANDED);
    struct recipient *target = old_message_add_finished(
        message, is_pipe ? RECIPIENT_PIPE : RECIPIENT_FILE, entry + is_pipe, OUTCOME_DELIVERED);

    target->parent = parent;
    old_message_add_finished(message, RECIPIENT_ADDRESS, address, OUTCOME_EXPANDED);
}

/* An address that its own alias or .forward names is done as ADDRESS/TRANSPORT, or \N\ADDRESS. */
static void add_finished_address(struct old_message *message, char *entry)
{
    bool is_numbered = entry[0] == '\\' && isdigit((unsigned char)entry[1]) && entry[2] == '\\';
    char *address = is_numbered ? entry + 3 : entry;
    char *transport = strchr(address + address_local_length(address), '/');

    if (transport)
        *transport = '\0';
    if (*address)
        old_message_add_finished(message,
                                 is_numbered || transport ? RECIPIENT_MAILBOX : RECIPIENT_ADDRESS,
                                 address, OUTCOME_DELIVERED);
}

static bool is_target(const char *entry)
{
    return *entry == '|' || *entry == '/';
}

/* Of several entries for one address, the last counts. So those that wait come last. */
static void add_finished(struct reading *reading)
{
    struct recipients *all = &reading->message->envelope.recipients;
    struct recipients waiting = *all;
    const struct strings *entries = &reading->non_recipients;

    *all = (struct recipients){0};
    for (size_t i = 0; i < entries->count; i++)
        if (is_target(entries->items[i]))
            add_finished_target(reading->message, entries->items[i]);
    for (size_t i = 0; i < entries->count; i++)
        if (!is_target(entries->items[i]))
            add_finished_address(reading->message, entries->items[i]);
    targets_move(all, &waiting);
    recipients_free(&waiting);
}

static bool check_data(const struct old_message *message, struct problem *problem)
{
    const char *name = old_file_name(message->path);
    char *expected = mem_format("%.*sD\n", (int)strlen(name) - 1, name);
    FILE *data = message->parts[PART_DATA];
    const char *at = expected;

    while (data && *at && getc(data) == (unsigned char)*at)
        at++;
    bool matches = !*at;
    free(expected);
    return matches || problem_set(problem, "its -D file is missing, or is another message's");
}

static void conclude(struct reading *reading)
{
    struct old_message *message = reading->message;
    const char *input = find_input(message->path);

    add_finished(reading);
    old_message_set_origin(message, reading->client, reading->logged_in);
    if (input && *input == 'F')
        message->envelope.start = START_HELD;
    else if (input != message->path)
        old_message_doubt(message, "it was in a named queue, which may be a quarantine");
}

static bool read_envelope(struct old_message *message, struct problem *problem)
{
    struct buffer text = {0};
    bool fine = old_message_load(message, PART_CONTROL, &text, problem);
    struct reading reading = {message, text.data, text.data + text.length};

    fine = fine && read_start(&reading, problem) && read_options(&reading, problem) &&
           read_tree(&reading, problem) && read_journal(&reading, problem) &&
           read_recipients(&reading, problem) && read_header(&reading, problem) &&
           check_data(message, problem);
    if (fine)
        conclude(&reading);
    table_free_keys(&reading.done);
    strings_free(&reading.non_recipients);
    buffer_free(&text);
    return fine;
}

const struct queue_format exim_queue = {
    .server = "exim",
    .folders = {"/var/spool/exim4", "/var/spool/exim"},
    .programs = {"exim", "sendmail", "runq"},
    .holds_mail = holds_mail,
    .identify = identify,
    .read_envelope = read_envelope,
    .read_content = content_add_parts,
};

#include "mail/scan.h"

#include <string.h>

#include "mail/header.h"

void scan_start(struct scan *scan, const struct config *config)
{
    *scan = (struct scan){.config = config};
}

static int precedence_of(const struct config *config, const char *name)
{
    for (size_t i = config ? config->precedence.count : 0; i > 0; i--)
        if (text_equal_nocase(config->precedence.items[i - 1].name, name))
            return config->precedence.items[i - 1].value;
    if (text_equal_nocase(name, "special-delivery"))
        return 1;
    if (text_equal_nocase(name, "list") || text_equal_nocase(name, "bulk") ||
        text_equal_nocase(name, "junk"))
        return -1;
    return 0;
}

static void note_precedence(struct scan *scan, const char *name)
{
    int value = precedence_of(scan->config, name);

    if (value < 0)
        scan->facts.traits |= TRAIT_UNATTENDED;
    if (value != 0 && !scan->class_is_final && scan->facts.mail_class != CLASS_DSN)
        scan->facts.mail_class = value > 0 ? CLASS_URGENT : CLASS_NON_URGENT;
}

static void note_priority(struct scan *scan, const char *name)
{
    for (enum mail_class known = CLASS_NORMAL; known <= CLASS_NON_URGENT; known++) {
        if (text_equal_nocase(name, config_class_name(known))) {
            scan->facts.mail_class = known;
            scan->class_is_final = true;
        }
    }
}

static void note_field(struct scan *scan, const char *name, const char *word)
{
    if (text_equal_nocase(name, "Received"))
        scan->facts.traits |= ++scan->hops > 1 ? TRAIT_TRAVELLED : 0;
    else if (text_equal_nocase(name, "Precedence"))
        note_precedence(scan, word);
    else if (text_equal_nocase(name, "Priority"))
        note_priority(scan, word);
    else if (text_equal_nocase(name, "List-Id") || text_equal_nocase(name, "List-Post") ||
             text_equal_nocase(name, "List-Unsubscribe"))
        scan->facts.traits |= TRAIT_UNATTENDED | TRAIT_LIST;
    else if (text_equal_nocase(name, "Auto-Submitted") && !text_equal_nocase(word, "no"))
        scan->facts.traits |= TRAIT_UNATTENDED;
    else if (text_equal_nocase(name, "Content-Type") &&
             text_equal_nocase(word, "multipart/report") && !scan->class_is_final)
        scan->facts.mail_class = CLASS_DSN;
}

/* Takes each line of the field, as the value often stands on the second. */
static void note_message_id(struct scan *scan, const char *text)
{
    const char *bracket = strchr(text, '<');

    if (*scan->message_id)
        return;
    text = bracket ? bracket + 1 : text + strspn(text, " \t");
    size_t length = strcspn(text, bracket ? ">\r" : " \t\r(");

    for (size_t i = 0; i < length && i < MESSAGE_ID_LENGTH_MAX; i++)
        scan->message_id[i] = (char)(strchr(" \t<>\"", text[i]) ? '?' : text[i]);
}

/* Returns false if the line that just ended is not part of the header. */
static bool note_header_line(struct scan *scan)
{
    char *line = scan->start;
    const char *at = line;
    struct header_field field;

    if (text_is_blank(line[0])) {
        if (scan->in_message_id)
            note_message_id(scan, line);
        return scan->facts.header_size > scan->column;
    }
    if (!header_next(&at, line + strlen(line), &field))
        return false;
    scan->in_message_id = header_is(&field, "Message-ID");
    if (scan->in_message_id)
        note_message_id(scan, field.value);
    char *word = line + (field.value - line) + strspn(field.value, " \t");
    word[strcspn(word, " \t\r;(")] = '\0';
    line[field.name_length] = '\0';
    note_field(scan, line, word);
    return true;
}

static bool has_eight_bit(const char *bytes, size_t length)
{
    uint64_t all = 0;
    uint64_t word;

    for (; length >= sizeof word; bytes += sizeof word, length -= sizeof word) {
        memcpy(&word, bytes, sizeof word);
        all |= word;
    }
    while (length > 0)
        all |= (unsigned char)bytes[--length];
    return all & 0x8080808080808080U;
}

static void add_to_header(struct scan *scan, const char *bytes, size_t length)
{
    if (scan->column < sizeof scan->start - 1) {
        size_t room = sizeof scan->start - 1 - scan->column;

        *(char *)mempcpy(scan->start + scan->column, bytes, length < room ? length : room) = 0;
    }
    scan->facts.header_size += length;
}

static void end_line(struct scan *scan)
{
    struct facts *facts = &scan->facts;

    if (scan->column > LINE_LENGTH_MAX + 2)
        facts->traits |= TRAIT_LONG_LINE;
    if (!scan->in_body && !note_header_line(scan)) {
        scan->in_body = true;
        facts->header_size -= scan->column;
    }
    if (scan->line_is_eight_bit)
        facts->traits |= scan->in_body ? TRAIT_EIGHT_BIT_BODY : TRAIT_EIGHT_BIT_HEADER;
    scan->line_is_eight_bit = false;
    scan->column = 0;
}

void scan_add(struct scan *scan, const char *bytes, size_t length)
{
    const char *end = bytes + length;

    scan->facts.size += length;
    while (bytes < end) {
        const char *newline = memchr(bytes, '\n', (size_t)(end - bytes));
        size_t part = (size_t)((newline ? newline + 1 : end) - bytes);

        if (scan->column == 0 && bytes[0] == '.')
            scan->facts.traits |= TRAIT_LEADING_DOT;
        if (!scan->in_body)
            add_to_header(scan, bytes, part);
        scan->line_is_eight_bit |= has_eight_bit(bytes, part);
        scan->column += part;
        bytes += part;
        if (newline)
            end_line(scan);
    }
}

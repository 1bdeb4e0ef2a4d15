#include "mail/survey.h"

#include <string.h>

void survey_start(struct survey *survey, const struct config *config)
{
    *survey = (struct survey){.config = config};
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

static void note_precedence(struct survey *survey, const char *name)
{
    int value = precedence_of(survey->config, name);

    if (value < 0)
        survey->facts.traits |= TRAIT_UNATTENDED;
    if (value != 0 && !survey->class_is_final && survey->facts.mail_class != CLASS_DSN)
        survey->facts.mail_class = value > 0 ? CLASS_URGENT : CLASS_NON_URGENT;
}

static void note_priority(struct survey *survey, const char *name)
{
    for (enum mail_class known = CLASS_NORMAL; known <= CLASS_NON_URGENT; known++) {
        if (text_equal_nocase(name, config_class_name(known))) {
            survey->facts.mail_class = known;
            survey->class_is_final = true;
        }
    }
}

static void note_field(struct survey *survey, const char *name, const char *word)
{
    if (text_equal_nocase(name, "Received"))
        survey->hops++;
    else if (text_equal_nocase(name, "Precedence"))
        note_precedence(survey, word);
    else if (text_equal_nocase(name, "Priority"))
        note_priority(survey, word);
    else if (text_equal_nocase(name, "List-Id") || text_equal_nocase(name, "List-Post") ||
             text_equal_nocase(name, "List-Unsubscribe") ||
             (text_equal_nocase(name, "Auto-Submitted") && !text_equal_nocase(word, "no")))
        survey->facts.traits |= TRAIT_UNATTENDED;
    else if (text_equal_nocase(name, "Content-Type") &&
             text_equal_nocase(word, "multipart/report") && !survey->class_is_final)
        survey->facts.mail_class = CLASS_DSN;
}

/* Returns false if the line that just ended is not part of the header. */
static bool note_header_line(struct survey *survey)
{
    char *line = survey->start;
    size_t name_length = 0;

    if (text_is_blank(line[0]))
        return survey->facts.header_size > survey->column;
    while (line[name_length] > ' ' && line[name_length] <= '~' && line[name_length] != ':')
        name_length++;
    char *colon = line + name_length + strspn(line + name_length, " \t");
    if (name_length == 0 || *colon != ':')
        return false;
    char *word = colon + 1 + strspn(colon + 1, " \t");
    word[strcspn(word, " \t\r;(")] = '\0';
    line[name_length] = '\0';
    note_field(survey, line, word);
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

static void add_to_header(struct survey *survey, const char *bytes, size_t length)
{
    if (survey->column < sizeof survey->start - 1) {
        size_t room = sizeof survey->start - 1 - survey->column;

        *(char *)mempcpy(survey->start + survey->column, bytes, length < room ? length : room) = 0;
    }
    survey->facts.header_size += length;
}

static void end_line(struct survey *survey)
{
    struct facts *facts = &survey->facts;

    if (survey->column > LINE_LENGTH_MAX + 2)
        facts->traits |= TRAIT_LONG_LINE;
    if (!survey->in_body && !note_header_line(survey)) {
        survey->in_body = true;
        facts->header_size -= survey->column;
    }
    if (survey->line_is_eight_bit)
        facts->traits |= survey->in_body ? TRAIT_EIGHT_BIT_BODY : TRAIT_EIGHT_BIT_HEADER;
    survey->line_is_eight_bit = false;
    survey->column = 0;
}

void survey_add(struct survey *survey, const char *bytes, size_t length)
{
    const char *end = bytes + length;

    survey->facts.size += length;
    while (bytes < end) {
        const char *newline = memchr(bytes, '\n', (size_t)(end - bytes));
        size_t part = (size_t)((newline ? newline + 1 : end) - bytes);

        if (survey->column == 0 && bytes[0] == '.')
            survey->facts.traits |= TRAIT_LEADING_DOT;
        if (!survey->in_body)
            add_to_header(survey, bytes, part);
        survey->line_is_eight_bit |= has_eight_bit(bytes, part);
        survey->column += part;
        bytes += part;
        if (newline)
            end_line(survey);
    }
}

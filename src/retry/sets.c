#include "retry/sets.h"

#include <ctype.h>
#include <string.h>

enum {
    FIELDS_MAX = 4,
    FACTOR_MAX = 1000,
};

static const struct form {
    enum retry_algorithm algorithm;
    size_t field_count;
    const char *usage;
} forms[] = {
    {RETRY_FIXED, 3, "F,CUTOFF,INTERVAL"},
    {RETRY_GEOMETRIC, 4, "G,CUTOFF,START,FACTOR"},
    {RETRY_SPREAD, 4, "H,CUTOFF,START,FACTOR"},
};

static const struct form *find_form(const char *letter)
{
    for (size_t i = 0; i < COUNT_OF(forms); i++)
        if (toupper((unsigned char)letter[0]) == (int)forms[i].algorithm && letter[1] == '\0')
            return &forms[i];
    return NULL;
}

static bool parse_time(const char *text, time_t *seconds, struct problem *problem)
{
    return duration_parse(text, 0, seconds, problem) &&
           (*seconds > 0 || problem_set(problem, "a time in a set must be at least 1s"));
}

/* Digits past the third decimal are dropped, as in Exim. */
static bool parse_factor(const char *text, unsigned *per_mille, struct problem *problem)
{
    const char *at = text;
    unsigned value = 0;

    for (; isdigit((unsigned char)*at) && value <= FACTOR_MAX * RETRY_MILLE; at++)
        value = value * 10 + (unsigned)(*at - '0') * RETRY_MILLE;
    if (*at == '.')
        for (unsigned weight = RETRY_MILLE / 10; isdigit((unsigned char)*++at); weight /= 10)
            value += (unsigned)(*at - '0') * weight;
    if (*at != '\0' || value < RETRY_MILLE || value > FACTOR_MAX * RETRY_MILLE)
        return problem_set(problem, "the factor \"%s\" is not a number from 1 to %d, such as 1.5",
                           text, FACTOR_MAX);
    *per_mille = value;
    return true;
}

static bool parse_set(char *text, struct retry_set *set, struct problem *problem)
{
    const char *fields[FIELDS_MAX] = {"", "", "", ""};
    size_t count = 0;

    while (text && count < FIELDS_MAX)
        fields[count++] = text_trim(strsep(&text, ","));
    const struct form *form = find_form(fields[0]);
    if (!form)
        return problem_set(problem, "a set starts with F, G or H and a comma, not \"%s\"",
                           fields[0]);
    if (text || count != form->field_count)
        return problem_set(problem, "expected %s, and a semicolon before the next set",
                           form->usage);
    *set = (struct retry_set){form->algorithm, .per_mille = RETRY_MILLE};
    return parse_time(fields[1], &set->cutoff, problem) &&
           parse_time(fields[2], &set->start, problem) &&
           (count < FIELDS_MAX || parse_factor(fields[3], &set->per_mille, problem));
}

void retry_sets_add(struct retry_rule *rule, struct retry_set set)
{
    rule->sets = mem_grow(rule->sets, rule->set_count, sizeof *rule->sets);
    rule->sets[rule->set_count++] = set;
}

bool retry_sets_parse(char *text, struct retry_rule *rule, struct problem *problem)
{
    while (text && *text) {
        struct retry_set set = {0};

        if (!parse_set(strsep(&text, ";"), &set, problem))
            return false;
        retry_sets_add(rule, set);
    }
    return true;
}

static void print_factor(unsigned per_mille, struct buffer *out)
{
    buffer_format(out, ",%u.%03u", per_mille / RETRY_MILLE, per_mille % RETRY_MILLE);
    while (out->data[out->length - 1] == '0' && out->data[out->length - 2] != '.')
        buffer_set_length(out, out->length - 1);
}

void retry_sets_print(const struct retry_rule *rule, struct buffer *out)
{
    for (size_t i = 0; i < rule->set_count; i++) {
        const struct retry_set *set = &rule->sets[i];

        buffer_format(out, "%c,%s,%s", set->algorithm, duration_text(set->cutoff).text,
                      duration_text(set->start).text);
        if (set->algorithm != RETRY_FIXED)
            print_factor(set->per_mille, out);
        buffer_add_text(out, "; ");
    }
}

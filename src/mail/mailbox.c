/* A scanner with one token of lookahead, and a parser without recursion. */
#include "mail/mailbox.h"

#include <ctype.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "mail/address.h"

/* A token that is none of these is the one character that it consists of. */
enum {
    TOKEN_END = 256,
    TOKEN_ATOM,
    TOKEN_QUOTED,
    TOKEN_LITERAL,
    TOKEN_UNCLOSED, /* all the rest, after a quote or [ that has no partner */
};

enum {
    QUOTED_MAX = 100 /* of a rejected piece */
};

struct scanner {
    const char *text;
    size_t length;
    int token;
    size_t start; /* of the token */
    size_t end;
    size_t previous_end;
    const char *flaw;           /* the first, whether or not it cost an address */
    const char *open_comment;   /* one that runs to the end of the text */
    const char *last_semicolon; /* no group is closed after it */
};

static const char comment_not_closed[] = "a comment has no closing parenthesis";

static void note_flaw(struct scanner *in, const char *flaw)
{
    if (!in->flaw)
        in->flaw = flaw;
}

static bool is_space(char character)
{
    return character == ' ' || character == '\t' || character == '\r' || character == '\n';
}

static void skip_space_and_comments(struct scanner *in)
{
    const char *comment = NULL;
    size_t depth = 0;

    for (; in->end < in->length; in->end++) {
        char character = in->text[in->end];

        if (depth == 0)
            comment = in->text + in->end;
        if (character == '(')
            depth++;
        else if (depth == 0 && !is_space(character))
            return;
        else if (character == ')')
            depth--;
        else if (character == '\\' && in->end + 1 < in->length)
            in->end++;
    }
    if (depth > 0) {
        in->open_comment = comment;
        note_flaw(in, comment_not_closed);
    }
}

static void scan_until(struct scanner *in, char closer, int token)
{
    while (in->end < in->length && in->text[in->end] != closer)
        in->end += in->text[in->end] == '\\' ? 2 : 1;
    in->token = in->end < in->length ? token : TOKEN_UNCLOSED;
    in->end = in->end < in->length ? in->end + 1 : in->length;
}

/* A backslash quotes a character (RFC 821) or marks a user, but "a@x.test\n" is a script's slip. */
static bool scan_atom(struct scanner *in)
{
    while (in->end < in->length) {
        const char *at = in->text + in->end;
        unsigned char next = in->end + 1 < in->length ? (unsigned char)at[1] : '\0';

        if (*at == '\\' && isprint(next) && (in->end == in->start || !isalnum(next)))
            in->end += 2;
        else if (address_is_atom_char(*at))
            in->end++;
        else
            break;
    }
    return in->end > in->start;
}

static void advance(struct scanner *in)
{
    in->previous_end = in->end;
    in->token = TOKEN_END;
    skip_space_and_comments(in);
    in->start = in->end;
    if (in->start == in->length)
        return;
    in->token = scan_atom(in) ? TOKEN_ATOM : (unsigned char)in->text[in->end++];
    if (in->token == '"')
        scan_until(in, '"', TOKEN_QUOTED);
    else if (in->token == '[')
        scan_until(in, ']', TOKEN_LITERAL);
}

static bool take(struct scanner *in, int token)
{
    if (in->token != token)
        return false;
    advance(in);
    return true;
}

static bool at_separator(const struct scanner *in)
{
    return in->token == TOKEN_END || in->token == ',' || in->token == ';';
}

/* Adds what the token means, without quotes or folding, and moves on. */
static void take_text(struct scanner *in, struct buffer *out)
{
    bool quoted = in->token == TOKEN_QUOTED;

    for (size_t i = in->start + quoted; i < in->end - quoted; i++) {
        if (in->text[i] == '\\')
            i++;
        else if (is_space(in->text[i]) && !(quoted && text_is_blank(in->text[i])))
            continue;
        buffer_add(out, text_is_blank(in->text[i]) ? " " : in->text + i, 1);
    }
    advance(in);
}

/* Words with dots between them. Two words in a row belong to different things. */
static void take_dotted(struct scanner *in, int other_word, struct buffer *out)
{
    bool after_word = false;

    while (in->token == '.' ||
           (!after_word && (in->token == TOKEN_ATOM || in->token == other_word))) {
        after_word = in->token != '.';
        take_text(in, out);
    }
}

static bool has_control(const struct buffer *text)
{
    for (size_t i = 0; i < text->length; i++)
        if (iscntrl((unsigned char)text->data[i]))
            return true;
    return false;
}

/* Takes ":8080", which a web application gets with its host's name. */
static bool take_port(struct scanner *in)
{
    struct scanner after = *in;

    if (!take(&after, ':') || after.token != TOKEN_ATOM)
        return false;
    for (size_t i = after.start; i < after.end; i++)
        if (!isdigit((unsigned char)after.text[i]))
            return false;
    advance(&after);
    if (after.token == '@' || after.token == '.')
        return false;
    *in = after;
    return true;
}

static void take_domain(struct scanner *in, struct buffer *domain)
{
    take_dotted(in, TOKEN_LITERAL, domain);
    if (domain->length > 1 && domain->data[domain->length - 1] == '.') /* as DNS writes it */
        buffer_set_length(domain, domain->length - 1);
    (void)take_port(in);
}

/* Whether quotes have been put round a whole address. */
static bool is_full_address(const char *local)
{
    struct problem ignored;

    return *address_domain(local) && address_check(local, &ignored);
}

/* A host that does not know its name leaves the domain empty, or writes "(none)". */
static bool take_address(struct scanner *in, struct buffer *address, struct problem *problem)
{
    struct buffer local = {0};
    struct buffer domain = {0};

    take_dotted(in, TOKEN_QUOTED, &local);
    if (take(in, '@')) {
        take_domain(in, &domain);
        if (domain.length == 0)
            note_flaw(in, "an address has nothing after its @");
    }
    bool printable = !has_control(&local) && !has_control(&domain);

    if (domain.length == 0 && is_full_address(buffer_text(&local)))
        buffer_add_text(address, local.data);
    else
        address_add_words(address, buffer_text(&local), '.');
    if (domain.length > 0)
        buffer_format(address, "@%s", domain.data);
    buffer_free(&local);
    buffer_free(&domain);
    if (in->token == TOKEN_UNCLOSED)
        return problem_set(problem, "a quote or a [ is never closed");
    if (!printable)
        return problem_set(problem, "the address has a control character");
    return address_check(address->data, problem);
}

static void add_mailbox(struct mailboxes *list, char *address, size_t start, size_t end)
{
    list->items = mem_grow(list->items, list->count, sizeof *list->items);
    list->items[list->count++] = (struct mailbox){address, start, end - start};
}

static void reject(struct mailboxes *list, const char *start, const char *end, const char *reason)
{
    ptrdiff_t length = end > start ? end - start : 0;

    strings_adopt(&list->rejected,
                  mem_format("\"%.*s\": %s", (int)(length < QUOTED_MAX ? length : QUOTED_MAX),
                             start, reason));
}

/* Within brackets only they end an address. Outside, so do a space, a comment and quotes. */
static bool at_address_end(const struct scanner *in, bool bracketed)
{
    if (at_separator(in) || in->token == '>')
        return true;
    return !bracketed &&
           (in->start > in->previous_end || in->token == TOKEN_QUOTED ||
            (in->token == TOKEN_ATOM && in->start > 0 && in->text[in->start - 1] == '"'));
}

/* The mailbox starts at `start`, which is earlier than its address if it has a route. */
static void parse_address(struct scanner *in, struct mailboxes *list, size_t start, bool bracketed)
{
    struct buffer address = {0};
    struct problem problem;
    bool sound = take_address(in, &address, &problem) &&
                 (at_address_end(in, bracketed) ||
                  problem_set(&problem, "the address has a character that needs quotes"));

    if (sound) {
        add_mailbox(list, buffer_take(&address), start, in->previous_end);
        return;
    }
    while (!at_address_end(in, bracketed) || (!bracketed && in->start == start))
        advance(in);
    reject(list, in->text + start, in->text + in->previous_end, problem.text);
    buffer_free(&address);
}

/* "@a.test,@b.test:" is ignored (RFC 5322 section 4.4), and so is a word such as "mailto:". */
static void skip_route(struct scanner *in)
{
    struct scanner after = *in;

    if (!take(&after, TOKEN_ATOM))
        while (after.token == '@' || after.token == ',' || after.token == '.' ||
               after.token == TOKEN_ATOM || after.token == TOKEN_LITERAL)
            advance(&after);
    if (take(&after, ':'))
        *in = after;
}

static void parse_bracketed(struct scanner *in, struct mailboxes *list)
{
    size_t start = in->start;

    if (in->token == '>') {
        add_mailbox(list, mem_strdup(""), start, start);
    } else {
        skip_route(in);
        parse_address(in, list, start, true);
    }
    if (!take(in, '>'))
        note_flaw(in, "an address in brackets does not end at a >");
    else if (!at_separator(in))
        note_flaw(in, "a comma is missing after a >");
}

/*
 * Several words without a domain are either a person's name, whose parts must not be taken for
 * users, or a list of users without its commas. Capitals tell the two apart.
 */
static bool is_user_name(const char *word)
{
    return !word[strspn(word, "abcdefghijklmnopqrstuvwxyz0123456789._+-")];
}

/* Each run of words is one piece. The full addresses between them are kept. */
static void reject_bare_names(struct mailboxes *list, size_t first, const char *text,
                              const char *reason)
{
    const char *run = NULL;
    size_t kept = first;

    for (size_t i = first; i < list->count; i++) {
        const struct mailbox *item = &list->items[i];

        if (*address_domain(item->address)) {
            list->items[kept++] = *item;
            continue;
        }
        run = run ? run : text + item->offset;
        if (i + 1 == list->count || *address_domain(item[1].address)) {
            reject(list, run, text + item->offset + item->length, reason);
            run = NULL;
        }
        free(item->address);
    }
    list->count = kept;
}

static void parse_bare(struct scanner *in, struct mailboxes *list, bool follows_address)
{
    static const char flaw[] = "a name has no address in <>, or a comma or quotes are missing";
    const size_t first = list->count;
    size_t words = follows_address;
    bool has_name = false;

    while (!at_separator(in)) {
        if (take(in, '>')) {
            note_flaw(in, "a > has no <");
        } else {
            parse_address(in, list, in->start, false);
            words++;
        }
    }
    for (size_t i = first; words > 1 && i < list->count; i++) {
        if (!*address_domain(list->items[i].address)) {
            note_flaw(in, flaw);
            has_name |= !is_user_name(list->items[i].address);
        }
    }
    if (has_name)
        reject_bare_names(list, first, in->text, flaw);
}

/*
 * Passes a name, and stops at the < or the group's colon that shows it to be one. Words with an
 * address among them name a group only if it is closed, or that address would vanish.
 */
static void skip_name(struct scanner *in)
{
    const size_t start = in->start;

    for (bool has_domain = false; !at_separator(in) && in->token != '<';) {
        has_domain |= in->token == '@' && in->start > start;
        if (has_domain && take_port(in))
            continue;
        if (in->token == ':' &&
            (!has_domain || (in->last_semicolon && in->last_semicolon > in->text + in->start)))
            return;
        advance(in);
    }
}

/* Of several <, as in "<Ann <a@x.test>>", the last counts. */
static void skip_outer_brackets(struct scanner *in)
{
    for (struct scanner ahead = *in; !at_separator(&ahead) && ahead.token != '>';) {
        bool opens = ahead.token == '<';

        advance(&ahead);
        if (opens) {
            *in = ahead;
            note_flaw(in, "brackets are nested");
        }
    }
}

/* All up to a separator. What follows the first words tells whether they are a name. */
static void parse_element(struct scanner *in, struct mailboxes *list)
{
    for (bool follows_address = false; !at_separator(in);) {
        struct scanner start = *in;

        skip_name(in);
        if (take(in, '<')) {
            skip_outer_brackets(in);
            parse_bracketed(in, list);
            follows_address = true;
        } else if (!take(in, ':')) {
            *in = start;
            parse_bare(in, list, follows_address);
        }
    }
}

/* Returns the scanner as it is at the end. */
static struct scanner parse_list(struct mailboxes *list, const char *text, size_t length)
{
    struct scanner in = {
        .text = text, .length = length, .last_semicolon = memrchr(text, ';', length)};

    advance(&in);
    while (in.token != TOKEN_END)
        if (!take(&in, ',') && !take(&in, ';'))
            parse_element(&in, list);
    return in;
}

bool mailboxes_parse(struct mailboxes *list, const char *text, size_t length,
                     struct problem *problem)
{
    size_t rejected = list->rejected.count;
    struct scanner in = parse_list(list, text, length);

    if (in.open_comment) /* it may have swallowed addresses */
        reject(list, in.open_comment, text + length, comment_not_closed);
    if (list->rejected.count > rejected)
        return problem_set(problem, "%s", list->rejected.items[rejected]);
    return !in.flaw || problem_set(problem, "%s", in.flaw);
}

void mailboxes_free(struct mailboxes *list)
{
    for (size_t i = 0; i < list->count; i++)
        free(list->items[i].address);
    free(list->items);
    strings_free(&list->rejected);
    *list = (struct mailboxes){0};
}

/* The last resort: all before the last @ is the local part, and the word after it the domain. */
static char *split_at_last_at(const char *text, struct problem *problem)
{
    const char *bracket = strrchr(text, '<');
    const char *start = bracket ? bracket + 1 : text;
    const char *at = strrchr(start, '@');
    char *local = mem_strndup(start, at ? (size_t)(at - start) : strcspn(start, ">"));
    struct buffer address = {0};

    address_add_local_part(&address, text_blank_controls(local));
    if (at)
        buffer_add(&address, at, strcspn(at, at[1] == '[' ? " \t(>;," : " \t(>;,:"));
    free(local);
    if (address_check(address.data, problem))
        return buffer_take(&address);
    buffer_free(&address);
    return NULL;
}

char *mailbox_parse_one(const char *text, struct problem *problem)
{
    struct mailboxes list = {0};
    bool sound = !parse_list(&list, text, strlen(text)).flaw && list.rejected.count == 0;
    bool is_list = list.count + list.rejected.count > 1 && strpbrk(text, ",;");
    size_t full_addresses = 0;
    char *address = NULL;

    for (size_t i = 0; i < list.count; i++)
        full_addresses += *address_domain(list.items[i].address) != '\0';
    if (list.count == 1 && list.rejected.count == 0)
        address = mem_strdup(list.items[0].address);
    else if (list.count == 0 && sound)
        address = mem_strdup("");
    else if (sound || is_list || full_addresses > 1)
        problem_set(problem, "there can be only one address");
    else
        address = split_at_last_at(text, problem);
    mailboxes_free(&list);
    return address;
}

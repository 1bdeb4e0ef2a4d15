/* A scanner with one token of lookahead, and a parser without recursion. */
#include "mail/mailbox.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "mail/address.h"

/* A token that is none of these is the one character that it consists of. */
enum {
    TOKEN_END = 256, /* also after an error */
    TOKEN_ATOM,
    TOKEN_QUOTED,
    TOKEN_LITERAL,
};

enum {
    ENCODED_WORD_LENGTH = 64 /* leaves room for a field's name on the line */
};

struct scanner {
    const char *text;
    size_t length;
    int token;
    size_t start; /* of the token */
    size_t end;
    size_t previous_end;
    const char *error;
};

static bool fail(struct scanner *in, const char *error)
{
    if (!in->error)
        in->error = error;
    in->token = TOKEN_END;
    in->start = in->end = in->length;
    return false;
}

static bool is_space(char character)
{
    return character == ' ' || character == '\t' || character == '\r' || character == '\n';
}

static bool skip_space_and_comments(struct scanner *in)
{
    unsigned depth = 0;

    for (; in->end < in->length; in->end++) {
        char character = in->text[in->end];

        if (character == '(')
            depth++;
        else if (depth == 0 && !is_space(character))
            return true;
        else if (character == ')')
            depth--;
        else if (character == '\\')
            in->end++;
        if (depth > COMMENT_DEPTH_MAX)
            return fail(in, "comments are nested too deeply");
    }
    return depth == 0 || fail(in, "a comment has no closing parenthesis");
}

static void scan_until(struct scanner *in, char closer, int token, const char *error)
{
    while (in->end < in->length && in->text[in->end] != closer)
        in->end += in->text[in->end] == '\\' ? 2 : 1;
    in->token = token;
    if (in->end++ >= in->length)
        fail(in, error);
}

static void advance(struct scanner *in)
{
    in->previous_end = in->end;
    in->token = TOKEN_END;
    if (!skip_space_and_comments(in) || (in->start = in->end) == in->length)
        return;
    char first = in->text[in->end++];
    if (first == '"') {
        scan_until(in, '"', TOKEN_QUOTED, "a quoted string has no closing quote");
    } else if (first == '[') {
        scan_until(in, ']', TOKEN_LITERAL, "an address literal has no closing bracket");
    } else if (address_is_atom_char(first)) {
        while (in->end < in->length && address_is_atom_char(in->text[in->end]))
            in->end++;
        in->token = TOKEN_ATOM;
    } else {
        in->token = (unsigned char)first;
    }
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
        else if (is_space(in->text[i]) && !(quoted && in->text[i] == ' '))
            continue;
        buffer_add_char(out, in->text[i]);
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

static void add_quoted(struct buffer *out, const char *text)
{
    buffer_add_char(out, '"');
    for (; *text; text++) {
        if (*text == '"' || *text == '\\')
            buffer_add_char(out, '\\');
        buffer_add(out, iscntrl((unsigned char)*text) ? " " : text, 1);
    }
    buffer_add_char(out, '"');
}

/* Adds the text as it is if it is all atoms and `joiner`, and in quotes if not. */
static void add_words(struct buffer *out, const char *text, char joiner)
{
    const char *at = text;

    while (address_is_atom_char(*at) || *at == joiner)
        at++;
    if (*at)
        add_quoted(out, text);
    else
        buffer_add_text(out, text);
}

static bool has_control(const struct buffer *text)
{
    for (size_t i = 0; i < text->length; i++)
        if (iscntrl((unsigned char)text->data[i]))
            return true;
    return false;
}

static void take_address(struct scanner *in, struct buffer *address)
{
    struct buffer local = {0};

    take_dotted(in, TOKEN_QUOTED, &local);
    add_words(address, buffer_text(&local), '.');
    if (take(in, '@')) {
        buffer_add_char(address, '@');
        take_dotted(in, TOKEN_LITERAL, address);
        if (address->data[address->length - 1] == '.') /* the root, as DNS writes it */
            buffer_set_length(address, address->length - 1);
    }
    if (local.length == 0)
        fail(in, "an address has no local part");
    else if (has_control(&local) || has_control(address))
        fail(in, "an address has a control character");
    buffer_free(&local);
}

static struct mailbox *add_mailbox(struct mailboxes *list, const struct scanner *in)
{
    list->items = mem_grow(list->items, list->count, sizeof *list->items);
    list->items[list->count] = (struct mailbox){.offset = in->start};
    return &list->items[list->count++];
}

static void finish_mailbox(struct scanner *in, struct mailbox *mailbox)
{
    struct buffer address = {0};

    take_address(in, &address);
    mailbox->address = buffer_take(&address);
    mailbox->length = in->error ? 0 : in->previous_end - mailbox->offset;
}

/* "@a.test,@b.test:" is ignored (RFC 5322 section 4.4). */
static void skip_route(struct scanner *in)
{
    if (in->token != '@' && in->token != ',')
        return;
    while (in->token == '@' || in->token == ',' || in->token == '.' || in->token == TOKEN_ATOM ||
           in->token == TOKEN_LITERAL)
        advance(in);
    if (!take(in, ':'))
        fail(in, "an address has no local part");
}

static void parse_bracketed(struct scanner *in, struct mailboxes *list)
{
    struct mailbox *mailbox = add_mailbox(list, in);

    if (in->token == '>') {
        mailbox->address = mem_strdup("");
    } else {
        skip_route(in);
        finish_mailbox(in, mailbox);
    }
    if (!take(in, '>'))
        fail(in, "an address in brackets does not end at a >");
    else if (!at_separator(in))
        fail(in, "a comma is missing after a >");
}

static void parse_bare(struct scanner *in, struct mailboxes *list)
{
    for (bool first = true; !at_separator(in); first = false) {
        struct mailbox *mailbox = add_mailbox(list, in);

        finish_mailbox(in, mailbox);
        if (!*address_domain(mailbox->address) && !(first && at_separator(in)))
            fail(in, "a name has no address in <>, or a comma or quotes are missing");
    }
}

/* One mailbox, or the name of a group. What follows the first words tells which they are. */
static void parse_element(struct scanner *in, struct mailboxes *list)
{
    struct scanner start = *in;

    while (!at_separator(in) && in->token != '<' && in->token != ':')
        advance(in);
    if (take(in, '<')) {
        parse_bracketed(in, list);
    } else if (!take(in, ':') && !in->error) {
        *in = start;
        parse_bare(in, list);
    }
}

bool mailboxes_parse(struct mailboxes *list, const char *text, size_t length,
                     struct problem *problem)
{
    struct scanner in = {.text = text, .length = length};
    size_t first = list->count;

    advance(&in);
    while (in.token != TOKEN_END)
        if (!take(&in, ',') && !take(&in, ';'))
            parse_element(&in, list);
    if (in.error)
        return problem_set(problem, "%s", in.error);
    for (size_t i = first; i < list->count; i++) {
        const char *address = list->items[i].address;

        if (*address && !address_check(address, problem))
            return problem_prefix(problem, "<%.100s>", address);
    }
    return true;
}

void mailboxes_free(struct mailboxes *list)
{
    for (size_t i = 0; i < list->count; i++)
        free(list->items[i].address);
    free(list->items);
    *list = (struct mailboxes){0};
}

/* RFC 2047: a word has at most 75 characters, and holds only whole ones of the text. */
static void add_encoded_words(struct buffer *out, const char *text)
{
    const size_t longest_character = 4 * strlen("=00");

    while (*text) {
        size_t full = out->length + ENCODED_WORD_LENGTH - longest_character;

        buffer_add_text(out, "=?UTF-8?Q?");
        do {
            unsigned char byte = iscntrl((unsigned char)*text) ? ' ' : (unsigned char)*text;

            buffer_format(out, isalnum(byte) ? "%c" : "=%02X", byte);
        } while (*++text && (out->length < full || (*text & 0xC0) == 0x80));
        buffer_add_text(out, *text ? "?=\r\n " : "?=");
    }
}

void mailbox_format(struct buffer *out, const char *name, const char *address)
{
    if (!name || !*name) {
        buffer_add_text(out, address);
        return;
    }
    if (text_is_ascii(name))
        add_words(out, name, ' ');
    else
        add_encoded_words(out, name);
    buffer_format(out, " <%s>", address);
}

#include "mail/address.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "base/ip.h"
#include "base/text.h"

enum {
    LABEL_LENGTH_MAX = 63
};

size_t address_local_length(const char *address)
{
    const char *last = NULL;
    bool quoted = false;

    for (const char *at = address; *at; at++) {
        if (quoted && *at == '\\' && at[1])
            at++;
        else if (*at == '"')
            quoted = !quoted;
        else if (*at == '@' && !quoted)
            last = at;
    }
    return last ? (size_t)(last - address) : strlen(address);
}

const char *address_domain(const char *address)
{
    const char *end = address + address_local_length(address);

    return *end ? end + 1 : end;
}

char *address_local_part(const char *address)
{
    char *local = mem_strndup(address, address_local_length(address));
    char *out = local;

    for (const char *at = local; *at; at++) {
        if (*at == '\\' && at[1])
            *out++ = *++at;
        else if (*at != '"')
            *out++ = *at;
    }
    *out = '\0';
    return local;
}

char *address_unbracket(const char *text)
{
    bool bracketed = text[0] == '<' && text_ends_nocase(text, ">");

    return bracketed ? mem_strndup(text + 1, strlen(text) - 2) : mem_strdup(text);
}

char *address_qualify(const char *address, const char *domain)
{
    if (!*address || *address_domain(address))
        return mem_strdup(address);
    return mem_format("%s@%s", address, domain);
}

bool address_complete(char **address, const char *domain)
{
    char *given = *address;

    if (!*given || *address_domain(given))
        return false;
    *address = address_qualify(given, domain);
    free(given);
    return true;
}

bool address_equal(const char *left, const char *right)
{
    if (!text_equal_nocase(address_domain(left), address_domain(right)))
        return false;
    char *left_local = address_local_part(left);
    char *right_local = address_local_part(right);
    bool equal = text_equal(left_local, right_local);
    free(left_local);
    free(right_local);
    return equal;
}

bool address_has_source_route(const char *address)
{
    char *local = address_local_part(address);
    bool routed = strpbrk(local, "%!@") != NULL;

    free(local);
    return routed;
}

bool address_domain_is_within(const char *domain, const char *parent)
{
    size_t extra = strlen(domain) - strlen(parent);

    return text_ends_nocase(domain, parent) && (extra == 0 || domain[extra - 1] == '.');
}

static bool is_wide(char character)
{
    return (unsigned char)character >= 0x80;
}

bool address_is_atom_char(char character)
{
    return isalnum((unsigned char)character) || is_wide(character) ||
           (character && strchr("!#$%&'*+-/=?^_`{|}~", character));
}

static void add_quoted(struct buffer *out, const char *text)
{
    buffer_add_char(out, '"');
    for (; *text; text++) {
        if (*text == '"' || *text == '\\')
            buffer_add_char(out, '\\');
        buffer_add_char(out, *text);
    }
    buffer_add_char(out, '"');
}

void address_add_words(struct buffer *out, const char *text, char joiner)
{
    const char *at = text;

    while (address_is_atom_char(*at) || *at == joiner)
        at++;
    if (*at)
        add_quoted(out, text);
    else
        buffer_add_text(out, text);
}

void address_add_local_part(struct buffer *out, const char *local)
{
    if (!*local || *local == '.' || text_ends_nocase(local, ".") || strstr(local, ".."))
        add_quoted(out, local);
    else
        address_add_words(out, local, '.');
}

char *address_quote(const char *address)
{
    const char *at = strrchr(address, '@');
    char *local = mem_strndup(address, at ? (size_t)(at - address) : strlen(address));
    struct buffer quoted = {0};

    if (*address)
        address_add_local_part(&quoted, local);
    buffer_add_text(&quoted, at ? at : "");
    free(local);
    return buffer_take(&quoted);
}

static bool is_quoted_string(const char *text, size_t length)
{
    size_t at = 1;

    while (at < length && text[at] != '"')
        at += text[at] == '\\' ? 2 : 1;
    return text[0] == '"' && at == length - 1;
}

/* Dots may stand anywhere: real mailboxes have them doubled and at the end. */
static bool is_dot_string(const char *text, size_t length)
{
    for (size_t i = 0; i < length; i++)
        if (text[i] != '.' && !address_is_atom_char(text[i]))
            return false;
    return length > 0;
}

static bool is_domain(const char *domain)
{
    size_t label = 0;
    struct ip literal;

    if (domain[0] == '[')
        return ip_parse(domain, &literal);
    for (const char *at = domain; *at; at++) {
        if (*at == '.' && label > 0)
            label = 0;
        else if (isalnum((unsigned char)*at) || is_wide(*at) || *at == '_' || (*at == '-' && label))
            label++;
        else
            return false;
        if (label > LABEL_LENGTH_MAX && text_is_ascii(domain))
            return false;
    }
    return label > 0 && (text_is_ascii(domain) || text_needs_utf8(domain));
}

bool address_check(const char *address, struct problem *problem)
{
    size_t length = strlen(address);
    size_t local = address_local_length(address);

    if (length > ADDRESS_LENGTH_MAX)
        return problem_set(problem, "the address is longer than %d bytes", ADDRESS_LENGTH_MAX);
    for (size_t at = 0; at < length; at++)
        if (iscntrl((unsigned char)address[at]))
            return problem_set(problem, "the address has a control character");
    if (!is_quoted_string(address, local) && !is_dot_string(address, local))
        return problem_set(problem,
                           "the local part is empty, or has a character that needs quotes");
    if (address[local] && !is_domain(address + local + 1))
        return problem_set(problem, "the domain is not valid");
    return true;
}

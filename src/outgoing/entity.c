#include "outgoing/entity.h"

#include <string.h>

#include "base/text.h"

struct word {
    char text[BOUNDARY_LENGTH_MAX + 1];
};

/* Skips white space and comments. */
static const char *skip_space(const char *at)
{
    for (size_t depth = 0; *at && (depth > 0 || strchr(" \t(", *at)); at++) {
        if (*at == '\\' && at[1])
            at++;
        else if (*at == '(')
            depth++;
        else if (*at == ')')
            depth--;
    }
    return at;
}

/* Takes a quoted string, or all up to one of `stops`. A word that is too long comes out empty. */
static struct word take_word(const char **cursor, const char *stops)
{
    struct word word = {0};
    const char *at = skip_space(*cursor);
    bool quoted = *at == '"';
    size_t length = 0;

    for (at += quoted; *at && (quoted ? *at != '"' : !strchr(stops, *at)); at++, length++) {
        at += quoted && *at == '\\' && at[1];
        if (length < BOUNDARY_LENGTH_MAX)
            word.text[length] = *at;
    }
    *cursor = skip_space(at + (quoted && *at));
    return length <= BOUNDARY_LENGTH_MAX ? word : (struct word){0};
}

static struct word take_token(const char **cursor)
{
    return take_word(cursor, " \t(;/=");
}

static bool take_mark(const char **cursor, char mark)
{
    if (**cursor != mark)
        return false;
    ++*cursor;
    return true;
}

/* Values that ought to be quoted often are not, so only white space and ; end one. */
static struct word find_boundary(const char *at)
{
    while (take_mark(&at, ';')) {
        struct word name = take_token(&at);
        struct word value = take_mark(&at, '=') ? take_word(&at, " \t(;") : (struct word){0};

        if (text_equal_nocase(name.text, "boundary"))
            return value;
    }
    return (struct word){0};
}

static enum encoding encoding_of(const char *value)
{
    static const struct {
        const char *name;
        enum encoding encoding;
    } known[] = {
        {"", ENCODING_7BIT},
        {"7bit", ENCODING_7BIT},
        {"8bit", ENCODING_8BIT},
        {"binary", ENCODING_8BIT},
        {"quoted-printable", ENCODING_QUOTED},
        {"base64", ENCODING_BASE64},
    };
    struct word name = take_token(&value);

    for (size_t i = 0; i < COUNT_OF(known); i++)
        if (text_equal_nocase(name.text, known[i].name))
            return known[i].encoding;
    return ENCODING_UNKNOWN;
}

static void describe_multipart(struct entity *entity, const char *subtype, const char *parameters)
{
    struct word boundary = find_boundary(parameters);

    entity->kind = *boundary.text ? ENTITY_MULTIPART : ENTITY_OPAQUE;
    entity->digest = text_equal_nocase(subtype, "digest");
    entity->sealed =
        text_equal_nocase(subtype, "signed") || text_equal_nocase(subtype, "encrypted");
    memcpy(entity->boundary, boundary.text, sizeof entity->boundary);
}

/* Of the message types, only the global ones may be encoded (RFC 6532 section 3.7). */
static enum entity_kind message_kind(const char *subtype)
{
    if (text_equal_nocase(subtype, "rfc822"))
        return ENTITY_MESSAGE;
    return text_after(subtype, "global") ? ENTITY_TEXT : ENTITY_OPAQUE;
}

struct entity entity_describe(const char *type, const char *encoding, bool in_digest)
{
    struct entity entity = {.encoding = encoding_of(encoding)};
    struct word major = take_token(&type);
    struct word minor = take_mark(&type, '/') ? take_token(&type) : (struct word){0};

    if (entity.encoding != ENCODING_7BIT && entity.encoding != ENCODING_8BIT)
        entity.kind = ENTITY_OPAQUE;
    else if (!*minor.text) /* RFC 2045 section 5.2, RFC 2046 section 5.1.5 */
        entity.kind = in_digest ? ENTITY_MESSAGE : ENTITY_TEXT;
    else if (text_equal_nocase(major.text, "multipart"))
        describe_multipart(&entity, minor.text, type);
    else if (text_equal_nocase(major.text, "message"))
        entity.kind = message_kind(minor.text);
    else
        entity.kind = text_equal_nocase(major.text, "text") ? ENTITY_TEXT : ENTITY_DATA;
    return entity;
}

#include "spool/id.h"

#include <ctype.h>
#include <string.h>

#include "base/random.h"

enum {
    DIGIT_BITS = 5,
    REUSE_BITS = DIGIT_BITS * (QUEUE_ID_LENGTH - QUEUE_NAME_LENGTH),
    REUSE_MAX = (1 << REUSE_BITS) - 1,
};

/* Crockford's digits, which leave out the letters that look like others. */
static const char digits[] = "0123456789ABCDEFGHJKMNPQRSTVWXYZ";

struct queue_id queue_id_random(void)
{
    return (struct queue_id){random_bits() << REUSE_BITS & QUEUE_ID_BITS_MAX};
}

bool queue_id_next(struct queue_id id, struct queue_id *next)
{
    next->bits = id.bits + 1;
    return queue_id_is_reuse(*next);
}

bool queue_id_is_reuse(struct queue_id id)
{
    return (id.bits & REUSE_MAX) != 0;
}

uint64_t queue_id_file(struct queue_id id)
{
    return id.bits >> REUSE_BITS;
}

struct queue_id_text queue_id_text(struct queue_id id)
{
    struct queue_id_text result = {""};

    for (size_t i = QUEUE_ID_LENGTH; i > 0; i--, id.bits >>= DIGIT_BITS)
        result.text[i - 1] = digits[id.bits % (1 << DIGIT_BITS)];
    return result;
}

struct queue_id_text queue_id_name(struct queue_id id)
{
    struct queue_id_text result = queue_id_text(id);

    result.text[QUEUE_NAME_LENGTH] = '\0';
    return result;
}

static bool parse(const char *text, size_t length, struct queue_id *id)
{
    if (strlen(text) != length)
        return false;
    id->bits = 0;
    for (size_t i = 0; i < QUEUE_ID_LENGTH; i++) {
        const char *digit = i < length ? strchr(digits, toupper((unsigned char)text[i])) : digits;

        if (!digit)
            return false;
        id->bits = id->bits << DIGIT_BITS | (uint64_t)(digit - digits);
    }
    return true;
}

bool queue_id_parse(const char *text, struct queue_id *id)
{
    return parse(text, QUEUE_ID_LENGTH, id);
}

bool queue_id_from_name(const char *name, struct queue_id *id)
{
    return parse(name, QUEUE_NAME_LENGTH, id) && strcmp(queue_id_name(*id).text, name) == 0;
}

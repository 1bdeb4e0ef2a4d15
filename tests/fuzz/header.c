/* The field splitter. Its fields must follow one another, and hold their names and values. */
#include <assert.h>
#include <stdint.h>

#include "mail/header.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const char *at = (const char *)data;
    const char *end = at + size;
    struct header_field field;

    for (const char *start = at; header_next(&at, end, &field); start = at) {
        assert(field.start == start && start + field.length == at && at <= end);
        assert(field.name_length > 0 && start + field.name_length < field.value);
        assert(field.value_length < field.length && field.value + field.value_length <= at);
    }
    assert(!header_starts_field(at, (size_t)(end - at)));
    return 0;
}

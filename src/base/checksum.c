#include "base/checksum.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/memory.h"

struct checksum {
    XXH64_state_t state;
};

uint64_t checksum_of(const void *bytes, size_t length, uint64_t seed)
{
    return XXH64(bytes ? bytes : "", length, seed);
}

/* The two calls below fail only when given a null pointer. */

struct checksum *checksum_new(uint64_t seed)
{
    struct checksum *checksum = mem_alloc(sizeof *checksum);

    (void)XXH64_reset(&checksum->state, seed);
    return checksum;
}

void checksum_add(struct checksum *checksum, const void *bytes, size_t length)
{
    if (bytes)
        (void)XXH64_update(&checksum->state, bytes, length);
}

uint64_t checksum_value(const struct checksum *checksum)
{
    return XXH64_digest(&checksum->state);
}

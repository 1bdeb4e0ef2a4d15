/* XXH64, compiled in so that programs which link only libc can use it. Not a signature. */
#pragma once

#include <stddef.h>
#include <stdint.h>

uint64_t checksum_of(const void *bytes, size_t length, uint64_t seed);

/* The same over data that comes in pieces. Release with free(). */
struct checksum;

struct checksum *checksum_new(uint64_t seed);
void checksum_add(struct checksum *checksum, const void *bytes, size_t length);
uint64_t checksum_value(const struct checksum *checksum);

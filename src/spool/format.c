#include "spool/format.h"

#include <string.h>

#include "base/checksum.h"

static const char magic[4] = {'R', 'T', 'W', 'Q'};

enum offset {
    AT_VERSION = 4,
    AT_ENVELOPE_SIZE = 12,
    AT_ID = 16,
    AT_SIZE = 24,
    AT_HEADER_SIZE = 32,
    AT_TRAITS = 40,
    AT_CLASS = 44,
    AT_CONTENT_CHECKSUM = 48,
    AT_CHECKSUM = 56,
};

void format_put(char *bytes, size_t size, uint64_t number)
{
    for (size_t i = 0; i < size; i++, number >>= 8)
        bytes[i] = (char)number;
}

uint64_t format_get(const char *bytes, size_t size)
{
    uint64_t number = 0;

    while (size > 0)
        number = number << 8 | (unsigned char)bytes[--size];
    return number;
}

uint64_t header_checksum(const char bytes[HEADER_SIZE], const char *envelope, size_t length)
{
    uint64_t seed = checksum_of(bytes + AT_ENVELOPE_SIZE, AT_CHECKSUM - AT_ENVELOPE_SIZE, 0);

    return checksum_of(envelope, length, seed);
}

void header_encode(struct file_header *header, const char *envelope, char bytes[HEADER_SIZE])
{
    memcpy(bytes, magic, sizeof magic);
    format_put(bytes + AT_VERSION, 4, header->version);
    memcpy(bytes + STATE_OFFSET, header->state, STATE_SIZE);
    format_put(bytes + AT_ENVELOPE_SIZE, 4, header->envelope_size);
    format_put(bytes + AT_ID, 8, header->id.bits);
    format_put(bytes + AT_SIZE, 8, header->facts.size);
    format_put(bytes + AT_HEADER_SIZE, 8, header->facts.header_size);
    format_put(bytes + AT_TRAITS, 4, header->facts.traits);
    format_put(bytes + AT_CLASS, 4, header->facts.mail_class);
    format_put(bytes + AT_CONTENT_CHECKSUM, 8, header->content_checksum);
    header->checksum = header_checksum(bytes, envelope, header->envelope_size);
    format_put(bytes + AT_CHECKSUM, 8, header->checksum);
}

bool header_decode(const char bytes[HEADER_SIZE], struct file_header *header)
{
    *header = (struct file_header){
        .version = (uint32_t)format_get(bytes + AT_VERSION, 4),
        .envelope_size = (uint32_t)format_get(bytes + AT_ENVELOPE_SIZE, 4),
        .id = {format_get(bytes + AT_ID, 8)},
        .facts.size = format_get(bytes + AT_SIZE, 8),
        .facts.header_size = format_get(bytes + AT_HEADER_SIZE, 8),
        .facts.traits = (unsigned)format_get(bytes + AT_TRAITS, 4),
        .facts.mail_class = (enum mail_class)(format_get(bytes + AT_CLASS, 4) % CLASS_COUNT),
        .content_checksum = format_get(bytes + AT_CONTENT_CHECKSUM, 8),
        .checksum = format_get(bytes + AT_CHECKSUM, 8),
    };
    memcpy(header->state, bytes + STATE_OFFSET, STATE_SIZE);
    return memcmp(bytes, magic, sizeof magic) == 0;
}

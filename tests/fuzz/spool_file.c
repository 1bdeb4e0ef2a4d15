/*
 * Spool files. The checksums would stop nearly every input at the door, so each input is also tried
 * as the envelope and the journal record of a file whose checksums are right.
 */
#include <assert.h>
#include <string.h>
#include <sys/mman.h>

#include "base/checksum.h"
#include "base/io.h"
#include "spool/file.h"
#include "spool/format.h"

static void load(const char *bytes, size_t length)
{
    int fd = memfd_create("spool", 0);
    bool written = io_write(fd, bytes, length);
    struct spool_file file;
    struct problem problem;

    assert(written);
    if (spool_file_load(&file, fd, &problem) != SPOOL_OK)
        return;
    for (size_t i = 0; i < file.envelope.recipients.count; i++)
        assert(envelope_address(&file.envelope, i) && envelope_sender(&file.envelope, i) &&
               envelope_original(&file.envelope, i));
    assert(spool_file_verify(&file, &problem) != SPOOL_ERROR);
    spool_file_close(&file);
}

static void load_sealed(const char *envelope, size_t envelope_size, const char *record,
                        size_t record_size)
{
    struct file_header header = {FORMAT_VERSION, STATE_LIVE, (uint32_t)envelope_size};
    struct buffer file = {0};
    char bytes[HEADER_SIZE];

    header_encode(&header, envelope, bytes);
    buffer_add(&file, bytes, HEADER_SIZE);
    buffer_add(&file, envelope, envelope_size);
    format_put(bytes, 4, record_size);
    format_put(bytes + 4, 8, checksum_of(record, record_size, header.checksum));
    buffer_add(&file, bytes, 12);
    buffer_add(&file, record, record_size);
    load(file.data, file.length);
    buffer_free(&file);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const char *bytes = (const char *)data;

    load(bytes, size);
    if (size > 0 && data[0] < size)
        load_sealed(bytes + 1, data[0], bytes + 1 + data[0], size - 1 - data[0]);
    return 0;
}

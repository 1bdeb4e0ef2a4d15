#include "cmd/sendmail/stash.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>

#include "base/io.h"

enum {
    MEMORY_MAX = 256 << 10
};

/* A service in a sandbox may have no folder to write to, and its mail must still go. */
static int open_nameless(void)
{
    const char *folders[] = {getenv("TMPDIR"), "/var/tmp", "/tmp"};

    for (size_t i = 0; i < COUNT_OF(folders); i++) {
        int fd = folders[i] ? open(folders[i], O_TMPFILE | O_EXCL | O_RDWR | O_CLOEXEC, 0600) : -1;

        if (fd >= 0)
            return fd;
    }
    return memfd_create("message", MFD_CLOEXEC);
}

bool stash_add(struct stash *stash, const struct buffer *bytes, struct problem *problem)
{
    buffer_add(&stash->tail, buffer_text(bytes), bytes->length);
    stash->size += bytes->length;
    if (stash->tail.length < MEMORY_MAX)
        return true;
    if (stash->fd < 0)
        stash->fd = open_nameless();
    if (stash->fd < 0 || !io_write(stash->fd, stash->tail.data, stash->tail.length))
        return problem_errno(problem, "cannot keep the message in a temporary file");
    buffer_clear(&stash->tail);
    return true;
}

bool stash_read(const struct stash *stash, uint64_t offset, size_t limit, struct buffer *out,
                struct problem *problem)
{
    uint64_t filed = stash->size - stash->tail.length;
    uint64_t left = (offset < filed ? filed : stash->size) - offset;
    size_t length = left < limit ? (size_t)left : limit;

    if (offset >= filed) {
        buffer_add(out, stash->tail.data + (offset - filed), length);
        return true;
    }
    if (io_read_at(stash->fd, buffer_reserve(out, length), length, (off_t)offset) !=
        (ssize_t)length)
        return problem_errno(problem, "cannot read the message back from its temporary file");
    buffer_set_length(out, out->length + length);
    return true;
}

void stash_free(struct stash *stash)
{
    io_close(&stash->fd);
    buffer_free(&stash->tail);
}

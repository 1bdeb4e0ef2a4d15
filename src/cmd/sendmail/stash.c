#include "cmd/sendmail/stash.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>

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

bool stash_add(struct scratch *stash, const struct buffer *bytes, struct problem *problem)
{
    buffer_add(&stash->unwritten, buffer_text(bytes), bytes->length);
    if (stash->unwritten.length < MEMORY_MAX)
        return true;
    if (stash->fd < 0)
        stash->fd = open_nameless();
    return scratch_flush(stash, problem);
}

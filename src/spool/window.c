#include "spool/window.h"

#include <errno.h>
#include <unistd.h>

#include "base/io.h"

enum {
    READ_SIZE = 8192
};

const char *window_at(struct window *window, uint64_t offset, size_t length)
{
    struct buffer *bytes = &window->bytes;

    if (offset >= window->offset && offset + length <= window->offset + bytes->length)
        return buffer_text(bytes) + (offset - window->offset);
    size_t wanted = length > READ_SIZE ? length : READ_SIZE;
    buffer_clear(bytes);
    char *room = buffer_reserve(bytes, wanted);
    ssize_t count = pread(window->fd, room, wanted, (off_t)offset);
    /* Only a read that falls short of our need is worth a second one, to be sure of the end. */
    if (count < (ssize_t)length)
        count = io_read_at(window->fd, room, wanted, (off_t)offset);
    if (count < 0) {
        window->error = errno;
        return NULL;
    }
    window->offset = offset;
    buffer_set_length(bytes, (size_t)count);
    return bytes->length >= length ? bytes->data : NULL;
}

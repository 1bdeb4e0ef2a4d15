#include "base/io.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

enum {
    READ_SIZE = 16384,
    AT_POSITION = -1, /* in place of an offset: wherever the descriptor stands */
};

bool io_write_at(int fd, const void *bytes, size_t length, off_t offset)
{
    for (size_t done = 0; done < length;) {
        const char *rest = (const char *)bytes + done;
        ssize_t count = offset == AT_POSITION
                            ? write(fd, rest, length - done)
                            : pwrite(fd, rest, length - done, offset + (off_t)done);

        if (count >= 0)
            done += (size_t)count;
        else if (errno != EINTR)
            return false;
    }
    return true;
}

bool io_write(int fd, const void *bytes, size_t length)
{
    return io_write_at(fd, bytes, length, AT_POSITION);
}

ssize_t io_read_at(int fd, void *bytes, size_t length, off_t offset)
{
    size_t done = 0;

    while (done < length) {
        char *rest = (char *)bytes + done;
        ssize_t count = offset == AT_POSITION
                            ? read(fd, rest, length - done)
                            : pread(fd, rest, length - done, offset + (off_t)done);

        if (count == 0)
            break;
        if (count > 0)
            done += (size_t)count;
        else if (errno != EINTR)
            return -1;
    }
    return (ssize_t)done;
}

ssize_t io_read(int fd, void *bytes, size_t length)
{
    return io_read_at(fd, bytes, length, AT_POSITION);
}

bool io_read_all(int fd, struct buffer *out, size_t limit)
{
    for (size_t total = 0; total <= limit; total += READ_SIZE) {
        ssize_t count = io_read(fd, buffer_reserve(out, READ_SIZE), READ_SIZE);

        if (count < 0)
            return false;
        buffer_set_length(out, out->length + (size_t)count);
        if (count < READ_SIZE && total + (size_t)count <= limit)
            return true;
    }
    errno = EFBIG;
    return false;
}

bool io_read_names(int folder, struct strings *names)
{
    int fd = openat(folder, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    DIR *stream = fd < 0 ? NULL : fdopendir(fd);
    const struct dirent *entry;

    if (!stream) {
        io_close(&fd);
        return false;
    }
    for (errno = 0; (entry = readdir(stream)); errno = 0)
        if (!text_equal(entry->d_name, ".") && !text_equal(entry->d_name, ".."))
            strings_add(names, entry->d_name);
    int error = errno;
    (void)closedir(stream);
    errno = error;
    return error == 0;
}

void io_close(int *fd)
{
    int saved_errno = errno;

    if (*fd >= 0)
        (void)close(*fd);
    *fd = -1;
    errno = saved_errno;
}

bool io_set_nonblocking(int fd)
{
    int flags = fcntl(fd, F_GETFL);

    return flags >= 0 && fcntl(fd, F_SETFL, flags | O_NONBLOCK) == 0;
}

bool io_fill_standard_descriptors(void)
{
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDWR) != fd)
            return false;
    return true;
}

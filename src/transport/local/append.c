#include "transport/local/append.h"

#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "base/checksum.h"
#include "base/io.h"
#include "base/log.h"
#include "transport/local/content.h"

static const char attribute[] = "user.ringtwice.append";

enum {
    STEP_SIZE = 3 << 10 /* ext4 keeps all attributes of a file in one block */
};

/* The attribute's value, which ends after as much of `next` as is used. */
struct progress {
    uint64_t start;
    uint64_t written;
    uint64_t checksum; /* of what has been written */
    char next[STEP_SIZE];
};

struct append {
    struct sink sink;
    struct progress progress;
    struct checksum *checksum;
    bool is_recording;
    bool has_recorded;
};

static bool write_piece(struct delivery *delivery, struct sink *sink, const struct buffer *piece)
{
    struct append *append = CONTAINER_OF(sink, struct append, sink);
    struct progress *progress = &append->progress;

    for (size_t done = 0, length; done < piece->length; done += length) {
        const char *bytes = piece->data + done;

        length = piece->length - done;
        if (append->is_recording) {
            length = length < STEP_SIZE ? length : STEP_SIZE;
            progress->checksum = checksum_value(append->checksum);
            memcpy(progress->next, bytes, length);
            append->is_recording = fsetxattr(sink->fd, attribute, progress,
                                             offsetof(struct progress, next) + length, 0) == 0;
            append->has_recorded |= append->is_recording;
            checksum_add(append->checksum, bytes, length);
            progress->written += length;
        }
        if (!io_write(sink->fd, bytes, length))
            return delivery_write_failed(delivery, sink->path);
    }
    return true;
}

bool append_batch(struct delivery *delivery, int fd, const char *path)
{
    off_t start = lseek(fd, 0, SEEK_END);

    if (start < 0)
        return delivery_write_failed(delivery, path);
    struct append append = {{write_piece, fd, path},
                            .progress.start = (uint64_t)start,
                            .checksum = checksum_new(0),
                            .is_recording = true};
    bool done = true;

    for (size_t i = 0; done && i < delivery->count; i++)
        done = content_copy(delivery, &delivery->items[i], LAYOUT_MBOX, &append.sink);
    /* With the attribute still there, the next delivery could take this mail for a fragment. */
    bool cleared = fremovexattr(fd, attribute) == 0 ||
                   (!append.has_recorded && fgetxattr(fd, attribute, NULL, 0) < 0);
    done = done && (cleared || delivery_write_failed(delivery, path));
    free(append.checksum);
    return done;
}

/* Whether the file has all that was written, and then `extra` bytes of what was to come next. */
static bool matches(int fd, const struct progress *progress, size_t extra)
{
    struct checksum *checksum = checksum_new(0);
    uint64_t end = progress->start + progress->written;
    char bytes[STEP_SIZE];
    bool same = io_read_at(fd, bytes, extra, (off_t)end) == (ssize_t)extra &&
                memcmp(bytes, progress->next, extra) == 0;

    for (uint64_t at = progress->start; same && at < end; at += sizeof bytes) {
        size_t length = end - at < sizeof bytes ? end - at : sizeof bytes;

        if ((same = io_read_at(fd, bytes, length, (off_t)at) == (ssize_t)length))
            checksum_add(checksum, bytes, length);
    }
    same = same && checksum_value(checksum) == progress->checksum;
    free(checksum);
    return same;
}

void append_undo(int fd, const char *path, off_t *size)
{
    struct progress progress;
    ssize_t next_length = fgetxattr(fd, attribute, &progress, sizeof progress) -
                          (ssize_t)offsetof(struct progress, next);

    if (next_length < 0 || progress.start >= (uint64_t)*size)
        return;
    uint64_t length = (uint64_t)*size - progress.start;
    if (length < progress.written || length - progress.written > (uint64_t)next_length ||
        !matches(fd, &progress, length - progress.written)) {
        log_warning("%s may hold a part of a message from a delivery that was killed; it stays, "
                    "because the file has changed since",
                    path);
    } else if (ftruncate(fd, (off_t)progress.start) < 0) {
        log_warning("cannot remove a part of a message from %s: %m", path);
    } else {
        log_warning("removed a part of a message from %s, left by a delivery that was killed",
                    path);
        *size = (off_t)progress.start;
    }
}

/* A copy is the line "# CHECKSUM PATH", and then the text. */
#include "config/last_read.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/checksum.h"
#include "base/io.h"
#include "base/memory.h"

enum {
    FILE_SIZE_MAX = 257 << 20, /* the largest alias file fits */
    PATH_OFFSET = sizeof "# 0123456789abcdef " - 1,
};

char *last_read_name(const struct last_read *copy)
{
    return mem_format("%s/%s.last", copy->spool, copy->setting);
}

static char *heading_of(const char *path, const char *text, size_t length)
{
    return mem_format("# %016" PRIx64 " %s\n", checksum_of(text, length, 0), path);
}

/* Nobody else may trust what the mail user has written, whatever the file's mode. */
static bool is_mail_user(const char *spool)
{
    struct stat folder;

    if (getuid() != 0 && stat(spool, &folder) == 0 && folder.st_uid == getuid())
        return true;
    errno = EACCES;
    return false;
}

static bool read_whole(const struct last_read *copy, struct buffer *bytes, struct stat *status)
{
    if (!is_mail_user(copy->spool))
        return false;
    char *name = last_read_name(copy);
    int fd = open(name, O_RDONLY | O_CLOEXEC | O_NOCTTY | O_NOFOLLOW | O_NONBLOCK);
    bool is_read = fd >= 0 && fstat(fd, status) == 0 && io_read_all(fd, bytes, FILE_SIZE_MAX);

    io_close(&fd);
    free(name);
    return is_read;
}

static bool take_text(const struct last_read *copy, const struct buffer *bytes, struct buffer *text)
{
    const char *start = buffer_text(bytes);
    size_t offset = strcspn(start, "\n") + 1;
    bool is_sound = offset > PATH_OFFSET && offset <= bytes->length;

    if (is_sound) {
        char *heading = heading_of(copy->path, start + offset, bytes->length - offset);

        is_sound = strncmp(start, heading, copy->any_path ? PATH_OFFSET : offset) == 0;
        free(heading);
    }
    if (is_sound)
        buffer_add(text, start + offset, bytes->length - offset);
    else
        errno = ENOENT;
    return is_sound;
}

bool last_read_load(const struct last_read *copy, struct buffer *text, time_t *saved)
{
    struct buffer bytes = {0};
    struct stat status;
    bool is_loaded = read_whole(copy, &bytes, &status) && take_text(copy, &bytes, text);

    if (is_loaded && saved)
        *saved = status.st_mtime;
    buffer_free(&bytes);
    return is_loaded;
}

static bool replace(const char *name, const struct buffer *bytes, struct problem *problem)
{
    char *draft = mem_format("%s.new", name);
    int fd = unlink(draft) == 0 || errno == ENOENT
                 ? open(draft, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600)
                 : -1;
    bool is_replaced =
        (fd >= 0 && io_write(fd, bytes->data, bytes->length) && rename(draft, name) == 0) ||
        problem_errno(problem, "cannot write %s", name);

    if (!is_replaced)
        (void)unlink(draft); /* or the next try does */
    io_close(&fd);
    free(draft);
    return is_replaced;
}

bool last_read_save(const struct last_read *copy, const struct buffer *text,
                    struct problem *problem)
{
    char *name = last_read_name(copy);
    char *heading = heading_of(copy->path, buffer_text(text), text->length);
    struct buffer old = {0};
    struct buffer bytes = {0};

    buffer_add_text(&bytes, heading);
    buffer_add(&bytes, buffer_text(text), text->length);
    bool is_saved = (read_whole(copy, &old, &(struct stat){0}) && old.length == bytes.length &&
                     memcmp(old.data, bytes.data, bytes.length) == 0) ||
                    replace(name, &bytes, problem);

    buffer_free(&bytes);
    buffer_free(&old);
    free(heading);
    free(name);
    return is_saved;
}

bool last_read_remove(const struct last_read *copy, struct problem *problem)
{
    char *name = last_read_name(copy);
    bool is_gone = access(name, F_OK) < 0 || unlink(name) == 0 ||
                   problem_errno(problem, "cannot remove %s", name);

    free(name);
    return is_gone;
}

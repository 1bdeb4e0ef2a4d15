#include "transport/local/custody.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/io.h"
#include "route/user.h"

enum {
    LINKS_MAX = 40
};

/* It goes by descriptors, so that no rename can make it skip a link. */
struct walk {
    struct custody custody;
    int folder;
    char *rest;
    unsigned links;
    bool in_public_folder;
};

static void note_last(struct walk *walk, int fd)
{
    struct custody *custody = &walk->custody;
    const struct stat *last = &custody->last;

    if (custody->keeper == 0)
        custody->keeper = last->st_uid;
    custody->shared |= last->st_uid != 0 && last->st_uid != custody->keeper;
    /* In a sticky folder, others can replace nothing, but can add a hard link to anything. */
    if (S_ISDIR(last->st_mode)) {
        char *path = mem_format("/proc/self/fd/%d", fd);

        walk->in_public_folder = user_shares(path, last);
        free(path);
        custody->shared |= walk->in_public_folder && !(last->st_mode & S_ISVTX);
    } else {
        custody->shared |= walk->in_public_folder && last->st_nlink > 1;
    }
    custody->linked |= S_ISLNK(last->st_mode) && !custody_is_with(custody, 0);
}

/* Puts the target of a link before the rest of the path. */
static bool follow(struct walk *walk, int link)
{
    char target[PATH_MAX];
    ssize_t length = readlinkat(link, "", target, sizeof target);

    if (length < 0)
        return false;
    char *rest = mem_format("%.*s%s%s", (int)length, target, *walk->rest ? "/" : "", walk->rest);
    free(walk->rest);
    walk->rest = rest;
    errno = ELOOP;
    return ++walk->links <= LINKS_MAX;
}

static bool advance(struct walk *walk)
{
    size_t length = strcspn(walk->rest, "/");
    const char *next = walk->rest + length + strspn(walk->rest + length, "/");
    char *name = mem_strndup(walk->rest, length > 0 ? length : 1);
    int fd = openat(walk->folder, name, O_PATH | O_NOFOLLOW | O_CLOEXEC);
    bool done = fd >= 0 && fstat(fd, &walk->custody.last) == 0;

    free(name);
    memmove(walk->rest, next, strlen(next) + 1);
    if (done)
        note_last(walk, fd);
    if (done && !S_ISLNK(walk->custody.last.st_mode)) {
        io_close(&walk->folder);
        walk->folder = fd;
        return true;
    }
    done = done && follow(walk, fd);
    io_close(&fd);
    return done;
}

struct custody custody_of(const char *path)
{
    struct walk walk = {.folder = -1, .rest = mem_strdup(path)};

    while (*walk.rest && !walk.custody.error)
        if (!advance(&walk))
            walk.custody.error = errno;
    free(walk.rest);
    io_close(&walk.folder);
    return walk.custody;
}

bool custody_is_with(const struct custody *custody, uid_t uid)
{
    return !custody->shared && (custody->keeper == 0 || custody->keeper == uid);
}

bool custody_is_direct(const struct custody *custody, const struct stat *file)
{
    return !custody->linked && !custody->error && file->st_nlink == 1 &&
           file->st_dev == custody->last.st_dev && file->st_ino == custody->last.st_ino;
}

#include "transport/local/custody.h"

#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "route/user.h"

enum {
    LINKS_MAX = 40
};

/* `reached` holds no links. */
struct walk {
    struct custody custody;
    struct buffer reached;
    char *rest;
    unsigned links;
    bool in_public_folder;
};

static void note(struct walk *walk, const struct stat *status)
{
    struct custody *custody = &walk->custody;
    bool is_folder = S_ISDIR(status->st_mode);

    if (custody->keeper == 0)
        custody->keeper = status->st_uid;
    custody->shared |= status->st_uid != 0 && status->st_uid != custody->keeper;
    /* In a sticky folder, others can replace nothing, but can add a hard link to anything. */
    custody->shared |= walk->in_public_folder && !is_folder && status->st_nlink > 1;
    if (is_folder) {
        walk->in_public_folder = user_shares(status);
        custody->shared |= walk->in_public_folder && !(status->st_mode & S_ISVTX);
    }
}

/* Puts the target of the link just reached in its place. */
static bool follow(struct walk *walk, size_t folder_length)
{
    char target[PATH_MAX];
    ssize_t length = readlink(walk->reached.data, target, sizeof target);

    if (length <= 0)
        return false;
    if (++walk->links > LINKS_MAX) {
        errno = ELOOP;
        return false;
    }
    char *rest = mem_format("%.*s/%s", (int)length, target, walk->rest);
    free(walk->rest);
    walk->rest = rest;
    buffer_set_length(&walk->reached, target[0] == '/' ? 0 : folder_length);
    return true;
}

static bool advance(struct walk *walk)
{
    size_t folder_length = walk->reached.length;
    size_t length = strcspn(walk->rest, "/");
    const char *next = walk->rest + length + strspn(walk->rest + length, "/");
    struct stat status;

    buffer_format(&walk->reached, "/%.*s", (int)length, walk->rest);
    memmove(walk->rest, next, strlen(next) + 1);
    if (lstat(walk->reached.data, &status) < 0)
        return false;
    note(walk, &status);
    return !S_ISLNK(status.st_mode) || follow(walk, folder_length);
}

struct custody custody_of(const char *path)
{
    struct walk walk = {.rest = mem_strdup(path)};

    while (*walk.rest && !walk.custody.error)
        if (!advance(&walk))
            walk.custody.error = errno;
    free(walk.rest);
    buffer_free(&walk.reached);
    return walk.custody;
}

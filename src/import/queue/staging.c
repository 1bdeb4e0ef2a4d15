#include "import/queue/staging.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/checksum.h"
#include "base/identity.h"
#include "base/io.h"

/* A name is the area's initial, the file's future name, and the path with this for each slash. */
enum {
    SLASH = '%',
    PREFIX_LENGTH = 1 + QUEUE_NAME_LENGTH,
};

static void borrow(const struct staging *staging)
{
    identity_borrow(staging->spool->owner, staging->spool->group);
}

static bool open_folder(struct staging *staging, bool create, struct problem *problem)
{
    const int top = staging->spool->fd;

    borrow(staging);
    if (!create || mkdirat(top, staging->name, 0700) == 0 || errno == EEXIST)
        staging->fd = openat(top, staging->name, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    bool fine = staging->fd >= 0 || (!create && errno == ENOENT) ||
                problem_errno(problem, "cannot open %s/%s", staging->spool->path, staging->name);
    identity_return();
    return fine;
}

bool staging_find(struct staging *staging, struct spool *spool, const char *queue,
                  struct problem *problem)
{
    uint64_t key = checksum_of(queue, strlen(queue), 0);

    *staging = (struct staging){spool, mem_format("import.%016" PRIx64, key), -1};
    return open_folder(staging, false, problem);
}

bool staging_create(struct staging *staging, struct problem *problem)
{
    io_close(&staging->fd);
    return open_folder(staging, true, problem);
}

void staging_close(struct staging *staging)
{
    if (staging->fd >= 0) {
        borrow(staging);
        (void)unlinkat(staging->spool->fd, staging->name, AT_REMOVEDIR);
        identity_return();
    }
    io_close(&staging->fd);
    free(staging->name);
}

bool staging_can_name(const char *original)
{
    return strlen(original) <= NAME_MAX - PREFIX_LENGTH && !strchr(original, SLASH);
}

static char *replace_all(char *text, char from, char to)
{
    for (char *at = text; (at = strchr(at, from)); at++)
        *at = to;
    return text;
}

char *staging_name(const struct staged_copy *copy)
{
    return replace_all(mem_format("%c%s%s", *spool_layout[copy->area].name,
                                  queue_id_name(copy->id).text, copy->original),
                       '/', SLASH);
}

bool staging_parse_name(const char *name, struct staged_copy *copy)
{
    char future[QUEUE_NAME_LENGTH + 1] = "";

    if (strlen(name) <= PREFIX_LENGTH)
        return false;
    memcpy(future, name + 1, QUEUE_NAME_LENGTH);
    copy->area = *name == *spool_layout[SPOOL_DROP].name ? SPOOL_DROP : SPOOL_QUEUE;
    if (*name != *spool_layout[copy->area].name || !queue_id_from_name(future, &copy->id))
        return false;
    copy->original = replace_all(mem_strdup(name + PREFIX_LENGTH), SLASH, '/');
    return true;
}

bool staging_list(const struct staging *staging, struct strings *names, struct problem *problem)
{
    return io_read_names(staging->fd, names) ||
           problem_errno(problem, "cannot list %s/%s", staging->spool->path, staging->name);
}

bool staging_publish(const struct staging *staging, const struct staged_copy *copy,
                     struct problem *problem)
{
    const int area = staging->spool->areas[copy->area].fd;
    struct queue_id_text future = queue_id_name(copy->id);
    char *name = staging_name(copy);

    borrow(staging);
    errno = EEXIST;
    bool moved = (faccessat(area, future.text, F_OK, AT_EACCESS) < 0 &&
                  renameat(staging->fd, name, area, future.text) == 0) ||
                 problem_errno(problem, "cannot queue the copy of %s", copy->original);
    identity_return();
    free(name);
    return moved;
}

bool staging_discard(const struct staging *staging, const struct staged_copy *copy,
                     struct problem *problem)
{
    char *name = staging_name(copy);

    borrow(staging);
    bool removed = unlinkat(staging->fd, name, 0) == 0 || errno == ENOENT ||
                   problem_errno(problem, "cannot remove a spare copy of %s", copy->original);
    identity_return();
    free(name);
    return removed;
}

bool staging_sync(const struct staging *staging, struct problem *problem)
{
    return syncfs(staging->fd) == 0 ||
           problem_errno(problem, "cannot sync %s", staging->spool->path);
}

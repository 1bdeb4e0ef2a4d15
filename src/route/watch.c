#include "route/watch.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <semaphore.h>
#include <stdlib.h>
#include <string.h>
#include <sys/vfs.h>
#include <sysexits.h>

#include "base/io.h"
#include "base/log.h"
#include "base/thread.h"
#include "route/version.h"

enum {
    TEXT_SIZE_MAX = 256 << 20,
    FIRST_WAIT_MS = 20, /* spares a short queue run a pause, as most files are local */
    FRESH_MS = 1000,
    RECENT_MS = 50, /* long enough for a caller who was told to come back */
    TIMEOUT_MS = 5000,
};

/* What a thread has found. It is the thread's alone while that runs. */
struct copy {
    bool is_local; /* then a file that exists is not read */
    struct stat version;
    int64_t seen_ms;
    int64_t fresh_until; /* by the steady clock */
    bool is_read;
    struct file_text text;
    struct problem problem;
};

struct watch {
    char *path;
    enum watch_kind kind;
    _Atomic unsigned holders; /* the caller, and the thread */
    bool is_copying;
    int64_t started;   /* when the latest thread did, by the steady clock */
    int64_t collected; /* when its copy was taken over */
    sem_t copied;
    struct copy copy;
};

bool file_text_read(const char *path, struct file_text *text, struct problem *problem)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY | O_NONBLOCK);
    const bool done =
        fd >= 0 && io_read_all(fd, &text->bytes, TEXT_SIZE_MAX) && fstat(fd, &text->status) == 0;

    io_close(&fd);
    return done || problem_errno(problem, "cannot read %s", path);
}

static bool is_local_type(uint32_t type)
{
    enum {
        ZFS_MAGIC = 0x2fc12fc1
    };
    static const uint32_t types[] = {EXT4_SUPER_MAGIC, XFS_SUPER_MAGIC, BTRFS_SUPER_MAGIC,
                                     F2FS_SUPER_MAGIC, ZFS_MAGIC,       TMPFS_MAGIC,
                                     RAMFS_MAGIC,      SQUASHFS_MAGIC,  OVERLAYFS_SUPER_MAGIC};

    for (size_t i = 0; i < COUNT_OF(types); i++)
        if (types[i] == type)
            return true;
    return false;
}

/* Each folder on the way can hang a lookup, and only they tell where a missing file would be. */
static bool is_local_path(const char *path)
{
    char *part = mem_strdup(path);
    bool is_local = true;

    for (char *end = part + strlen(part); is_local && end && end > part; end = strrchr(part, '/')) {
        struct statfs system;

        *end = '\0';
        is_local = statfs(part, &system) == 0
                       ? is_local_type((uint32_t)system.f_type)
                       : errno == ENOENT || errno == ENOTDIR || errno == EACCES;
    }
    free(part);
    return is_local;
}

static void make_copy(struct watch *watch)
{
    struct copy *copy = &watch->copy;

    copy->version = version_of(watch->path);
    copy->seen_ms = clock_now_ms();
    copy->is_local = is_local_path(watch->path);
    if ((!copy->is_local || !copy->version.st_ino) &&
        !(copy->is_read && version_equal(&copy->version, &copy->text.status))) {
        buffer_clear(&copy->text.bytes);
        copy->is_read = file_text_read(watch->path, &copy->text, &copy->problem);
    }
    copy->fresh_until = clock_steady_ms() + FRESH_MS;
}

static void *run_thread(void *context)
{
    struct watch *watch = context;

    make_copy(watch);
    if (sem_post(&watch->copied) < 0)
        log_fatal(EX_OSERR, "cannot post a semaphore: %m");
    watch_free(watch);
    return NULL;
}

static bool is_copied(struct watch *watch, int64_t until)
{
    const struct timespec limit = {(time_t)(until / 1000), (long)(until % 1000) * 1000000};

    if (watch->is_copying && sem_clockwait(&watch->copied, CLOCK_MONOTONIC, &limit) == 0) {
        watch->is_copying = false;
        watch->collected = clock_steady_ms();
    }
    return !watch->is_copying;
}

static enum lookup await_copy(struct watch *watch)
{
    const bool is_first = watch->started == 0;
    const int64_t now = clock_steady_ms();

    if (is_copied(watch, 0) && now >= watch->copy.fresh_until) {
        watch->started = now;
        watch->holders++;
        watch->is_copying = thread_start_detached(run_thread, watch);
        if (!watch->is_copying) {
            watch->holders--;
            make_copy(watch); /* a risk of waiting is better than no aliases */
            watch->collected = now;
        }
    }
    if (is_copied(watch, is_first ? now + FIRST_WAIT_MS : 0))
        return LOOKUP_FOUND;
    return now - watch->started < TIMEOUT_MS ? LOOKUP_PENDING : LOOKUP_FAILED;
}

/* A file that should be there, and is not, may be on a mount that is still to come. */
static bool looks_itself(const struct watch *watch)
{
    return watch_is_local(watch) && (watch->kind != WATCH_REQUIRED || watch->copy.version.st_ino);
}

enum lookup watch_look(struct watch *watch, struct stat *version, int64_t *seen_ms)
{
    if (!looks_itself(watch)) {
        const enum lookup lookup = await_copy(watch);

        if (lookup != LOOKUP_FOUND)
            return lookup;
    }
    const bool is_local = looks_itself(watch);

    *version = is_local ? version_of(watch->path) : watch->copy.version;
    *seen_ms = is_local ? clock_now_ms() : watch->copy.seen_ms;
    if (watch->kind == WATCH_BLOCKING || !version->st_ino ||
        version->st_dev == watch->copy.version.st_dev)
        return LOOKUP_FOUND;
    /* A mount or a link has moved it to another file system. */
    watch->copy.is_local = false;
    watch_expire(watch);
    return LOOKUP_PENDING;
}

bool watch_read(const struct watch *watch, struct file_text *text, struct problem *problem)
{
    const struct copy *copy = &watch->copy;

    if (looks_itself(watch))
        return file_text_read(watch->path, text, problem);
    if (!copy->is_read) {
        *problem = copy->problem;
        return false;
    }
    buffer_add(&text->bytes, buffer_text(&copy->text.bytes), copy->text.bytes.length);
    text->status = copy->text.status;
    return true;
}

bool watch_is_local(const struct watch *watch)
{
    return watch->kind == WATCH_BLOCKING || (!watch->is_copying && watch->copy.is_local);
}

void watch_expire(struct watch *watch)
{
    if (!watch->is_copying)
        watch->copy.fresh_until = 0;
}

bool watch_confirm(struct watch *watch)
{
    if (watch_is_local(watch) || clock_steady_ms() - watch->collected <= RECENT_MS)
        return true;
    watch_expire(watch);
    (void)await_copy(watch); /* the next look collects it */
    return false;
}

struct watch *watch_new(const char *path, enum watch_kind kind)
{
    struct watch *watch = mem_alloc(sizeof *watch);

    *watch = (struct watch){mem_strdup(path), kind, .holders = 1};
    if (sem_init(&watch->copied, 0, 0) < 0)
        log_fatal(EX_OSERR, "cannot make a semaphore: %m");
    return watch;
}

void watch_free(struct watch *watch)
{
    if (!watch || --watch->holders > 0)
        return;
    (void)sem_destroy(&watch->copied); /* it fails only for what is no semaphore */
    buffer_free(&watch->copy.text.bytes);
    free(watch->path);
    free(watch);
}

/*
 * A library for LD_PRELOAD that makes one change to the disk go wrong. All processes count their
 * writes, syncs, creations, renames and unlinks below FAULT_ROOT in the shared file FAULT_STATE,
 * and the one whose number that file names is the one.
 *
 * FAULT_SKIP instead leaves out a kind of sync, as "rt-listener:file" or "rt-runner:folder".
 */
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

/* tests/system/faults/__init__.py knows this layout. */
struct state {
    _Atomic int32_t count;
    int32_t target;
    int32_t error; /* an errno, or 0 for a kill */
    char victim[244];
};

static struct state *state;
static const char *root;
static const char *skip;

__attribute__((constructor)) static void start(void)
{
    const char *path = getenv("FAULT_STATE");
    int fd = path ? (int)syscall(SYS_openat, AT_FDCWD, path, O_RDWR) : -1;

    root = getenv("FAULT_ROOT");
    skip = getenv("FAULT_SKIP");
    if (fd < 0)
        return;
    state = mmap(NULL, sizeof *state, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (state == MAP_FAILED || close(fd) < 0)
        abort();
}

static bool is_target(const char *call, int fd, const char *name)
{
    char link[64];
    char path[512] = "";

    if (!state)
        return false;
    (void)snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (name[0] != '/' && readlink(link, path, sizeof path - 1) < 0)
        return false;
    const char *start = name[0] == '/' ? name : path;
    if (strncmp(start, root, strlen(root)) != 0 || strstr(start, "/log") ||
        strstr(start, "/console") || ++state->count != state->target)
        return false;
    (void)snprintf(state->victim, sizeof state->victim, "%s %.100s %.100s", call, path, name);
    return true;
}

static int go_wrong(void)
{
    if (state->error == 0)
        (void)raise(SIGKILL);
    errno = state->error;
    return -1;
}

static bool is_skipped(int fd)
{
    char name[32] = "";
    struct stat status;

    if (!skip || fstat(fd, &status) < 0)
        return false;
    int comm = (int)syscall(SYS_openat, AT_FDCWD, "/proc/self/comm", O_RDONLY);
    if (read(comm, name, sizeof name - 1) < 0 || close(comm) < 0)
        abort();
    return strncmp(skip, name, strcspn(name, "\n")) == 0 &&
           strstr(skip, S_ISDIR(status.st_mode) ? ":folder" : ":file");
}

/* The names of the parameters are libc's to choose. NOLINTBEGIN(readability-inconsistent-*) */

/* A write that goes wrong gets half way first. */
ssize_t write(int fd, const void *bytes, size_t length)
{
    bool wrong = is_target("write", fd, "");
    ssize_t written = syscall(SYS_write, fd, bytes, wrong ? length / 2 : length);

    return wrong ? go_wrong() : written;
}

ssize_t pwrite(int fd, const void *bytes, size_t length, off_t offset)
{
    bool wrong = is_target("pwrite", fd, "");
    /* The disk writes a sector whole, and so the four bytes of a state. */
    size_t part = length > 4 ? length / 8 : 0;
    ssize_t written = syscall(SYS_pwrite64, fd, bytes, wrong ? part : length, offset);

    return wrong ? go_wrong() : written;
}

int fsync(int fd)
{
    if (is_skipped(fd))
        return 0;
    return is_target("fsync", fd, "") ? go_wrong() : (int)syscall(SYS_fsync, fd);
}

int fdatasync(int fd)
{
    if (is_skipped(fd))
        return 0;
    return is_target("fdatasync", fd, "") ? go_wrong() : (int)syscall(SYS_fdatasync, fd);
}

int openat(int folder, const char *name, int flags, ...)
{
    va_list arguments;

    va_start(arguments, flags);
    int mode = flags & O_CREAT ? va_arg(arguments, int) : 0;
    va_end(arguments);
    if (flags & O_EXCL && is_target("create", folder, name))
        return go_wrong();
    return (int)syscall(SYS_openat, folder, name, flags, mode);
}

int unlinkat(int folder, const char *name, int flags)
{
    return is_target("unlink", folder, name) ? go_wrong()
                                             : (int)syscall(SYS_unlinkat, folder, name, flags);
}

int unlink(const char *name)
{
    return unlinkat(AT_FDCWD, name, 0);
}

int renameat(int from_folder, const char *from, int to_folder, const char *to)
{
    return is_target("rename", from_folder, from)
               ? go_wrong()
               : (int)syscall(SYS_renameat2, from_folder, from, to_folder, to, 0);
}

int rename(const char *from, const char *to)
{
    return renameat(AT_FDCWD, from, AT_FDCWD, to);
}

/* NOLINTEND(readability-inconsistent-*) */

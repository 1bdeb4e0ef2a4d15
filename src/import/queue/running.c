#include "import/queue/running.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>

#include "base/io.h"

enum {
    PROCESS_NAME_MAX = 64
};

/* The index of its name among the server's programs, or -1. */
static int find_program(const struct queue_format *format, int process)
{
    int fd = openat(process, "comm", O_RDONLY | O_CLOEXEC);
    struct buffer name = {0};
    int found = -1;

    if (fd >= 0 && io_read_all(fd, &name, PROCESS_NAME_MAX))
        for (int i = 0; found < 0 && format->programs[i]; i++)
            if (text_after(buffer_text(&name), format->programs[i]))
                found = i;
    buffer_free(&name);
    io_close(&fd);
    return found;
}

/*
 * All three servers make the queue their working directory. In a container even root may be
 * denied that look, and then the daemon's name has to do.
 */
static bool is_at_work(const struct import_job *job, const struct queue_format *format, int process,
                       const struct stat *queue)
{
    int program = find_program(format, process);
    struct stat place;

    if (program < 0)
        return false;
    if (fstatat(process, "cwd", &place, 0) < 0)
        return errno == EACCES && program == 0 && text_equal(job->root, "/");
    return place.st_dev == queue->st_dev && place.st_ino == queue->st_ino;
}

bool running_check(const struct import_job *job, const struct queue_format *format, int queue,
                   struct problem *problem)
{
    int proc = open("/proc", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    struct strings pids = {0};
    struct stat status;
    bool stopped = (proc >= 0 && fstat(queue, &status) == 0 && io_read_names(proc, &pids)) ||
                   problem_errno(problem, "cannot tell whether %s is running", format->server);

    for (size_t i = 0; stopped && i < pids.count; i++) {
        const char *pid = pids.items[i];
        int process = isdigit((unsigned char)*pid) ? openat(proc, pid, O_PATH | O_CLOEXEC) : -1;

        if (process >= 0 && is_at_work(job, format, process, &status))
            stopped = problem_set(problem, "%s is still running, as process %s: stop it first",
                                  format->server, pid);
        io_close(&process);
    }
    strings_free(&pids);
    io_close(&proc);
    return stopped;
}

#include "import/broker.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/utsname.h>
#include <sys/wait.h>
#include <sysexits.h>
#include <unistd.h>

#include "base/identity.h"
#include "base/io.h"
#include "base/log.h"
#include "base/wire.h"

enum {
    FILE_SIZE_MAX = 256 << 20,
    PIECE_SIZE = 1 << 20,
};

enum message {
    ASK_STATUS,  /* a path */
    ASK_CONTENT, /* a path */
    TELL_PIECE,  /* of the content, before the status */
    TELL_STATUS,
    TELL_PROBLEM, /* either way */
    TELL_ITEM,
    TELL_END,
};

static bool send_problem(int socket, const struct problem *problem)
{
    return frame_write(socket, TELL_PROBLEM, (const char *)problem, sizeof *problem);
}

static void take_problem(const struct buffer *payload, struct problem *problem)
{
    if (payload->length == sizeof *problem)
        memcpy(problem, payload->data, sizeof *problem);
    else
        problem_set(problem, "the reader has failed");
    problem->text[sizeof problem->text - 1] = '\0';
}

/* The child's side. */

struct client {
    struct old_files files;
    int socket;
};

static bool fetch(struct old_files *files, const char *path, struct old_status *status,
                  struct buffer *content, struct problem *problem)
{
    int socket = CONTAINER_OF(files, struct client, files)->socket;
    struct buffer payload = {0};
    uint8_t type = TELL_PIECE;

    if (*path != '/' || strlen(path) >= PATH_MAX)
        return problem_set(problem, "\"%s\" is not the full path of a file", path);
    bool sent = frame_write(socket, content ? ASK_CONTENT : ASK_STATUS, path, strlen(path));

    while (type == TELL_PIECE) {
        if (!sent || !frame_read(socket, &type, &payload))
            log_fatal(EX_IOERR, "cannot ask for %s: %m", path);
        if (type == TELL_PIECE)
            buffer_add(content, payload.data, payload.length);
    }
    if (type == TELL_STATUS)
        memcpy(status, payload.data, sizeof *status);
    else
        take_problem(&payload, problem);
    buffer_free(&payload);
    return type == TELL_STATUS;
}

static bool send_plan(int socket, const struct plan *plan)
{
    struct buffer payload = {0};
    bool sent = true;

    for (size_t i = 0; sent && i < plan->count; i++) {
        buffer_clear(&payload);
        plan_encode(&plan->items[i], &payload);
        sent = frame_write(socket, TELL_ITEM, payload.data, payload.length);
    }
    buffer_free(&payload);
    return sent && frame_write(socket, TELL_END, "", 0);
}

static _Noreturn void run_reader(const struct import_job *job, int socket)
{
    struct client client = {{fetch, .is_this_host = text_equal(job->root, "/")}, socket};
    struct plan plan = {.old = &client.files};
    struct problem problem;
    struct utsname system;

    if (!job_drop_root(&problem))
        log_fatal(EX_OSERR, "%s", problem.text);
    if (close(job->root_fd) < 0 || uname(&system) < 0)
        log_fatal(EX_OSERR, "cannot start the reader: %m");
    char *name = client.files.is_this_host ? NULL : old_first_word(&client.files, "/etc/hostname");

    client.files.hostname = name ? name : system.nodename;
    bool sent = job->server->read(&plan, &problem) ? send_plan(socket, &plan)
                                                   : send_problem(socket, &problem);
    _exit(sent ? EX_OK : EX_IOERR);
}

/* Root's side. */

/* Whether the folders on the way let everyone through. Those above --root do not count. */
static bool all_may_reach(const struct import_job *job, const char *path)
{
    identity_borrow(JOB_NOBODY, JOB_NOBODY);
    int root = job_open(job, "/.", O_PATH);
    int fd = job_open(job, path, O_PATH);
    bool reached = fd >= 0 || root < 0;

    identity_return();
    io_close(&root);
    io_close(&fd);
    return reached;
}

static bool is_same_file(const struct stat *one, const struct stat *other)
{
    return one->st_dev == other->st_dev && one->st_ino == other->st_ino;
}

/* Whether the file is in the server's own folder, and not just a link from there. */
static bool is_servers_own(const struct import_job *job, const char *path, const struct stat *file)
{
    const char *rest = text_after(path, job->server->folder);
    int folder = rest && (!*rest || *rest == '/') ? job_open(job, job->server->folder, O_PATH) : -1;
    int fd = folder < 0 ? -1 : job_open_in(folder, *rest ? rest : ".", O_PATH);
    struct stat inside;
    bool own = fd >= 0 && fstat(fd, &inside) == 0 && is_same_file(file, &inside);

    /* A kernel before 5.6 can only tell that the last step is no link. */
    if (fd < 0 && folder >= 0 && errno == ENOSYS && !strstr(path, ".."))
        own = lstat(path, &inside) == 0 && is_same_file(file, &inside);
    io_close(&folder);
    io_close(&fd);
    return own;
}

/* Whether it is a .forward that belongs to the user in whose folder it is, and that is not root. */
static bool is_users_forward(const struct import_job *job, const char *path,
                             const struct stat *file)
{
    const char *name = strrchr(path, '/');

    if (!name || !text_equal(name, "/.forward") || file->st_uid == 0)
        return false;
    char *home = mem_format("%.*s/.", (int)(name - path), path);
    int fd = job_open(job, home, O_PATH);
    struct stat folder;
    bool own = fd >= 0 && fstat(fd, &folder) == 0 && folder.st_uid == file->st_uid;

    io_close(&fd);
    free(home);
    return own;
}

/* A name to a line. */
static bool list_folder(int fd, struct buffer *content)
{
    struct strings names = {0};
    bool listed = io_read_names(fd, &names);

    for (size_t i = 0; i < names.count; i++)
        if (!strchr(names.items[i], '\n'))
            buffer_format(content, "%s\n", names.items[i]);
    strings_free(&names);
    return listed;
}

static bool read_content(const struct import_job *job, const char *path, const struct stat *file,
                         struct buffer *content, struct problem *problem)
{
    struct stat opened;

    if (!S_ISREG(file->st_mode) && !S_ISDIR(file->st_mode))
        return problem_set(problem, "%s is not a plain file", path);
    int fd = job_open(job, path, O_RDONLY | O_NONBLOCK | O_NOCTTY);
    bool done = fd >= 0 && fstat(fd, &opened) == 0;

    if (done && !is_same_file(file, &opened)) {
        errno = ESTALE;
        done = false;
    }
    done = (done && (S_ISDIR(file->st_mode) ? list_folder(fd, content)
                                            : io_read_all(fd, content, FILE_SIZE_MAX))) ||
           problem_errno(problem, "cannot read %s", path);
    io_close(&fd);
    return done;
}

static bool look(const struct import_job *job, const char *path, struct old_status *status,
                 struct buffer *content, struct problem *problem)
{
    struct stat file;
    struct stat aliases;
    int fd = job_open(job, path, O_PATH);
    bool found = fd >= 0 && fstat(fd, &file) == 0;

    io_close(&fd);
    if (!found)
        return problem_errno(problem, "cannot open %s", path);
    status->changed = file.st_mtim;
    status->is_folder = S_ISDIR(file.st_mode);
    status->is_private = !(file.st_mode & S_IROTH) || !all_may_reach(job, path);
    status->is_aliases = stat("/etc/aliases", &aliases) == 0 && is_same_file(&file, &aliases);
    if (content && status->is_private && !is_servers_own(job, path, &file) &&
        !is_users_forward(job, path, &file))
        return problem_set(problem,
                           "%s is not read, as it is private and outside %s; copy it there, and "
                           "name the copy in the old settings",
                           path, job->server->folder);
    return !content || read_content(job, path, &file, content, problem);
}

static bool answer(const struct import_job *job, int socket, const char *path, bool with_content)
{
    struct old_status status;
    struct buffer content = {0};
    struct problem problem = {0};
    bool sent = true;

    memset(&status, 0, sizeof status); /* its padding is sent too */
    bool found = look(job, path, &status, with_content ? &content : NULL, &problem);

    for (size_t at = 0; found && sent && at < content.length; at += PIECE_SIZE)
        sent = frame_write(socket, TELL_PIECE, content.data + at,
                           content.length - at < PIECE_SIZE ? content.length - at : PIECE_SIZE);
    buffer_free(&content);
    return sent && (found ? frame_write(socket, TELL_STATUS, (const char *)&status, sizeof status)
                          : send_problem(socket, &problem));
}

static int serve(const struct import_job *job, int socket, struct plan *plan,
                 struct problem *problem)
{
    struct buffer payload = {0};
    int status = EX_SOFTWARE;
    bool going = true;

    problem_set(problem, "the reader of %s has failed, and nothing was changed",
                job->server->folder);
    for (uint8_t type; going && frame_read(socket, &type, &payload);) {
        going = type == TELL_ITEM
                    ? plan_decode(plan, &payload)
                    : type <= ASK_CONTENT &&
                          answer(job, socket, buffer_text(&payload), type == ASK_CONTENT);
        if (type == TELL_END)
            status = EX_OK;
        if (type == TELL_PROBLEM) {
            take_problem(&payload, problem);
            status = problem->number == ENOENT   ? EX_NOINPUT
                     : problem->number == EACCES ? EX_NOPERM
                                                 : EX_DATAERR;
        }
    }
    buffer_free(&payload);
    return status;
}

int broker_read(const struct import_job *job, struct plan *plan, struct problem *problem)
{
    int ends[2];

    if (fflush(stdout) != 0 || socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) < 0) {
        problem_errno(problem, "cannot start the reader");
        return EX_OSERR;
    }
    pid_t child = fork();

    if (child == 0) {
        io_close(&ends[0]);
        run_reader(job, ends[1]);
    }
    if (child < 0)
        problem_errno(problem, "cannot start the reader");
    io_close(&ends[1]);
    int status = child < 0 ? EX_OSERR : serve(job, ends[0], plan, problem);

    io_close(&ends[0]);
    if (child > 0 && kill(child, SIGKILL) == 0)
        (void)waitpid(child, NULL, 0); /* its last frame has told how it went */
    return status;
}

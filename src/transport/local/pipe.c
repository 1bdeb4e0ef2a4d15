#include "transport/local/pipe.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/signalfd.h>
#include <sys/timerfd.h>
#include <sys/wait.h>
#include <sysexits.h>
#include <unistd.h>

#include "base/io.h"
#include "base/log.h"
#include "transport/local/content.h"
#include "transport/local/environment.h"

enum {
    OUTPUT_KEPT = 4000,
    INPUT_IN_MEMORY_MAX = 1 << 20,
    SHELL_CANNOT_RUN = 126, /* these are from POSIX, Shell Command Language, section 2.8.2 */
    SHELL_NOT_FOUND = 127,
    SHELL_SIGNAL_BASE = 128,
};

enum watch {
    WATCH_OUTPUT,
    WATCH_EXIT,
    WATCH_TIMER,
    WATCH_COUNT,
};

struct run {
    struct delivery *delivery;
    struct pollfd watches[WATCH_COUNT];
    pid_t pid; /* also the id of its process group */
    struct buffer output;
};

/* The status for each exit code (RFC 3463). Trouble on this host is no reason to bounce. */
static const struct exit_code {
    int code;
    const char *status;
} exit_codes[] = {
    {EX_DATAERR, "5.6.0"},   {EX_NOUSER, "5.1.1"},        {EX_NOHOST, "5.1.2"},
    {EX_NOPERM, "5.7.0"},    {EX_OSERR, "4.3.0"},         {EX_OSFILE, "4.3.0"},
    {EX_CANTCREAT, "4.2.0"}, {EX_IOERR, "4.3.0"},         {EX_TEMPFAIL, "4.3.0"},
    {EX_CONFIG, "4.3.5"},    {SHELL_CANNOT_RUN, "4.3.5"}, {SHELL_NOT_FOUND, "4.3.5"},
};

/* The command gets a session of its own, default signals, and three descriptors. */
static int spawn(struct run *run, char *const arguments[], char *const environment[], int input,
                 int output)
{
    posix_spawn_file_actions_t files;
    posix_spawnattr_t attributes;
    sigset_t all;
    sigset_t none;
    short flags = POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGDEF | POSIX_SPAWN_SETSIGMASK;

    /* With these arguments, memory is all that the calls can lack. */
    if (sigfillset(&all) || sigemptyset(&none) || posix_spawn_file_actions_init(&files) ||
        posix_spawnattr_init(&attributes) || posix_spawnattr_setflags(&attributes, flags) ||
        posix_spawnattr_setsigdefault(&attributes, &all) ||
        posix_spawnattr_setsigmask(&attributes, &none) ||
        posix_spawn_file_actions_adddup2(&files, input, STDIN_FILENO) ||
        posix_spawn_file_actions_adddup2(&files, output, STDOUT_FILENO) ||
        posix_spawn_file_actions_adddup2(&files, output, STDERR_FILENO) ||
        posix_spawn_file_actions_addclosefrom_np(&files, STDERR_FILENO + 1))
        return ENOMEM;
    int error = posix_spawn(&run->pid, "/bin/sh", &files, &attributes, arguments, environment);
    (void)posix_spawn_file_actions_destroy(&files);
    (void)posix_spawnattr_destroy(&attributes);
    return error;
}

static bool start_shell(struct run *run, const char *command, int input, int output)
{
    const char *home = run->delivery->user.home;
    struct strings arguments = {0};
    struct strings environment = {0};

    if ((!home || chdir(home) < 0) && chdir("/") < 0)
        return false;
    strings_split(&arguments, "sh -c --", " ");
    strings_add(&arguments, command);
    environment_build(run->delivery, &environment);
    strings_adopt(&arguments, NULL);
    strings_adopt(&environment, NULL);
    int error = spawn(run, arguments.items, environment.items, input, output);
    strings_free(&arguments);
    strings_free(&environment);
    errno = error;
    return error == 0;
}

static bool watch_exit_and_time(struct run *run)
{
    struct itimerspec limit = {.it_value.tv_sec = run->delivery->config->command_timeout};
    sigset_t signals;

    return sigemptyset(&signals) == 0 && sigaddset(&signals, SIGCHLD) == 0 &&
           sigprocmask(SIG_BLOCK, &signals, NULL) == 0 &&
           (run->watches[WATCH_EXIT].fd = signalfd(-1, &signals, SFD_CLOEXEC)) >= 0 &&
           (run->watches[WATCH_TIMER].fd = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC)) >= 0 &&
           timerfd_settime(run->watches[WATCH_TIMER].fd, 0, &limit, NULL) == 0;
}

static bool start(struct run *run, const char *command, int input)
{
    int output[2] = {-1, -1};
    bool started = lseek(input, 0, SEEK_SET) == 0 && watch_exit_and_time(run) &&
                   pipe2(output, O_CLOEXEC) == 0 && io_set_nonblocking(output[0]) &&
                   start_shell(run, command, input, output[1]);

    run->watches[WATCH_OUTPUT].fd = output[0];
    io_close(&output[1]);
    return started;
}

static void read_output(struct run *run)
{
    int *fd = &run->watches[WATCH_OUTPUT].fd;
    char bytes[4 * OUTPUT_KEPT];
    ssize_t count = read(*fd, bytes, sizeof bytes);
    size_t room = OUTPUT_KEPT - run->output.length;

    if (count > 0)
        buffer_add(&run->output, bytes, (size_t)count < room ? (size_t)count : room);
    else if (count == 0 || errno != EAGAIN)
        io_close(fd);
}

static bool has_exited(struct run *run, int *status)
{
    struct signalfd_siginfo signal;

    return read(run->watches[WATCH_EXIT].fd, &signal, sizeof signal) > 0 &&
           waitpid(run->pid, status, WNOHANG) == run->pid;
}

static bool cannot(struct delivery *delivery, const char *verb)
{
    struct problem problem;

    problem_errno(&problem, "cannot %s the command", verb);
    return delivery_defer(delivery, "4.3.0", &problem);
}

/* Fails with the command still running. */
static bool wait_for_exit(struct run *run, int *status)
{
    for (;;) {
        if (poll(run->watches, WATCH_COUNT, -1) < 0)
            return cannot(run->delivery, "wait for");
        if (run->watches[WATCH_OUTPUT].revents)
            read_output(run);
        if (run->watches[WATCH_EXIT].revents && has_exited(run, status))
            return true;
        if (run->watches[WATCH_TIMER].revents) {
            outcome_set(&run->delivery->result.outcome, OUTCOME_DEFERRED, "4.3.0",
                        "the command was stopped after %s",
                        duration_text(run->delivery->config->command_timeout).text);
            run->delivery->result.error.cause = CAUSE_TIMEOUT;
            return false;
        }
    }
}

static const char *status_of(int code, const char *output)
{
    for (size_t i = 0; i < COUNT_OF(exit_codes); i++)
        if (exit_codes[i].code == code)
            return exit_codes[i].status;
    if (code > SHELL_SIGNAL_BASE && code < SHELL_SIGNAL_BASE + NSIG)
        return "4.3.0";
    /* The shell has no code of its own for a syntax error or a failed redirection. */
    return code <= 2 && text_after(output, "sh: ") ? "4.3.5" : "5.3.0";
}

/* The command itself is not named: it may hold a secret, and the text goes to the sender. */
static bool set_outcome(struct outcome *outcome, int status, const char *output)
{
    if (WIFSIGNALED(status)) {
        outcome_set(outcome, OUTCOME_DEFERRED, "4.3.0", "the command was killed by signal %d",
                    WTERMSIG(status));
        return false;
    }
    if (WEXITSTATUS(status) == EX_OK) {
        outcome_set(outcome, OUTCOME_DELIVERED, "2.0.0", "piped to a command");
        return true;
    }
    const char *code = status_of(WEXITSTATUS(status), output);
    size_t length = outcome_status_length(output);
    /* As in Postfix, a command may print its own status. That never makes a wait a bounce. */
    char *chosen =
        length > 0 && output[0] <= code[0] ? mem_strndup(output, length) : mem_strdup(code);

    outcome_set(outcome, chosen[0] == '4' ? OUTCOME_DEFERRED : OUTCOME_FAILED, chosen,
                "the command exited with status %d", WEXITSTATUS(status));
    free(chosen);
    return false;
}

static char *printable_lines(const struct buffer *output)
{
    struct strings lines = {0};
    struct buffer text = {0};

    strings_split(&lines, buffer_text(output), "\r\n");
    for (size_t i = 0; i < lines.count; i++) {
        buffer_add(&text, "\n", i > 0);
        text_add_printable(&text, lines.items[i]);
    }
    strings_free(&lines);
    return text.data;
}

static bool finish(struct run *run)
{
    struct outcome *outcome = &run->delivery->result.outcome;
    int status = 0;
    bool exited = wait_for_exit(run, &status);

    if (!exited && kill(-run->pid, SIGKILL) < 0)
        log_warning("cannot stop process %d: %m", (int)run->pid);
    if (run->watches[WATCH_OUTPUT].fd >= 0)
        read_output(run);
    if (exited && set_outcome(outcome, status, buffer_text(&run->output)))
        return true;
    outcome->reply = printable_lines(&run->output);
    if (run->delivery->result.blame == BLAME_RECIPIENT)
        run->delivery->result.blame = BLAME_MESSAGE;
    return false;
}

/*
 * The input is a file without a name, and is complete before the command starts. From a pipe, the
 * command could not tell the end of the message from the death of this process.
 */
static int open_input(uint64_t size)
{
    int flags = O_TMPFILE | O_EXCL | O_RDWR | O_CLOEXEC;
    int fd = size > INPUT_IN_MEMORY_MAX ? open("/var/tmp", flags, 0600) : -1;

    return fd >= 0 ? fd : memfd_create("message", MFD_CLOEXEC);
}

bool pipe_deliver(struct delivery *delivery, const char *command, enum layout_style style)
{
    struct run run = {.delivery = delivery};
    int input = open_input(delivery->items[0].size);

    if (input < 0)
        return cannot(delivery, "start");
    for (enum watch watch = 0; watch < WATCH_COUNT; watch++)
        run.watches[watch] = (struct pollfd){-1, POLLIN};
    bool done = content_write(delivery, &delivery->items[0], style, input, "a temporary file") &&
                (start(&run, command, input) ? finish(&run) : cannot(delivery, "start"));

    for (enum watch watch = 0; watch < WATCH_COUNT; watch++)
        io_close(&run.watches[watch].fd);
    io_close(&input);
    buffer_free(&run.output);
    return done;
}

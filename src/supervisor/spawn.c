#include "supervisor/spawn.h"

#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sysexits.h>
#include <unistd.h>

#include "base/io.h"
#include "base/log.h"
#include "spool/mail_user.h"

enum {
    SECRET_FLAGS = O_RDONLY | O_CLOEXEC | O_NOCTTY | O_NONBLOCK,
};

/* What a child keeps. Descriptors of -1 may be among them. */
struct descriptors {
    int *items;
    size_t count;
};

static void keep(struct descriptors *kept, int fd)
{
    kept->items = mem_grow(kept->items, kept->count, sizeof *kept->items);
    kept->items[kept->count++] = fd;
}

/* The files that only root may read are opened here, and read by the one child that needs them. */
static bool open_secret(struct descriptors *secrets, const char *path, struct problem *problem)
{
    int fd = path ? open(path, SECRET_FLAGS) : -1;

    keep(secrets, fd);
    return !path || fd >= 0 || problem_errno(problem, "cannot open %s", path);
}

static bool open_secrets(struct descriptors *secrets, enum role role, const struct config *config,
                         struct problem *problem)
{
    if (role == ROLE_LISTENER)
        return open_secret(secrets, config->tls_certificate, problem) &&
               open_secret(secrets, config->tls_key, problem) &&
               open_secret(secrets, config->auth_passwords, problem);
    bool opened = role != ROLE_TRANSPORT || open_secret(secrets, config->tls_ca_file, problem);
    for (size_t i = 0; opened && role == ROLE_TRANSPORT && i < config->login.count; i++)
        opened = open_secret(secrets, config->login.items[i].password_file, problem);
    for (size_t i = 0; opened && role == ROLE_TRANSPORT && i < config->dkim.count; i++)
        opened = open_secret(secrets, config->dkim.items[i].key_file, problem);
    return opened;
}

int spawn_open_srs_secret(const struct config *config)
{
    int fd = config->srs_secret ? open(config->srs_secret, SECRET_FLAGS) : -1;

    if (config->srs_secret && fd < 0)
        log_error("mail that needs SRS waits for a reload: cannot open %s: %m", config->srs_secret);
    return fd;
}

/* It comes last. A reload must not lose it, but its lack is no reason to keep all mail waiting. */
static bool open_srs_secret(struct descriptors *secrets, bool is_successor,
                            const struct config *config, struct problem *problem)
{
    if (is_successor)
        return open_secret(secrets, config->srs_secret, problem);
    keep(secrets, spawn_open_srs_secret(config));
    return true;
}

/* A service that is about to run. */
struct launch {
    const struct supervisor_options *options;
    const struct resources *resources;
    const struct generation *generation;
    enum role role;
    pid_t parent;
    struct descriptors secrets; /* in the order of open_secrets() */
    int notes[2];               /* the child has the second of each pair */
    int runner[2];
    bool is_successor;
    int report;
};

static void confine(const struct launch *launch, struct descriptors *kept)
{
    const struct resources *resources = launch->resources;
    struct problem problem;

    keep(kept, launch->notes[1]);
    keep(kept, launch->report);
    if (launch->role != ROLE_TRANSPORT) /* which has claims on the files that it needs */
        keep(kept, resources->runner_lock);
    keep(kept, resources->spool->fd);
    for (size_t i = 0; i < SPOOL_AREA_COUNT; i++)
        keep(kept, resources->spool->areas[i].fd);
    for (size_t i = 0; i < COUNT_OF(resources->spool->spares); i++)
        keep(kept, resources->spool->spares[i]);
    for (size_t i = 0; i < launch->secrets.count; i++)
        keep(kept, launch->secrets.items[i]);
    process_enter_role(launch->role, kept->items, kept->count);
    free(kept->items);
    process_confine(resources->spool);
    if (!mail_user_become(resources->spool->owner, resources->spool->group, &problem))
        log_fatal(EX_OSERR, "%s", problem.text);
    if (prctl(PR_SET_PDEATHSIG, SIGTERM) < 0 || getppid() != launch->parent)
        log_fatal(EX_OSERR, "the supervisor has gone");
    process_enter_sandbox();
    config_recall_virtual_domains(launch->generation->config);
}

static int run_listener(const struct launch *launch, struct child child)
{
    const struct resources *resources = launch->resources;
    const struct generation *generation = launch->generation;
    const int *secrets = launch->secrets.items;
    struct descriptors kept = {0};

    keep(&kept, child.arrivals = resources->arrivals[1]);
    keep(&kept, resources->sockets[SOCKET_SUBMIT]);
    for (size_t i = 0; i < generation->ports.count; i++)
        keep(&kept, generation->ports.items[i].fd);
    confine(launch, &kept);
    return launch->options->roles->listener(
        &(struct listener_start){child, generation->ports, resources->sockets[SOCKET_SUBMIT],
                                 secrets[0], secrets[1], secrets[2], launch->is_successor});
}

static int run_transport(const struct launch *launch, struct child child)
{
    const int *secrets = launch->secrets.items;
    struct descriptors kept = {0};

    keep(&kept, launch->runner[1]);
    confine(launch, &kept);
    return launch->options->roles->transport(&(struct transport_start){
        child, launch->runner[1], secrets + 1, secrets + 1 + child.config->login.count, secrets[0],
        launch->options->request < 0});
}

static int run_runner(const struct launch *launch, struct child child)
{
    const struct supervisor_options *options = launch->options;
    const struct resources *resources = launch->resources;
    struct descriptors kept = {0};

    keep(&kept, child.arrivals = resources->arrivals[0]);
    keep(&kept, resources->arrivals[1]); /* so that the pipe never ends */
    keep(&kept, resources->sockets[SOCKET_CONTROL]);
    keep(&kept, options->request);
    confine(launch, &kept);
    return options->roles->runner(&(struct runner_start){
        child, launch->generation->rules, resources->sockets[SOCKET_CONTROL], options->config_path,
        options->options, options->queue_interval, options->request});
}

static bool make_links(struct launch *launch, struct problem *problem)
{
    return (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, launch->notes) == 0 &&
            (launch->role != ROLE_TRANSPORT ||
             socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, launch->runner) == 0)) ||
           problem_errno(problem, "cannot make a socket pair");
}

struct process *spawn_service(struct supervisor *supervisor, const struct generation *generation,
                              enum role role, bool is_successor, struct problem *problem)
{
    const struct resources *resources = &supervisor->resources;
    struct launch launch = {supervisor->options, resources,         generation, role, getpid(),
                            .notes = {-1, -1},   .runner = {-1, -1}};

    launch.is_successor = is_successor;
    launch.report = is_successor ? supervisor->reload.report : -1;
    bool prepared = open_secrets(&launch.secrets, role, generation->config, problem) &&
                    open_srs_secret(&launch.secrets, is_successor, generation->config, problem) &&
                    make_links(&launch, problem);
    struct process *process = prepared ? process_fork(&supervisor->processes, role, problem) : NULL;

    if (process && process->pid == 0) {
        struct child child = {generation->config,
                              resources->spool,
                              launch.notes[1],
                              resources->gauge,
                              -1,
                              launch.secrets.items[launch.secrets.count - 1],
                              launch.report};
        int status = role == ROLE_RUNNER      ? run_runner(&launch, child)
                     : role == ROLE_TRANSPORT ? run_transport(&launch, child)
                                              : run_listener(&launch, child);

        free(launch.secrets.items);
        exit(status);
    }
    if (process) {
        process->notes = launch.notes[0];
        process->runner_end = launch.runner[0];
    } else {
        io_close(&launch.notes[0]);
        io_close(&launch.runner[0]);
    }
    io_close(&launch.notes[1]);
    io_close(&launch.runner[1]);
    for (size_t i = 0; i < launch.secrets.count; i++)
        io_close(&launch.secrets.items[i]);
    free(launch.secrets.items);
    return process;
}

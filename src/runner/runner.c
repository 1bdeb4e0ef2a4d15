/* Joins the scheduler to the parts that do its I/O, and hears the supervisor. */
#include "runner/runner.h"

#include <errno.h>
#include <signal.h>
#include <sysexits.h>
#include <unistd.h>

#include "base/log.h"
#include "base/random.h"
#include "ipc/loaded.h"
#include "ipc/reload.h"
#include "runner/backend.h"
#include "runner/local.h"
#include "runner/remote.h"
#include "runner/reports.h"
#include "runner/sharing.h"
#include "runner/users.h"

enum {
    THREADS = 12
};

struct runner {
    const struct runner_start *start;
    struct core core;
    struct hints hints;
    struct config *reloaded_config; /* the settings and rules, once they are ours to free */
    struct retry_rules *reloaded_rules;
    struct config *next_config; /* those that a reload has announced */
    struct retry_rules *next_rules;

    struct hints_writer *hints_writer;
    struct loader *loader;
    struct pickup *pickup;
    struct control *control;
    struct remote *remote;
    struct users *users;
    struct backend *backend;

    struct event *timer; /* for the next turn */
    struct event *notes;
    struct event *terminate;
    struct event *deadline;
    struct event *sweep;
};

static void carry_out(struct runner *runner, struct action *action)
{
    if (action->kind == ACTION_LOOK_UP_USER)
        users_look_up(runner->users, action);
    else if (action->kind == ACTION_DELIVER_LOCAL)
        local_deliver(&runner->core, runner->start->child.link, action);
    else if (action->kind == ACTION_LEASE)
        sharing_lease(runner->core.sharing, action);
    else if (action->kind == ACTION_WRITE_REPORT)
        reports_write(&runner->core, runner->loader, action);
    else
        remote_send(runner->remote, action);
}

static void stop(struct runner *runner)
{
    runner->core.stopping = true;
    scheduler_stop(runner->core.scheduler);
}

static void on_turn(evutil_socket_t fd, short what, void *context)
{
    struct runner *runner = context;
    struct core *core = &runner->core;

    scheduler_set_time(core->scheduler, core_now());
    int64_t sleep = scheduler_run(core->scheduler);
    loop_set_timer(runner->timer, sleep);
    for (struct action *action; (action = scheduler_next_action(core->scheduler));)
        carry_out(runner, action);
    if (!pickup_is_busy(runner->pickup))
        loader_end_sweep(runner->loader);
    control_advance(runner->control);
    hints_writer_notice(runner->hints_writer);
    if (!core->daemon && !core->stopping && sleep > 0 && !scheduler_is_in_run(core->scheduler) &&
        !control_is_busy(runner->control)) {
        stop(runner);
        core_request_turn(core);
    }
    if (core->stopping && scheduler_active_count(core->scheduler) == 0 &&
        !sharing_is_busy(core->sharing) && !scheduler_holds_connections(core->scheduler))
        loop_stop(core->loop);
}

static void on_terminate(evutil_socket_t fd, short what, void *context)
{
    struct runner *runner = context;

    if (!evtimer_pending(runner->deadline, NULL))
        loop_set_timer(runner->deadline, STOP_SECONDS * 1000);
    stop(runner);
    core_request_turn(&runner->core);
}

static void on_deadline(evutil_socket_t fd, short what, void *context)
{
    const struct runner *runner = context;

    loop_stop(runner->core.loop);
}

static void forget_next_settings(struct runner *runner)
{
    config_free(runner->next_config);
    retry_rules_free(runner->next_rules);
    runner->next_config = NULL;
    runner->next_rules = NULL;
}

static bool load_next_settings(struct runner *runner, struct problem *problem)
{
    forget_next_settings(runner);
    runner->next_config = control_load_settings(runner->control, NULL, problem);
    if (runner->next_config)
        runner->next_rules =
            retry_rules_load(runner->next_config, NULL, runner->start->queue_interval, problem);
    return runner->next_rules || problem_prefix(problem, "as the mail user");
}

static void prepare_reload(struct runner *runner, const struct unix_note *note)
{
    struct problem problem;
    bool usable = load_next_settings(runner, &problem) &&
                  (loaded_checksum(runner->next_config) == note->numbers[0] ||
                   problem_set(&problem, "the settings changed during the reload; try it again"));

    if (!usable) {
        forget_next_settings(runner);
        log_error("%s", problem.text);
        reload_report_add(note->fd_count > 0 ? note->fds[0] : -1, problem.text);
    }
    if (!unix_send_note(runner->start->child.link,
                        &(struct unix_note){usable ? NOTE_READY : NOTE_REFUSED}))
        log_error("cannot reach the supervisor: %m");
}

static void reload(struct runner *runner)
{
    struct workers *old_workers = runner->core.workers;
    struct problem problem;

    /* A runner that was restarted during the reload has not been asked to prepare. */
    if (!runner->next_rules && !load_next_settings(runner, &problem)) {
        log_error("restarting to get the new settings: %s", problem.text);
        on_terminate(-1, 0, runner);
        return;
    }
    struct config *config = runner->next_config;
    struct retry_rules *rules = runner->next_rules;

    runner->next_config = NULL;
    runner->next_rules = NULL;
    runner->core.config = config;
    runner->core.workers = workers_new(runner->core.loop, THREADS);
    backend_reload(runner->backend);
    scheduler_configure(core_event(&runner->core), config, rules);
    sharing_configure(runner->core.sharing);
    workers_free(old_workers); /* first, because their tasks read the old settings */
    pickup_reload(runner->pickup);
    config_free(runner->reloaded_config);
    retry_rules_free(runner->reloaded_rules);
    runner->reloaded_config = config;
    runner->reloaded_rules = rules;
}

static void take_note(struct runner *runner, struct unix_note *note)
{
    if (note->type == NOTE_TRANSPORT && note->fd_count > 0) {
        remote_attach(runner->remote, note->fds[0]);
    } else if (note->type == NOTE_LOG) {
        log_start(note->fd_count > 0 ? note->fds[0] : LOG_USE_SYSLOG);
    } else if (note->type == NOTE_PREPARE) {
        prepare_reload(runner, note);
        unix_close_note(note);
    } else if (note->type == NOTE_RELOAD) {
        remote_retire(runner->remote);
        reload(runner);
        backend_load_srs(runner->backend, note->fd_count > 0 ? note->fds[0] : -1);
        child_ready(&runner->start->child);
    } else {
        unix_close_note(note);
        loader_scan(runner->loader, false);
    }
}

/* It takes all that wait, so that mail from a new listener is not routed by the old settings. */
static void on_note(evutil_socket_t fd, short what, void *context)
{
    struct runner *runner = context;
    struct unix_note note;

    while (unix_receive_note(fd, &note))
        take_note(runner, &note);
    if (errno == EAGAIN || errno == EINTR)
        return;
    if (errno != EPIPE) /* as when there is no descriptor free for what it carries */
        log_error("cannot hear the supervisor: %m");
    loop_disable(runner->notes);
    on_terminate(fd, what, runner);
}

static void on_sweep(evutil_socket_t fd, short what, void *context)
{
    struct runner *runner = context;

    (void)pickup_request(runner->pickup);
    loader_scan(runner->loader, true);
    if (runner->start->queue_interval > 0)
        loop_set_timer(runner->sweep, runner->start->queue_interval * 1000);
}

static void start_parts(struct runner *runner)
{
    const struct runner_start *start = runner->start;
    struct core *core = &runner->core;

    runner->hints_writer = hints_writer_new(core, &runner->hints);
    runner->loader = loader_new(core, start->child.arrivals);
    runner->pickup = pickup_new(core, runner->loader, start->child.gauge);
    runner->control =
        control_new(core, start, runner->loader, runner->pickup, runner->hints_writer);
    runner->remote = remote_new(core, runner->control);
    runner->users = users_new(core);
    runner->backend = backend_new(core, runner->loader, runner->control);
    backend_load_srs(runner->backend, start->child.srs_secret);
    core->scheduler = scheduler_new(
        &(struct scheduler_setup){core->config, start->rules, runner->backend, &runner->hints,
                                  start->child.gauge, core->daemon, random_bits()},
        core_now());
    core->sharing = sharing_new(core);
    sharing_configure(core->sharing);
}

static void stop_parts(struct runner *runner)
{
    struct core *core = &runner->core;

    stop(runner);
    workers_drain(core->workers);
    sharing_free(core->sharing);
    scheduler_close(core_event(core));
    pickup_free(runner->pickup);
    control_free(runner->control);
    hints_writer_free(runner->hints_writer);
    backend_free(runner->backend);
    /* Their sockets end with us, and they are then recorded as after a crash. */
    if (scheduler_active_count(core->scheduler) > 0) {
        log_info("leaving %zu deliveries to finish on their own",
                 scheduler_active_count(core->scheduler));
        _exit(EX_OK);
    }
    remote_free(runner->remote);
    users_free(runner->users);
    loader_free(runner->loader);
    scheduler_free(core->scheduler);
    workers_free(core->workers);
    forget_next_settings(runner);
    config_free(runner->reloaded_config);
    retry_rules_free(runner->reloaded_rules);
}

int runner_main(const struct runner_start *start)
{
    struct event_base *loop = loop_new();
    struct runner runner = {
        .start = start,
        .core = {.loop = loop,
                 .spool = start->child.spool,
                 .config = start->child.config,
                 .workers = workers_new(loop, THREADS),
                 .daemon = start->request < 0,
                 .turn = loop_timer(loop, on_turn, &runner)},
        .timer = loop_timer(loop, on_turn, &runner),
        .notes = loop_on_readable(loop, start->child.link, on_note, &runner),
        .terminate = loop_on_signal(loop, SIGTERM, on_terminate, &runner),
        .deadline = loop_timer(loop, on_deadline, &runner),
        .sweep = loop_timer(loop, on_sweep, &runner),
    };

    start_parts(&runner);
    if (runner.core.daemon)
        loop_soon(runner.sweep);
    child_ready(&start->child);
    loop_run(loop);
    stop_parts(&runner);
    event_free(runner.core.turn);
    event_free(runner.timer);
    event_free(runner.notes);
    event_free(runner.terminate);
    event_free(runner.deadline);
    event_free(runner.sweep);
    event_base_free(loop);
    return EX_OK;
}

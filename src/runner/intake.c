#include "runner/intake.h"

#include <errno.h>
#include <stdlib.h>
#include <sysexits.h>
#include <unistd.h>

#include "base/log.h"
#include "runner/pickup.h"
#include "runner/state.h"
#include "spool/retire.h"

enum {
    FILES_A_TURN = 64,
    ARRIVALS_A_TURN = 256,
    WATCH_DELAY = 3,            /* seconds for sendmail to come and watch */
    RESCAN_MILLISECONDS = 5000, /* after a file could not be read */
};

struct intake {
    struct event *arrivals;
    struct event *turn;
    struct event *rescan;
    struct spool_walk walk;
    bool wanted; /* a scan that has not started yet */
    bool queue_run;
};

static void try_again_later(struct runner *runner, const char *name, const struct problem *problem)
{
    log_error("%s: %s", name, problem->text);
    loop_set_timer(runner->intake->rescan, RESCAN_MILLISECONDS);
}

static struct message *load(struct runner *runner, const char *name, bool tidy)
{
    struct spool_file file;
    struct problem problem;
    enum spool_status status =
        spool_file_open_name(&file, runner->spool, SPOOL_QUEUE, name, &problem);

    if (status == SPOOL_DAMAGED) {
        spool_set_aside(runner->spool, SPOOL_QUEUE, name, problem.text);
        runner->counters.values[COUNT_DAMAGED]++;
    } else if (status == SPOOL_ERROR || (status == SPOOL_GONE && tidy &&
                                         !spool_tidy(runner->spool, SPOOL_QUEUE, name, &problem))) {
        try_again_later(runner, name, &problem);
    }
    if (status != SPOOL_OK)
        return NULL;
    /* Were it delivered while its original is still in drop/, that would be picked up again. */
    if (file.envelope.origin == ORIGIN_LOCAL &&
        faccessat(runner->spool->areas[SPOOL_DROP].fd, name, F_OK, 0) == 0) {
        spool_file_close(&file);
        return NULL;
    }
    bool watched =
        file.envelope.start == START_WATCHED && file.envelope.arrived + WATCH_DELAY > clock_now();
    struct message *message = message_adopt(runner, &file);
    if (watched)
        message_wake_at(runner, message, clock_now() + WATCH_DELAY);
    else
        message_wake(runner, message);
    return message;
}

struct message *intake_load(struct runner *runner, struct queue_id id)
{
    struct message *message = index_find(&runner->messages, id);

    if (!message)
        message = load(runner, queue_id_name(id).text, false);
    return message && message->id.bits == id.bits ? message : NULL;
}

static void on_arrivals(evutil_socket_t fd, short what, void *context)
{
    struct queue_id ids[ARRIVALS_A_TURN];
    ssize_t length = read(fd, ids, sizeof ids);

    if (length == 0 || (length < 0 && errno != EAGAIN && errno != EINTR))
        log_fatal(EX_OSERR, "cannot hear of new messages: %m");
    for (ssize_t i = 0; i < length / (ssize_t)sizeof *ids; i++)
        intake_load(context, ids[i]);
}

void intake_advance(struct runner *runner)
{
    if (!runner->intake->queue_run || intake_is_scanning(runner) || pickup_is_busy(runner))
        return;
    runner->intake->queue_run = false;
    for (struct message *message = NULL; (message = index_next(&runner->messages, message));) {
        if (message->parked)
            message_wake_at(runner, message, 0);
        message->parked = false;
    }
}

static void end_walk(struct runner *runner)
{
    struct intake *intake = runner->intake;
    struct problem problem;

    /* A writer that died may have left a name unsynced, and a reused file needs a durable one. */
    if (!spool_walk_end(&intake->walk, &problem) ||
        !spool_sync_names(runner->spool, SPOOL_QUEUE, &problem))
        try_again_later(runner, "the queue", &problem);
}

static void on_turn(evutil_socket_t fd, short what, void *context)
{
    struct runner *runner = context;
    struct intake *intake = runner->intake;
    struct problem problem;

    if (!intake->walk.folder) {
        intake->wanted = false;
        if (!spool_walk_start(&intake->walk, runner->spool, SPOOL_QUEUE, &problem))
            try_again_later(runner, "the queue", &problem);
    }
    for (unsigned i = 0; i < FILES_A_TURN && intake->walk.folder; i++) {
        const char *name = spool_walk_next(&intake->walk);
        struct queue_id id;

        if (!name)
            end_walk(runner);
        else if (!queue_id_from_name(name, &id) || !index_find(&runner->messages, id))
            load(runner, name, true);
    }
    if (intake_is_scanning(runner))
        loop_set_timer(intake->turn, 0);
    runner_stir(runner);
}

void intake_scan(struct runner *runner, bool queue_run)
{
    runner->intake->wanted = true;
    runner->intake->queue_run |= queue_run;
    loop_set_timer(runner->intake->turn, 0);
}

bool intake_is_scanning(const struct runner *runner)
{
    return runner->intake->wanted || runner->intake->walk.folder;
}

static void on_rescan(evutil_socket_t fd, short what, void *context)
{
    intake_scan(context, false);
}

void intake_start(struct runner *runner)
{
    struct intake *intake = runner->intake = mem_alloc(sizeof *intake);

    intake->arrivals =
        loop_on_readable(runner->loop, runner->start->child.arrivals, on_arrivals, runner);
    intake->turn = loop_timer(runner->loop, on_turn, runner);
    intake->rescan = loop_timer(runner->loop, on_rescan, runner);
}

void intake_stop(struct runner *runner)
{
    struct intake *intake = runner->intake;
    struct problem problem;

    if (intake->walk.folder && !spool_walk_end(&intake->walk, &problem))
        log_warning("%s", problem.text);
    event_free(intake->arrivals);
    event_free(intake->turn);
    event_free(intake->rescan);
    free(intake);
}

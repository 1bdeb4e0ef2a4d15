#include "runner/upkeep.h"

#include <malloc.h>
#include <stdlib.h>

#include "base/log.h"
#include "hints/store.h"
#include "runner/destination.h"
#include "runner/intake.h"
#include "runner/state.h"
#include "spool/journal.h"
#include "spool/retire.h"

enum {
    SAVE_DELAY = 250, /* these three are milliseconds */
    SAVE_DELAY_AFTER_FAILURE = 30000,
    ROUND_INTERVAL = 30000,
};

struct upkeep {
    struct runner *runner;
    struct workers *workers; /* its own, so that a backlog of finished files delays no report */
    struct event *round;
    time_t tidied;
    bool retired_lately;
    bool is_trimmed;

    struct event *save_timer;
    struct task save;
    struct hints_batch batch;
    bool saving;
    bool save_failed;
    uint64_t saves;
    uint64_t saves_wanted;
};

enum chore_kind {
    CHORE_SYNC,
    CHORE_REUSE,
    CHORE_REMOVE,
    CHORE_DROP_SPARES,
};

struct chore {
    struct task task;
    enum chore_kind kind;
    struct spool *spool;
    struct queue_id id;
};

/* Finished files still hold the text of their mail, so they are kept only while that pays. */
static void drop_spares(const struct spool *spool)
{
    struct problem problem;
    struct queue_id id;

    while (spool_take_spare(spool, &id))
        if (!spool_tidy(spool, SPOOL_QUEUE, queue_id_name(id).text, &problem))
            log_warning("%s", problem.text);
}

static void run_chore(struct task *task)
{
    const struct chore *chore = CONTAINER_OF(task, struct chore, task);
    struct problem problem;

    if (chore->kind == CHORE_DROP_SPARES)
        drop_spares(chore->spool);
    else if (chore->kind == CHORE_SYNC
                 ? !journal_sync(chore->spool, chore->id, &problem)
                 : !spool_retire(chore->spool, chore->id, chore->kind == CHORE_REUSE, &problem))
        log_error("%s: %s", queue_id_text(chore->id).text, problem.text);
}

static void free_chore(struct task *task)
{
    free(CONTAINER_OF(task, struct chore, task));
}

static void add_chore(struct runner *runner, enum chore_kind kind, struct queue_id id)
{
    struct chore *chore = mem_alloc(sizeof *chore);

    *chore = (struct chore){{run_chore, free_chore}, kind, runner->spool, id};
    workers_submit(runner->upkeep->workers, &chore->task);
}

void upkeep_sync(struct runner *runner, struct queue_id id)
{
    add_chore(runner, CHORE_SYNC, id);
}

void upkeep_retire(struct runner *runner, struct queue_id id, bool reuse)
{
    /* Until a scan has ended, a file that it found may not have a durable name. */
    reuse &= runner->daemon && !intake_is_scanning(runner);
    add_chore(runner, reuse ? CHORE_REUSE : CHORE_REMOVE, id);
    runner->upkeep->retired_lately = true;
}

static void write_hints(struct task *task)
{
    struct upkeep *upkeep = CONTAINER_OF(task, struct upkeep, save);
    struct problem problem;

    upkeep->save_failed = !hints_write_batch(&upkeep->batch, upkeep->runner->spool->path, &problem);
    if (upkeep->save_failed)
        log_warning("cannot save the hints, and will rebuild them: %s", problem.text);
}

static void start_save(struct upkeep *upkeep)
{
    if (upkeep->saving)
        return;
    if (!hints_need_saving(&upkeep->runner->hints)) {
        upkeep->saves = upkeep->saves_wanted;
        return;
    }
    upkeep->saving = true;
    upkeep->batch = hints_take_batch(&upkeep->runner->hints);
    workers_submit(upkeep->runner->workers, &upkeep->save);
}

static void hints_written(struct task *task)
{
    struct upkeep *upkeep = CONTAINER_OF(task, struct upkeep, save);

    upkeep->saving = false;
    upkeep->runner->hints.rewrite |= upkeep->save_failed;
    if (upkeep->saves < upkeep->saves_wanted && ++upkeep->saves < upkeep->saves_wanted)
        start_save(upkeep);
    runner_stir(upkeep->runner);
}

static void on_save_timer(evutil_socket_t fd, short what, void *context)
{
    start_save(context);
}

void upkeep_notice(struct runner *runner)
{
    struct upkeep *upkeep = runner->upkeep;

    if (hints_need_saving(&runner->hints) && !upkeep->saving &&
        !evtimer_pending(upkeep->save_timer, NULL))
        loop_set_timer(upkeep->save_timer,
                       upkeep->save_failed ? SAVE_DELAY_AFTER_FAILURE : SAVE_DELAY);
}

uint64_t upkeep_save(struct runner *runner)
{
    struct upkeep *upkeep = runner->upkeep;

    counters_store(&runner->counters, &runner->hints, clock_now());
    upkeep->saves_wanted = upkeep->saves + (upkeep->saving ? 2 : 1);
    start_save(upkeep);
    return upkeep->saves_wanted;
}

uint64_t upkeep_saves(const struct runner *runner)
{
    return runner->upkeep->saves;
}

static void on_round(evutil_socket_t fd, short what, void *context)
{
    struct runner *runner = context;
    struct upkeep *upkeep = runner->upkeep;
    time_t now = clock_now();

    if (llabs(now - upkeep->tidied) >= time_min(runner->hints.expire, HOUR)) {
        upkeep->tidied = now;
        hints_tidy(&runner->hints, now);
    }
    counters_store(&runner->counters, &runner->hints, now);
    if (upkeep->retired_lately || !upkeep->is_trimmed || runner->messages.count == 0)
        destinations_collect(runner, now);
    if (!upkeep->retired_lately && !upkeep->is_trimmed) {
        add_chore(runner, CHORE_DROP_SPARES, (struct queue_id){0});
        (void)malloc_trim(0); /* it tells only whether there was memory to give back */
    }
    upkeep->is_trimmed = !upkeep->retired_lately;
    upkeep->retired_lately = false;
    upkeep_notice(runner);
    loop_set_timer(upkeep->round, time_min(ROUND_INTERVAL, runner->hints.expire * 1000));
}

void upkeep_start(struct runner *runner)
{
    enum {
        THREADS = 8
    };
    struct upkeep *upkeep = runner->upkeep = mem_alloc(sizeof *upkeep);
    struct problem problem;

    *upkeep = (struct upkeep){
        .runner = runner,
        .workers = workers_new(runner->loop, THREADS),
        .round = loop_timer(runner->loop, on_round, runner),
        .is_trimmed = true,
        .save_timer = loop_timer(runner->loop, on_save_timer, upkeep),
        .save = {write_hints, hints_written},
    };
    runner->hints.expire = runner->config->retry_data_expire;
    if (!hints_load(&runner->hints, runner->spool->path, &problem)) {
        log_warning("the hints are damaged, and will be rebuilt: %s", problem.text);
        runner->hints.rewrite = true;
    }
    runner->counters = counters_load(&runner->hints, clock_now());
    on_round(-1, EV_TIMEOUT, runner);
}

void upkeep_stop(struct runner *runner)
{
    struct upkeep *upkeep = runner->upkeep;

    counters_store(&runner->counters, &runner->hints, clock_now());
    if (hints_need_saving(&runner->hints)) {
        upkeep->batch = hints_take_batch(&runner->hints);
        write_hints(&upkeep->save);
    }
    workers_free(upkeep->workers);
    drop_spares(runner->spool);
    hints_free(&runner->hints);
    event_free(upkeep->round);
    event_free(upkeep->save_timer);
    free(upkeep);
}

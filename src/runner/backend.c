#include "runner/backend.h"

#include <malloc.h>
#include <stdlib.h>

#include "base/io.h"
#include "base/log.h"
#include "route/aliases.h"
#include "runner/syncer.h"
#include "spool/journal.h"
#include "spool/last_settings.h"
#include "spool/retire.h"

enum {
    QUIET_MILLISECONDS = 30000
};

struct real_backend {
    struct backend table;
    const struct core *core;
    const struct loader *loader;
    struct control *control;
    struct router *router;
    struct event *reading;  /* of the virtual aliases */
    struct workers *writer; /* of the copies of the settings and the alias files */
    struct syncer *syncer;
    struct event *quiet;
    bool finished_lately;
    struct task drop; /* of the spares */
    bool dropping;
};

static struct real_backend *real(struct backend *backend)
{
    return CONTAINER_OF(backend, struct real_backend, table);
}

static struct spool *spool_of(struct backend *backend)
{
    return real(backend)->core->spool;
}

static void drop_spares(const struct spool *spool)
{
    struct problem problem;
    struct queue_id id;

    while (spool_take_spare(spool, &id))
        if (!spool_tidy(spool, SPOOL_QUEUE, queue_id_name(id).text, &problem))
            log_warning("%s", problem.text);
}

static void run_drop(struct task *task)
{
    drop_spares(CONTAINER_OF(task, struct real_backend, drop)->core->spool);
}

static void on_dropped(struct task *task)
{
    CONTAINER_OF(task, struct real_backend, drop)->dropping = false;
}

/* Finished files still hold the text of their mail, so they are kept only while that pays. */
static void on_quiet(evutil_socket_t fd, short what, void *context)
{
    struct real_backend *self = context;

    if (self->finished_lately || self->dropping) {
        loop_set_timer(self->quiet, QUIET_MILLISECONDS);
    } else {
        self->dropping = true;
        workers_submit(self->core->workers, &self->drop);
        (void)malloc_trim(0); /* it tells only whether there was memory to give back */
    }
    self->finished_lately = false;
}

static enum spool_status read_file(struct backend *backend, struct queue_id id, bool verify,
                                   struct spool_file *file, struct problem *problem)
{
    enum spool_status status = spool_file_open(file, spool_of(backend), SPOOL_QUEUE, id, problem);

    if (status != SPOOL_OK)
        return status;
    if (verify && (status = spool_file_verify(file, problem)) != SPOOL_OK)
        spool_file_close(file);
    io_close(&file->fd);
    return status;
}

static bool write_record(struct backend *backend, struct spool_file *file,
                         const struct buffer *changes, size_t spare, struct problem *problem)
{
    return journal_write(spool_of(backend), file, changes, spare, problem);
}

static bool test_write(struct backend *backend, struct queue_id id, struct problem *problem)
{
    return spool_mark_live(spool_of(backend), id, problem);
}

static void sync_journal(struct backend *backend, struct queue_id id)
{
    syncer_add(real(backend)->syncer, SYNC_JOURNAL, id);
}

static bool finish(struct backend *backend, struct queue_id id, bool reuse, struct problem *problem)
{
    struct real_backend *self = real(backend);

    if (!spool_mark_free(self->core->spool, id, problem)) {
        if (!spool_retire(self->core->spool, id, false, &(struct problem){0}))
            return false;
        log_error("%s: %s", queue_id_text(id).text, problem->text);
        return true;
    }
    /* Until a scan has ended, a file that it found may not have a durable name. */
    reuse &= self->core->daemon && !loader_is_scanning(self->loader);
    syncer_add(self->syncer, reuse ? SYNC_AND_REUSE : SYNC_AND_REMOVE, id);
    if (!self->finished_lately && !evtimer_pending(self->quiet, NULL))
        loop_set_timer(self->quiet, QUIET_MILLISECONDS);
    self->finished_lately = true;
    return true;
}

static void set_aside(struct backend *backend, struct queue_id id, const char *reason)
{
    spool_set_aside(spool_of(backend), SPOOL_QUEUE, queue_id_name(id).text, reason);
}

static enum route_need route(struct backend *backend, const struct envelope *envelope, size_t index,
                             const struct account_answers *answers, struct route *found)
{
    return router_decide(real(backend)->router, envelope, index, answers, found);
}

static enum lookup find_declared(struct backend *backend, const char *address)
{
    return router_find_declared(real(backend)->router, address);
}

static void log_line(struct backend *backend, enum severity severity, const struct queue_id *in_run,
                     const char *line)
{
    if (severity == SEVERITY_INFO)
        log_info("%s", line);
    else if (severity == SEVERITY_WARNING)
        log_warning("%s", line);
    else if (severity == SEVERITY_ERROR)
        log_error("%s", line);
    else
        log_alert("%s", line);
    if (in_run)
        control_show(real(backend)->control, *in_run, line);
}

/* The spool is to have a copy of them, even if no mail comes before they are next unreadable. */
static void on_reading(evutil_socket_t fd, short what, void *context)
{
    struct real_backend *self = context;

    if (!router_read_virtual_aliases(self->router))
        loop_set_timer(self->reading, ALIASES_PAUSE_MS);
}

void backend_reload(struct backend *backend)
{
    struct real_backend *self = real(backend);

    last_settings_save(self->writer, self->core->config);
    router_free(self->router);
    self->router = router_new(self->core->config);
    router_keep_aliases(self->router, self->writer);
    on_reading(-1, 0, self);
}

void backend_load_srs(struct backend *backend, int fd)
{
    struct real_backend *self = real(backend);

    router_take_srs(self->router, srs_load_or_log(self->core->config, fd));
}

struct backend *backend_new(const struct core *core, const struct loader *loader,
                            struct control *control)
{
    struct real_backend *self = mem_alloc(sizeof *self);

    *self = (struct real_backend){
        {read_file, write_record, test_write, sync_journal, finish, set_aside, route, log_line,
         find_declared},
        .core = core,
        .loader = loader,
        .control = control,
        .reading = loop_timer(core->loop, on_reading, self),
        .writer = workers_new(core->loop, 1),
        .syncer = syncer_new(core->loop, core->spool),
        .quiet = loop_timer(core->loop, on_quiet, self),
        .drop = {run_drop, on_dropped},
    };
    backend_reload(&self->table);
    workers_drain(self->writer); /* the loop is not running yet */
    return &self->table;
}

void backend_free(struct backend *backend)
{
    struct real_backend *self = real(backend);

    syncer_free(self->syncer);
    drop_spares(self->core->spool);
    router_free(self->router);
    workers_free(self->writer);
    event_free(self->reading);
    event_free(self->quiet);
    free(self);
}

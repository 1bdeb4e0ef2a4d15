/* Puts the scheduler's reports in the spool, where they are mail like any other. */
#include "checks.h"
#include "runner.h"

enum {
    GENERATIONS_MAX = 2 /* to the sender, then to the postmaster */
};

static void note_report(const struct report_job *job, struct mail *report)
{
    struct mail *about = ledger_find(job->about);
    struct spool_file file;

    report->generation = about->generation + 1;
    report->is_for_postmaster = job->envelope.origin == ORIGIN_POSTMASTER;
    report->is_expendable = job->kind != COUNT_BOUNCES;
    if (report->generation > GENERATIONS_MAX)
        story_fail(CHECK_ACCOUNTED, about->name.text, "the reports form a loop");
    ledger_open(about, &file);
    for (size_t i = 0; i < job->count && !story.failure; i++) {
        const struct reported_recipient *recipient = &job->recipients[i];
        struct attempts *attempts =
            &about->to[world_name(file.envelope.recipients.items[recipient->index].address)];

        attempts->is_reported |= job->kind == COUNT_BOUNCES;
        /* Until each host has been tried since the last change, its hint may tell of the past. */
        if (job->kind == COUNT_WARNINGS)
            attempts->promised =
                ledger.changed_at + world.bounds.longest_wait + check_slack() < uptime()
                    ? recipient->gives_up
                    : 0;
    }
    spool_file_close(&file);
}

static void write_report(struct sim_timer *timer)
{
    struct work *work = CONTAINER_OF(timer, struct work, timer);
    struct action *action = work->action;
    struct mail *report = ledger_accept(&action->report->envelope, "", 0);
    const struct problem problem = {"the disk is full"};

    work_free(work);
    if (report) {
        note_report(action->report, report);
        runner_load(report);
    }
    scheduler_report_written(runner.scheduler, action, report ? SPOOL_OK : SPOOL_ERROR,
                             report ? report->id : (struct queue_id){0}, &problem);
}

void reports_start(struct action *action)
{
    work_start(sizeof(struct work), action, write_report);
}

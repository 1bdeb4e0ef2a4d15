#include "runner.h"

#include <stdlib.h>
#include <sysexits.h>

#include "base/log.h"
#include "base/random.h"
#include "checks.h"
#include "dice.h"
#include "disk.h"
#include "fleet.h"

enum {
    ROUNDS_MAX = 10000
};

struct runner runner;
static struct gauge gauge;

static void on_alarm(struct sim_timer *timer)
{
}

static struct sim_timer alarm_clock = {on_alarm};

void *work_start(size_t size, struct action *action, void (*fire)(struct sim_timer *timer))
{
    struct work *work = mem_alloc(size);

    *work = (struct work){{fire}, action};
    list_append(&runner.work, &work->link);
    sim_timer_set(&work->timer, dice_between(1, 100));
    return work;
}

void work_free(struct work *work)
{
    sim_timer_cancel(&work->timer);
    list_remove(&work->link);
    free(work);
}

static void free_settings(struct runner *old)
{
    router_free(old->router);
    if (old->rules)
        retry_rules_free(old->rules);
    config_free(old->config);
}

void runner_configure(void)
{
    struct runner old = runner;
    struct textfile file;
    struct problem problem;

    if (!(runner.config = config_parse(world.settings.data, "/settings", &problem)) ||
        !textfile_decode(&file, world.rules.data, world.rules.length, "/retry", &problem) ||
        !(runner.rules = retry_rules_parse(runner.config, &file, world.sweep_interval, &problem)))
        log_fatal(EX_SOFTWARE, "%s", problem.text);
    textfile_close(&file);
    if (world.has_fleet) /* a build without hiredis takes no such line */
        runner.config->shared_hints.name = runner.config->hostname;
    runner.router = router_new(runner.config);
    runner.hints.expire = runner.config->retry_data_expire;
    if (runner.scheduler)
        scheduler_configure(runner.scheduler, runner.config, runner.rules);
    else
        list_init(&runner.work);
    ledger.has_seen_hold |= world.is_held && runner.scheduler;
    free_settings(&old);
}

static struct moment now(void)
{
    return (struct moment){clock_now_ms(), clock_steady_ms()};
}

void runner_set_time(void)
{
    if (runner.scheduler)
        scheduler_set_time(runner.scheduler, now());
}

void runner_load(const struct mail *mail)
{
    struct spool_file file;

    if (mail->has_left || scheduler_knows(runner.scheduler, mail->id))
        return;
    ledger_open(mail, &file);
    file.fd = -1;
    if (!story.failure)
        scheduler_add_message(runner.scheduler, &file, true);
}

void runner_start(void)
{
    if (!runner.scheduler) {
        struct scheduler_setup setup = {runner.config, runner.rules, &backend,
                                        &runner.hints, &gauge,       !world.cron_interval,
                                        random_bits()};

        runner.scheduler = scheduler_new(&setup, now());
        runner.knew_of_refusals = disk_state == DISK_READ_ONLY;
        scheduler_set_transport(runner.scheduler, true);
        fleet_connect();
    }
    ledger.has_seen_hold |= world.is_held;
    for (size_t i = 0; i < ledger.mail_count; i++)
        runner_load(ledger.mails[i]);
    if (!world.cron_interval)
        scheduler_sweep(runner.scheduler);
}

/* Through the encoding of hints.db. */
static void reload_hints(void)
{
    struct hints loaded = {.expire = runner.hints.expire};
    struct buffer value = {0};

    table_each (entry, &runner.hints.table) {
        buffer_clear(&value);
        hint_encode(CONTAINER_OF(entry, struct hint, entry), &value);
        if (!hints_add_record(&loaded, entry->key, value.data, value.length))
            story_fail(CHECK_DISK, entry->key, "the hint cannot be read back");
    }
    buffer_free(&value);
    hints_free(&runner.hints);
    runner.hints = loaded;
}

void runner_kill(bool all)
{
    if (!runner.scheduler)
        return;
    scheduler_stop(runner.scheduler);
    fleet_disconnect();
    list_each (link, &runner.work) {
        struct work *work = CONTAINER_OF(link, struct work, link);

        if (work->orphan)
            work->orphan(work, !all);
        work_free(work);
    }
    scheduler_free(runner.scheduler);
    runner.scheduler = NULL;
    runner.is_stopping = false;
    sim_timer_cancel(&alarm_clock);
    smtp_close_idle();
    reload_hints();
}

void runner_stop(void)
{
    if (runner.scheduler)
        scheduler_stop(runner.scheduler);
    runner.is_stopping = runner.scheduler != NULL;
}

static void take_actions(void)
{
    static void (*const start[])(struct action * action) = {
        [ACTION_LOOK_UP_USER] = users_start_lookup,
        [ACTION_LOOK_UP_HOSTS] = dns_start,
        [ACTION_DELIVER_REMOTE] = smtp_start,
        [ACTION_WRITE_REPORT] = reports_start,
        [ACTION_DELIVER_LOCAL] = users_start_delivery,
        [ACTION_LEASE] = fleet_start_lease,
        [ACTION_TRIM] = fleet_start_trim,
    };

    for (struct action *action; (action = scheduler_next_action(runner.scheduler));)
        start[action->kind](action);
}

void runner_turn(void)
{
    int64_t sleep_ms = 0;

    if (!runner.scheduler)
        return;
    for (int round = 0; sleep_ms <= 0 && !story.failure; round++) {
        if (round == ROUNDS_MAX)
            story_fail(CHECK_PROMPT, "the scheduler", "it never rests");
        sleep_ms = scheduler_run(runner.scheduler);
        take_actions();
    }
    scheduler_flush(runner.scheduler);
    sim_timer_set(&alarm_clock, time_min(sleep_ms, (int64_t)DAY * 1000));
    if (!list_empty(&runner.work))
        return;
    if (world.cron_interval && !scheduler_is_in_run(runner.scheduler))
        runner_stop();
    if (runner.is_stopping) {
        scheduler_close(runner.scheduler);
        runner_kill(true);
    }
}

void runner_free(void)
{
    runner_kill(true);
    free_settings(&runner);
    hints_free(&runner.hints);
    runner = (struct runner){0};
}

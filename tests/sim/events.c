#include "events.h"

#include <stdlib.h>
#include <sysexits.h>

#include "checks.h"
#include "dice.h"
#include "disk.h"
#include "fleet.h"
#include "paces.h"
#include "runner.h"

static int64_t mails_left;
static int64_t changes_left;
static int64_t mail_gap_ms; /* the longest, between two */
static int64_t change_gap_ms;

static void on_mail(struct sim_timer *timer);
static void on_change(struct sim_timer *timer);
static void on_run(struct sim_timer *timer);
static void on_mended(struct sim_timer *timer);

static struct sim_timer next_mail = {on_mail};
static struct sim_timer next_change = {on_change};
static struct sim_timer next_run = {on_run}; /* cron's, the daemon's sweep, or its start */
static struct sim_timer disk_mended = {on_mended};

void events_note_change(void)
{
    ledger.changed_at = uptime();
    forecast_void();
}

/* Returns how many messages it changed. Without a daemon, it starts a runner. */
static uint64_t give_order(struct order order)
{
    order.privileged = true;
    runner_start();
    (void)scheduler_order(runner.scheduler, &order); /* only one with -O options has to wait */
    control_request_free(&order.request);
    return order.answer.status == EX_OK ? order.answer.changed : 0;
}

static void on_run(struct sim_timer *timer)
{
    time_t interval = world.cron_interval ? world.cron_interval : world.sweep_interval;

    if (runner.is_stopping) {
        sim_timer_set(timer, 1000);
        ledger_excuse_until(uptime() + 1);
        return;
    }
    if (world.cron_interval)
        (void)give_order((struct order){CONTROL_RUN});
    else
        runner_start();
    if (interval)
        sim_timer_set(timer, interval * 1000);
}

static void add_recipients(struct envelope *envelope)
{
    uint64_t names = 0;

    for (int64_t left = DICE_PICK(1, 1, 1, 2, 2, 4); left > 0; left--)
        names |= BIT(world_pick_name());
    for (int64_t left = DICE_PICK(0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 3); left > 0; left--)
        names |= (BIT(ADDRESSES_PER_DOMAIN) - 1)
                 << (FIRST_REMOTE + dice_between(0, DOMAIN_COUNT - 1) * ADDRESSES_PER_DOMAIN);
    each_in (name, names)
        recipients_add(&envelope->recipients, RECIPIENT_ADDRESS, world.names[name].address)
            ->notify = dice_one_in(20) ? NOTIFY_SUCCESS | NOTIFY_FAILURE : 0;
}

static void on_mail(struct sim_timer *timer)
{
    int sender = dice_one_in(2) ? ANN : world_pick_name();
    struct envelope envelope = {.arrived = clock_now(),
                                .origin = world.has_sender_line ? ORIGIN_LOCAL : ORIGIN_STRANGER};

    envelope.sender = dice_one_in(12) ? mem_strdup("")
                                      : mem_format("%s%s", world.names[sender].address,
                                                   world_is_remote(sender) ? "" : "@" HOSTNAME);
    add_recipients(&envelope);
    /* The longer ones leave their journal little room in the file's last block. */
    struct mail *mail =
        ledger_accept(&envelope, "", dice_one_in(4) ? (size_t)dice_between(2900, 3700) : 0);
    envelope_free(&envelope);
    if (mail && dice_one_in(6)) {
        mail->dislike = world_pick_dislike();
        mail->disliked_by = dice_one_in(3) ? world_pick_hosts() : BIT(MX_COUNT) - 1;
    }
    if (mail && runner.scheduler && !world.cron_interval)
        runner_load(mail);
    if (--mails_left > 0)
        sim_timer_set(timer, dice_between(0, DICE_PICK(100, mail_gap_ms)));
}

static void order_for_message(enum control_frame type)
{
    struct mail *mail = ledger_pick();

    if (!mail)
        return;
    struct order order = {mail->is_held ? CONTROL_RELEASE : type};

    strings_add(&order.request.words, mail->name.text);
    bool was_returned = mail->is_returned;

    mail->is_returned |= order.type == CONTROL_BOUNCE; /* the failures are logged at once */
    mail->was_forced |= order.type == CONTROL_FLUSH;
    mail->may_be_removed |= order.type == CONTROL_REMOVE;
    if (!give_order(order)) {
        mail->is_returned = was_returned;
        return;
    }
    mail->is_held = order.type == CONTROL_HOLD;
    mail->is_removed |= order.type == CONTROL_REMOVE;
    /* The postmaster's copy gets its dead letter by this order, before any failure is logged. */
    if (order.type == CONTROL_RELEASE || (order.type == CONTROL_BOUNCE && mail->is_for_postmaster))
        mail->freed_at = uptime();
    if (order.type == CONTROL_RELEASE && clock_now() > mail->arrived)
        mail->released = clock_now();
    if (order.type == CONTROL_FLUSH)
        ledger_forget_retry_times();
}

static void operate(void)
{
    struct order order = {CONTROL_RUN, .request.force = true};

    if (runner.is_stopping || (!runner.scheduler && !world.cron_interval))
        return;
    if (!dice_one_in(4)) {
        order_for_message(DICE_PICK(CONTROL_HOLD, CONTROL_REMOVE, CONTROL_BOUNCE, CONTROL_FLUSH));
        return;
    }
    if (dice_one_in(2))
        strings_add(&order.request.words, "Rd0.test");
    story_tell("the operator forces a run");
    for (size_t i = 0; i < ledger.mail_count; i++)
        ledger.mails[i]->was_forced = true;
    (void)give_order(order);
    ledger_forget_retry_times();
}

static void end_runner(void)
{
    int64_t way = dice_between(0, 2);
    time_t downtime = DICE_PICK(0, 0, MINUTE, world.span / 4);

    story_tell("the runner is %s", way == 0 ? "stopped" : way == 1 ? "killed" : "killed with all");
    if (way == 0)
        runner_stop();
    else
        runner_kill(way == 2);
    if (way == 2 && dice_one_in(3)) {
        story_tell("the hints are lost");
        hints_free(&runner.hints);
        paces_forget();
        ledger.has_seen_hold = false;
        ledger.hold_ended = 0;
        runner.hints = (struct hints){.expire = runner.config->retry_data_expire};
    }
    ledger_forget_retry_times(); /* a try under way is lost with it */
    if (!world.cron_interval)
        sim_timer_set(&next_run, downtime * 1000);
    ledger_excuse_until(uptime() + (world.cron_interval ? 0 : downtime));
}

static void reload(void)
{
    if (!list_empty(&runner.work) && world.cron_interval)
        return;
    ledger.reloaded_at = uptime();
    world_edit_settings();
    runner_configure();
    smtp_close_idle();
}

static void switch_hold(void)
{
    world.is_held = !world.is_held;
    story_tell("remote mail is %s", world.is_held ? "held" : "let go");
    if (!world.is_held) {
        ledger.held_until = uptime();
        ledger_forget_retry_times();
        ledger.hold_ended = ledger.has_seen_hold ? clock_now() : ledger.hold_ended;
        ledger.has_seen_hold = false;
    }
    world_edit_settings();
    runner_configure();
    smtp_close_idle();
}

static void jump(void)
{
    time_t seconds = dice_between(-world.span, world.span) / DICE_PICK(1, 100);

    story_tell("the clock jumps by %lld s", (long long)seconds);
    timers_jump(seconds);
    ledger.hold_ended = 0;
    for (size_t i = 0; i < ledger.mail_count; i++)
        ledger.mails[i]->released = 0;
    paces_forget();
    runner_set_time();
    ledger_forget_retry_times();
    if (seconds < 0)
        ledger_clock_set_back(-seconds);
}

static void on_mended(struct sim_timer *timer)
{
    story_tell("the disk has room again");
    events_note_change();
    disk_state = DISK_FINE;
    runner.knew_of_refusals = false;
    ledger_forget_retry_times();                /* last tries may have gone unseen */
    ledger_excuse_until(uptime() + 5 * MINUTE); /* the longest wait after trouble of our own */
}

static void fill_disk(void)
{
    if (disk_state != DISK_FINE)
        return;
    disk_state = DICE_PICK(DISK_FULL, DISK_FULL, DISK_READ_ONLY);
    story_tell("the disk is %s", disk_state == DISK_FULL ? "full" : "full, even for overwriting");
    sim_timer_set(&disk_mended,
                  dice_between(1, world.cron_interval ? 4 * world.cron_interval : 20 * MINUTE) *
                      1000);
}

static void on_change(struct sim_timer *timer)
{
    static void (*const ours[])(void) = {operate, operate, end_runner, end_runner,
                                         reload,  jump,    fill_disk};

    events_note_change();
    if (world.has_holds &&
        (world.is_held ? changes_left == 1 || dice_one_in(3) : changes_left > 1 && dice_one_in(6)))
        switch_hold();
    else if (world.has_fleet && dice_one_in(3))
        fleet_change();
    else if (dice_one_in(2))
        troubles_change();
    else
        ours[dice_between(0, COUNT_OF(ours) - 1)]();
    if (--changes_left == 0) {
        world.names[DEAD_LETTER].refusal = REFUSAL_NONE;
        return;
    }
    /* Many strike just after mail has come, while deliveries are under way. */
    int64_t gap_ms = dice_between(0, DICE_PICK(1000, change_gap_ms, change_gap_ms));
    if (mails_left > 0 && next_mail.due_ms < clock_steady_ms() + gap_ms && dice_one_in(2))
        gap_ms = next_mail.due_ms - clock_steady_ms() + dice_between(0, 600);
    sim_timer_set(timer, gap_ms);
}

void events_start(void)
{
    mails_left = dice_between(2, 24);
    changes_left = DICE_PICK(1, 4, 12, 40);
    mail_gap_ms = world.span * 1000 * DICE_PICK(1, 8) / mails_left;
    change_gap_ms = world.span * 1000 * 4 / changes_left;
    for (int64_t left = dice_between(0, 10); left > 0; left--)
        troubles_change();
    sim_timer_set(&next_run, 0);
    sim_timer_set(&next_change, dice_between(0, 1000));
    sim_timer_set(&next_mail, 2000);
    story_tell("the queue is run by %s", world.cron_interval ? "cron" : "a daemon");
}

bool events_are_over(void)
{
    return mails_left == 0 && changes_left == 0 && disk_state == DISK_FINE;
}

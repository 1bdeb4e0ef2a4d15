/* sim [-v] [-n COUNT] [SEED]: lives through COUNT worlds, from SEED on. See doc/testing.md. */
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sysexits.h>
#include <unistd.h>

#include "checks.h"
#include "dice.h"
#include "disk.h"
#include "events.h"
#include "fleet.h"
#include "floods.h"
#include "paces.h"
#include "runner.h"

enum {
    STORIES_MAX = 3,     /* further failures get one line */
    REPLAY_EVERY = 50,   /* seeds, to show that a world depends on nothing else */
    COVERING_COUNT = 200 /* so many worlds must exercise every check */
};

/* Rare worlds that have shown a fault. They last as long as worlds are drawn in the same way. */
static const uint64_t regression_seeds[] = {
    14675, 3566,  5449,  14144, 14337, 14941, 15030, 15705, 18782, 23692, 27694, 27787, 30723,
    38113, 46555, 11414, 15493, 28456, 43383, 44647, 58817, 728,   1198,  959,   1151,  2579,
    3898,  4951,  9359,  9748,  10640, 13260, 16208, 25958, 27331, 29071, 34159, 36260, 69519,
    37480, 47080, 98991, 80311, 84831, 36820, 55959, 915,   1357,  2465,  2999,  5171,  11879,
    8035,  429,   5713,  6641,  16684, 16938, 32819, 24999, 28775, 29025, 36775, 49031, 62259};

static char crash_note[64];
static bool is_over;
static bool is_paced;
static time_t calm_at; /* when the events were over */

static void on_crash(int number)
{
    (void)!write(STDOUT_FILENO, crash_note, strlen(crash_note));
}

static void inspect(struct mail *mail, bool for_delays)
{
    struct spool_file file;

    mail->is_touched = false;
    if (mail->has_left) {
        check_accounted(mail);
        return;
    }
    ledger_open(mail, &file);
    check_disk(mail, &file);
    for (size_t i = 0; for_delays && i < file.envelope.recipients.count; i++)
        if (recipient_is_pending(&file.envelope.recipients.items[i]))
            check_prompt(mail, world_name(file.envelope.recipients.items[i].address),
                         world_name(envelope_sender(&file.envelope, i)));
    spool_file_close(&file);
}

/*
 * A message, its bounce and the postmaster's copy may each be a chain of deferred forwards. Behind
 * a pace, each also waits for the tries of all the others.
 */
static time_t longest_life(void)
{
    return (is_paced ? 60 : 20) * (time_max(world.bounds.last_cutoff, DAY) + world.span);
}

static void on_audit(struct sim_timer *timer)
{
    const struct mail *waiting = NULL;

    check_totals();
    for (size_t i = 0; i < ledger.mail_count; i++) {
        struct mail *mail = ledger.mails[i];

        if (!mail->has_left)
            inspect(mail, true);
        if (!mail->has_left && !mail->is_held)
            waiting = mail;
    }
    if (list_empty(&runner.work))
        forecast_ask();
    if (!events_are_over())
        calm_at = uptime();
    else if (!waiting)
        is_over = true;
    else if (uptime() - calm_at > longest_life())
        story_fail(CHECK_ACCOUNTED, waiting->name.text, "it never leaves the queue");
    sim_timer_set(timer, dice_between(1, world.span / 4) * 1000);
}

static void take_step(void)
{
    struct sim_timer *timer = timers_advance();

    runner_set_time();
    timer->fire(timer);
    runner_turn();
    for (size_t i = 0; ledger.is_touched && i < ledger.mail_count; i++)
        if (ledger.mails[i]->is_touched)
            inspect(ledger.mails[i], false);
    if (ledger.is_touched && list_empty(&runner.work))
        forecast_ask();
    ledger.is_touched = false;
}

/* Leaves its story behind. */
static void live(uint64_t seed, bool keep_story)
{
    static struct sim_timer audit = {on_audit};

    story_free();
    story.is_kept = keep_story;
    dice_seed(seed);
    timers_start();
    bool is_rich = seed % 20 == 0 || seed % 20 == 11 || seed % 20 == 19;
    bool has_flood = seed % 50 == 25 || seed % 50 == 35;

    is_rich |= has_flood && dice_one_in(2);
    is_paced = has_flood || seed % 10 == 8 || (is_rich && dice_one_in(2));
    paces_make(is_paced && !has_flood);
    fleet_make();
    if (has_flood)
        paces_make_wide();
    world_make(is_rich);
    runner_configure();
    events_start();
    if (has_flood)
        floods_start();
    sim_timer_set(&audit, 0);
    for (is_over = false; !is_over && !story.failure;)
        take_step();
    runner_free();
    timers_cancel_all();
    forecast_void();
    ledger_free();
    disk_free();
    world_free();
}

struct totals {
    uint64_t lived;
    uint64_t failed;
    uint64_t exercised[CHECK_COUNT];
};

static void run_seed(uint64_t seed, bool verbose, struct totals *totals)
{
    (void)snprintf(crash_note, sizeof crash_note, "seed %" PRIu64 ": crash\n", seed);
    live(seed, verbose);
    uint64_t digest = story.digest;
    bool tells = verbose || (story.failure && totals->failed < STORIES_MAX);

    if (!verbose && (tells || seed % REPLAY_EVERY == 0))
        live(seed, true);
    totals->lived++;
    for (int i = 0; i < CHECK_COUNT; i++)
        totals->exercised[i] += story.exercised[i];
    if (story.digest != digest || story.failure) {
        totals->failed++;
        printf("seed %" PRIu64 ": %s\n", seed,
               story.digest != digest ? "replay: it differs from the first run" : story.failure);
    }
    if (tells)
        story_print(verbose || !story.failure);
    (void)fflush(stdout);
}

static _Noreturn void usage(void)
{
    (void)fputs("usage: tests/sim/run [-v] [-n COUNT] [SEED]\n", stderr);
    exit(EX_USAGE);
}

int main(int argc, char **argv)
{
    const struct sigaction crash = {.sa_handler = on_crash, .sa_flags = SA_RESETHAND};
    struct totals totals = {0};
    uint64_t count = 0;
    uint64_t first = 1;
    bool verbose = false;
    bool is_covered = true;

    for (int option; (option = getopt(argc, argv, "n:v")) != -1;) {
        verbose |= option == 'v';
        if (option != 'v' && (option != 'n' || !text_number(optarg, UINT32_MAX, &count) || !count))
            usage();
    }
    if (argc - optind > 1 || (optind < argc && !text_number(argv[optind], INT64_MAX, &first)))
        usage();
    if (count == 0)
        count = optind < argc ? 1 : 1000;
    if (sigaction(SIGABRT, &crash, NULL) < 0 || sigaction(SIGSEGV, &crash, NULL) < 0)
        return EX_OSERR;
    for (uint64_t i = 0; i < count; i++)
        run_seed(first + i, verbose, &totals);
    for (size_t i = 0; argc == 1 && i < COUNT_OF(regression_seeds); i++)
        run_seed(regression_seeds[i], verbose, &totals);
    story_free();
    printf("Checks made:");
    for (int i = 0; i < CHECK_COUNT; i++) {
        printf(" %s %" PRIu64 "%s", check_names[i], totals.exercised[i],
               i + 1 < CHECK_COUNT ? "," : "\n");
        is_covered &= totals.exercised[i] > 0 || count < COVERING_COUNT;
    }
    if (!is_covered)
        puts("A check was never made.");
    printf("Simulation: %" PRIu64 " seeds pass, %" PRIu64 " fail.\n", totals.lived - totals.failed,
           totals.failed);
    return totals.failed == 0 && is_covered ? EXIT_SUCCESS : EXIT_FAILURE;
}

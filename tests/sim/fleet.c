#include "fleet.h"

#include <stdlib.h>
#include <string.h>

#include "checks.h"
#include "dice.h"
#include "paces.h"
#include "scheduler/message.h"
#include "scheduler/pace.h"

enum {
    ROUND_TRIP_MILLISECONDS = 5,
    PROBE_WAIT_MAX = MINUTE,
};

struct question {
    struct work work;
    struct shared_question asked;
    char key[];
};

/* The connections of one pace. */
struct connections {
    int64_t open;    /* ours, with the idle ones, at the most */
    int64_t share;   /* in the last answer */
    int64_t excused; /* more than that would be kept from the others without a reason */
    int64_t ends_ms; /* of our lease */
    int64_t others;
    time_t others_until;
};

struct trimming {
    struct work work;
    int pace;
    int64_t left_open;
};

/* All times are uptimes. */
static struct {
    bool is_down;
    struct {
        time_t dead_until;
        time_t probed_until;
        time_t told_until; /* the scheduler has heard that it is dead, and nothing since */
        time_t ended_at;   /* its last time as dead, if that is over */
    } hosts[MX_COUNT];
    struct connections paces[PACE_COUNT];
} redis;

void fleet_make(void)
{
    memset(&redis, 0, sizeof redis);
}

static int host_of(const char *key)
{
    const char *v6 = text_after(key, "host:smtp:[2001:d0");

    return *(v6 ? v6 : text_after(key, "host:smtp:192.0.2.")) - '0';
}

static void call_dead(int host, time_t duration)
{
    redis.hosts[host].ended_at = uptime();
    redis.hosts[host].dead_until = duration ? uptime() + duration : 0;
    forecast_void();
}

/* The others may have been there first. */
static void let_others_try(int host)
{
    bool is_down = world.hosts[host].state == MX_REFUSES || world.hosts[host].state == MX_SILENT;

    if (redis.hosts[host].dead_until > uptime() || redis.hosts[host].probed_until > uptime())
        return;
    if (is_down && dice_one_in(2))
        call_dead(host, dice_between(MINUTE, 10 * MINUTE));
    else if (dice_one_in(20))
        redis.hosts[host].probed_until = uptime() + DICE_PICK(1, 1, 5, 90);
}

static struct shared_answer look_at(int host)
{
    time_t left = redis.hosts[host].dead_until - uptime();

    if (left > 0)
        return (struct shared_answer){HOST_DEAD, (uint64_t)left * 1000};
    return (struct shared_answer){redis.hosts[host].probed_until > uptime() ? HOST_THEIRS
                                                                            : HOST_OURS};
}

static bool is_at_work(int host)
{
    return ledger.hosts[host].jobs > 0;
}

static int64_t count_jobs(int pace)
{
    int64_t jobs = 0;

    list_each (link, &runner.work) {
        struct work *work = CONTAINER_OF(link, struct work, link);

        if (work->orphan && work->action->kind == ACTION_DELIVER_REMOTE)
            jobs += (CONTAINER_OF(work, struct session, work)->paces & BIT(pace)) != 0;
    }
    return jobs;
}

static void answer_connections(struct sim_timer *timer)
{
    struct question *question = CONTAINER_OF(timer, struct question, work.timer);
    const char *name = text_after(question->key, SHARED_CONNECTIONS_PREFIX);
    struct connections *pace = &redis.paces[paces_index(name)];
    int64_t limit = (int64_t)question->asked.numbers[0];
    int64_t held = (int64_t)question->asked.numbers[1];
    int64_t wanted = (int64_t)question->asked.numbers[2];
    int64_t jobs = count_jobs(paces_index(name));

    if (held > pace->excused)
        story_fail(CHECK_FLEET, name, "an idle connection is kept from the other servers");
    if (pace->open > 0 && pace->ends_ms && pace->ends_ms <= clock_steady_ms())
        story_fail(CHECK_FLEET, name, "the lease of an open connection has run out");
    if (pace->others_until + 1 < uptime() && dice_one_in(jobs > 0 ? 20 : 4)) {
        pace->others = dice_between(1, limit);
        pace->others_until = uptime() + DICE_PICK(1, 1, 5, 5, 90);
        story_tell("other servers take %d connections of %s for %s", (int)pace->others, name,
                   duration_text(pace->others_until - uptime()).text);
    }
    int64_t others = pace->others_until > uptime() ? pace->others : 0;

    if (others > 0)
        paces_delay(name, pace->others_until);
    pace->share = time_min(time_max(held, wanted), limit - others);
    pace->excused = time_max(pace->share, jobs);
    pace->ends_ms = held + pace->share > 0 ? clock_steady_ms() + SHARED_LEASE_MILLISECONDS : 0;
    scheduler_fleet_answer(
        runner.scheduler, &question->asked,
        (struct shared_answer){(uint64_t)pace->share, others ? 0 : SHARED_LEASE_MILLISECONDS});
    work_free(&question->work);
}

static void note_claim(const char *name, int64_t held)
{
    struct connections *pace = &redis.paces[paces_index(name)];

    if (held < pace->open)
        story_fail(CHECK_FLEET, name, "a connection that is still open is given to the others");
    pace->share = time_min(pace->share, held);
}

static void end_trim(struct sim_timer *timer)
{
    struct trimming *trimming = CONTAINER_OF(timer, struct trimming, work.timer);
    struct connections *pace = &redis.paces[trimming->pace];

    pace->open = time_min(pace->open, trimming->left_open);
    scheduler_trimmed(runner.scheduler, trimming->work.action);
    work_free(&trimming->work);
}

void fleet_start_trim(struct action *action)
{
    struct trimming *trimming = work_start(sizeof *trimming, action, end_trim);

    trimming->pace = paces_index(CONTAINER_OF(action, struct pace, quota.action)->name);
    trimming->left_open = count_jobs(trimming->pace) + action->trim->idle_max;
}

static void answer(struct sim_timer *timer)
{
    struct question *question = CONTAINER_OF(timer, struct question, work.timer);
    enum shared_verb verb = question->asked.verb;
    int host = host_of(question->key);
    struct mx_record *mx = &ledger.hosts[host];

    if (verb == SHARED_CLAIM && !is_at_work(host))
        let_others_try(host);
    if (verb == SHARED_ALIVE && redis.hosts[host].dead_until > uptime())
        call_dead(host, 0);
    struct shared_answer reply = look_at(host);

    if (verb == SHARED_DEAD && !mx->down.failed_at)
        story_fail(CHECK_FLEET, question->key, "the others are told that it is dead");
    if (verb == SHARED_CLAIM && reply.value == HOST_THEIRS) {
        mx->busy_until = time_max(
            mx->busy_until, time_min(redis.hosts[host].probed_until, uptime() + PROBE_WAIT_MAX));
        forecast_void();
    }
    if (verb == SHARED_CLAIM && reply.value == HOST_DEAD) {
        story_tell("the fleet calls mx%d dead for %s", host,
                   duration_text((time_t)reply.wait_ms / 1000).text);
        forecast_void();
    }
    if (verb == SHARED_CLAIM && reply.value == HOST_DEAD && !is_at_work(host))
        redis.hosts[host].told_until =
            time_min(redis.hosts[host].dead_until, uptime() + runner.config->retry_interval_max) -
            1;
    else if (verb != SHARED_PEEK || redis.hosts[host].dead_until < redis.hosts[host].told_until)
        redis.hosts[host].told_until = 0;
    scheduler_fleet_answer(runner.scheduler, &question->asked, reply);
    work_free(&question->work);
}

static void ask(struct fleet_link *link, const struct shared_question *asked)
{
    size_t size = strlen(asked->key) + 1;
    const char *pace = text_after(asked->key, SHARED_CONNECTIONS_PREFIX);
    struct question *question =
        work_start(sizeof *question + size, NULL, pace ? answer_connections : answer);

    question->asked = *asked;
    question->asked.key = memcpy(question->key, asked->key, size);
    sim_timer_set(&question->work.timer,
                  ROUND_TRIP_MILLISECONDS); /* so that they keep their order */
    if (pace)
        note_claim(pace, (int64_t)asked->numbers[1]);
    else if (asked->verb != SHARED_CLAIM && asked->verb != SHARED_PEEK)
        redis.hosts[host_of(asked->key)].told_until = 0;
}

static void lease(struct sim_timer *timer)
{
    struct work *work = CONTAINER_OF(timer, struct work, timer);
    const struct lease_request *request = work->action->lease;
    time_t used_for = !redis.is_down && dice_one_in(4) ? DICE_PICK(1, 30, 20 * MINUTE) : 0;
    time_t wait = paces_lease(request->name, request->wanted, used_for);

    scheduler_leased(runner.scheduler, work->action, wait ? 0 : request->wanted, wait * 1000);
    work_free(work);
}

void fleet_start_lease(struct action *action)
{
    work_start(sizeof(struct work), action, lease);
}

void fleet_connect(void)
{
    static struct fleet_link link = {ask};

    if (!world.has_fleet || !runner.scheduler)
        return;
    for (int i = 0; i < PACE_COUNT; i++)
        redis.paces[i] = (struct connections){count_jobs(i), .excused = count_jobs(i)};
    scheduler_set_fleet(runner.scheduler, redis.is_down ? NULL : &link);
    scheduler_share_paces(runner.scheduler, !redis.is_down);
}

void fleet_disconnect(void)
{
    if (!world.has_fleet || !runner.scheduler)
        return;
    list_each (link, &runner.work)
        if (CONTAINER_OF(link, struct work, link)->timer.fire == answer ||
            CONTAINER_OF(link, struct work, link)->timer.fire == answer_connections)
            work_free(CONTAINER_OF(link, struct work, link));
    for (int i = 0; i < MX_COUNT; i++)
        redis.hosts[i].told_until = 0;
    scheduler_set_fleet(runner.scheduler, NULL);
    scheduler_share_paces(runner.scheduler, false);
}

void fleet_change(void)
{
    int host = (int)dice_between(0, MX_COUNT - 1);

    if (!redis.is_down && !dice_one_in(4)) {
        call_dead(host, redis.hosts[host].dead_until > uptime() ? 0 : dice_between(MINUTE, HOUR));
        story_tell("another server says that mx%d is %s", host,
                   redis.hosts[host].dead_until ? "dead" : "alive");
        return;
    }
    redis.is_down = !redis.is_down;
    story_tell("Redis is %s", redis.is_down ? "down" : "back, and empty");
    for (int i = 0; i < MX_COUNT; i++)
        if (redis.hosts[i].dead_until > uptime())
            call_dead(i, 0);
    paces_forget_leases();
    fleet_disconnect();
    fleet_connect();
}

time_t fleet_dead_until(int host)
{
    return time_max(redis.hosts[host].dead_until, redis.hosts[host].ended_at);
}

/* Returns whether the job is within the share of each of its paces. */
static bool use_connections(const struct session *session)
{
    bool had_all = true;

    each_in (i, session->paces) {
        struct connections *pace = &redis.paces[i];
        int64_t jobs = count_jobs(i);

        had_all &= !paces_limit_connections(i) ||
                   (jobs <= pace->share && clock_steady_ms() < pace->ends_ms);
        pace->open = time_max(pace->open, jobs);
        pace->excused = time_max(pace->excused, jobs);
    }
    return had_all;
}

/* Mail that is forced, or about to be returned, goes whatever the others say. */
void check_fleet(const struct session *session)
{
    const struct mail *mail = session->mail;
    time_t age = clock_now() - mail->arrived;
    bool is_last_moment = world.queue_return && age >= world.queue_return;
    const struct mx_record *mx = &ledger.hosts[session->host];
    time_t since = mx->down.since ? mx->down.since : mx->unmet[session->demand].since;
    /* Once a warning is due, wanted or not, the host's cutoff brings a last try. */
    const struct message *message = scheduler_find(runner.scheduler, mail->id);
    bool is_promised = message && message->warned_age > 0 && since &&
                       clock_now() - since >= world.bounds.first_cutoff;

    if (!world.has_fleet || redis.is_down)
        return;
    story.exercised[CHECK_FLEET]++;
    if (!paces_use_leases(session) && !is_last_moment)
        story_fail(CHECK_FLEET, mail->name.text, "it goes without a share of the fleet's pace");
    if (!use_connections(session) && !is_last_moment)
        story_fail(CHECK_FLEET, mail->name.text,
                   "it takes a connection that the fleet has not given");
    if (uptime() < redis.hosts[session->host].told_until && !mail->was_forced && !is_last_moment &&
        age < world.bounds.first_cutoff && !is_promised)
        story_fail(CHECK_FLEET, mail->name.text, "mx%d is tried, though others call it dead",
                   session->host);
}

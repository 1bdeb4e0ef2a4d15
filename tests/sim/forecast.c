/* The check that what `why` and the warnings foretell comes true, unless the world changes. */
#include <stdio.h>
#include <string.h>

#include "checks.h"
#include "cmd/ringtwice/queue/view.h"
#include "dice.h"
#include "disk.h"
#include "fleet.h"
#include "paces.h"
#include "runner.h"
#include "scheduler/message.h"
#include "timers.h"

static struct {
    const struct mail *mail; /* NULL if nothing is foretold */
    int name;
    time_t next_try;
    bool has_rivals; /* other remote mail has been sent since, or has joined the backlog */
    char sender[64];
    time_t backlog; /* the sender's, under all paces */
} forecast;

void forecast_void(void)
{
    forecast.mail = NULL;
}

static uint64_t hosts_of(const struct mail *mail, int name)
{
    return world_is_remote(name) ? world.domains[world_nexthop(name, mail->sender)].hosts : 0;
}

/* Whether its next try will show as a job, and at a time that only the retry rules decide. */
static bool is_foreseeable(const struct mail *mail, int name)
{
    if (!world_is_remote(name))
        return name < USER_COUNT && !world.names[name].is_alias &&
               (!world.names[name].is_in_directory || world.name_service == REFUSAL_NONE);
    const struct domain *domain = &world.domains[world_nexthop(name, mail->sender)];
    const struct domain_record *record = &ledger.domains[world_nexthop(name, mail->sender)];

    each_in (i, domain->hosts)
        if (ledger.hosts[i].broken >= 2)
            return false;
    return domain->dns == DNS_ANSWERS && record->answered == domain->hosts && !record->lookup.since;
}

/* A try that has stopped for a pace or the fleet is still under way, which no file can tell `why`.
 */
static bool is_in_try(const struct mail *mail, size_t index)
{
    const struct message *message =
        runner.scheduler ? scheduler_find(runner.scheduler, mail->id) : NULL;

    for (const struct delivery *delivery = message ? message->deliveries : NULL; delivery;
         delivery = delivery->sibling)
        if (delivery->index == index)
            return (delivery->lane || (world.has_fleet && delivery->state == DELIVERY_READY)) &&
                   (delivery->tried || delivery->forced || delivery->failed);
    return false;
}

/* Between two runs, nothing tells `why` that the fleet no longer calls a host dead. */
static bool has_missed_news(const struct mail *mail, int name)
{
    each_in (i, hosts_of(mail, name))
        if (!runner.scheduler && fleet_dead_until(i) > 0 && fleet_dead_until(i) <= uptime())
            return true;
    return false;
}

/* Of other mail that is due, the check `prompt` takes care. */
static bool waits_in_flood(const struct mail *mail)
{
    const struct message *message =
        runner.scheduler && mail->role != ROLE_NONE && !mail->has_started
            ? scheduler_find(runner.scheduler, mail->id)
            : NULL;

    return message && message->deliveries->lane && message->deliveries->state == DELIVERY_WAITING &&
           clock_now() - mail->arrived > MINUTE;
}

static time_t count_backlog(void)
{
    time_t count = 0;

    table_each (entry, &runner.hints.table)
        if (text_after(entry->key, "backlog:") &&
            text_equal(strchr(entry->key, ' ') + 1, forecast.sender))
            count += hints_find_time(&runner.hints, entry->key, clock_now());
    return count;
}

static void ask_why(const struct mail *mail, const struct spool_file *file, size_t index)
{
    struct queue_view view = {&disk_spool, runner.hints, runner.rules, runner.router};
    int name = world_name(file->envelope.recipients.items[index].address);
    struct recipient_status status;
    struct recipient_times times;

    if (!recipient_is_pending(&file->envelope.recipients.items[index]) ||
        !is_foreseeable(mail, name) ||
        (world_is_remote(name) && (paces_apply(mail, name) || world.has_fleet) &&
         is_in_try(mail, index)))
        return;
    view.retry = (struct retry_context){runner.config, view.rules, &view.hints, .now = clock_now()};
    queue_view_recipient(&view, file, index, &status);
    queue_view_times(&view, file, index, &status, &times);
    recipient_status_free(&status);
    if ((times.next_try <= clock_now() && !waits_in_flood(mail)) || times.next_try == TIME_NEVER ||
        (times.obstacle == OBSTACLE_FLEET && has_missed_news(mail, name)))
        return;
    story_tell("%s: `why` says that %s is tried in %s", mail->name.text, world.names[name].address,
               duration_text(times.next_try - clock_now()).text);
    forecast.mail = mail;
    forecast.name = name;
    forecast.has_rivals = false;
    forecast.next_try = times.next_try;
    (void)snprintf(forecast.sender, sizeof forecast.sender, "%s",
                   envelope_sender(&file->envelope, index));
    forecast.backlog = count_backlog();
}

static void compare(const char *event, const struct mail *mail, int name, time_t foretold,
                    time_t slack)
{
    time_t late = clock_now() - foretold;

    story.exercised[CHECK_FORECAST]++;
    if (late < 0 || late > slack)
        story_fail(CHECK_FORECAST, mail->name.text, "the %s for %s is %s %s than foretold", event,
                   world.names[name].address, duration_text(time_max(late, -late)).text,
                   late < 0 ? "sooner" : "later");
}

/* From the foretold time on, mail takes turns with other mail under its paces. */
static time_t try_slack(void)
{
    forecast.has_rivals |= count_backlog() > forecast.backlog;
    time_t turn =
        world_is_remote(forecast.name) ? paces_busy_until(forecast.mail, forecast.name) : 0;
    /* No hint tells `why` of the short wait after trouble of our own. */
    time_t pause = forecast.mail->to[forecast.name].met_our_fault ? 5 * MINUTE : 0;

    return check_slack() + pause +
           (forecast.has_rivals ? time_max(0, turn - uptime() + clock_now() - forecast.next_try)
                                : 0);
}

void forecast_ask(void)
{
    struct spool_file file;

    if (forecast.mail && clock_now() > forecast.next_try + try_slack())
        compare("try", forecast.mail, forecast.name, forecast.next_try, try_slack());
    if (forecast.mail || disk_state != DISK_FINE || ledger.excused_until > uptime())
        return;
    const struct mail *mail = ledger_pick();
    if (!mail || mail->is_held)
        return;
    ledger_open(mail, &file);
    if (!story.failure)
        ask_why(mail, &file, (size_t)dice_between(0, (int64_t)file.envelope.recipients.count - 1));
    spool_file_close(&file);
}

/* Other mail that meets the same host or recipient changes what is known of those. */
void check_forecast_try(const struct mail *mail, uint64_t names, int host)
{
    if (forecast.mail == mail && names & BIT(forecast.name))
        compare("try", mail, forecast.name, forecast.next_try, try_slack());
    forecast.has_rivals |= host >= 0;
    if (names & BIT(forecast.name) ||
        (host >= 0 && forecast.mail && hosts_of(forecast.mail, forecast.name) & BIT(host)) ||
        ledger.connections >= world.total_connections)
        forecast_void();
}

/*
 * One try gives a password to two hosts, and a warning's date supposes that other mail tries the
 * rest. If none does, the mail may stay until it is as old as the cutoff.
 */
static time_t time_for_logins(const struct mail *mail, int name)
{
    return __builtin_popcountll(hosts_of(mail, name)) > 2 &&
                   world.domains[world_nexthop(name, mail->sender)].demand == DEMAND_LOGIN
               ? time_max(0, mail->arrived + world.bounds.last_cutoff - mail->to[name].promised)
               : 0;
}

static bool has_put_off_mail(int name)
{
    for (int sender = 0; sender < NAME_COUNT; sender++)
        if (ledger_recipient(name, sender)->since)
            return true;
    return false;
}

/* A warning does not count on trouble of our own to last, for which mail is kept for a day. */
static time_t reprieve(const struct mail *mail, int name)
{
    const struct attempts *attempts = &mail->to[name];
    bool is_ours = attempts->met_our_fault;

    each_in (i, hosts_of(mail, name))
        is_ours |= ledger.hosts[i].is_unreachable;
    return is_ours ? time_max(0, mail->arrived + DAY - attempts->promised) : 0;
}

/* A first try that has waited for a pace starts the retries so much later. */
static time_t time_paced(const struct mail *mail, int name)
{
    return world_is_remote(name) && paces_apply(mail, name)
               ? time_max(0, time_min(uptime(), paces_busy_until(mail, name)) - mail->arrived_at)
               : 0;
}

void check_forecast_failure(const struct mail *mail, int name)
{
    if (forecast.mail == mail && forecast.name == name && clock_now() < forecast.next_try)
        compare("bounce", mail, name, forecast.next_try, check_slack());
    forecast_void();
    /*
     * A warning's date rests on the rule for the error of that moment, so all rules must agree, and
     * no host may object to this mail or its recipient besides. The last tries start then, and may
     * take turns.
     */
    if (mail->to[name].promised && ledger.changed_at < mail->arrived_at &&
        !mail->to[name].was_refused && !outcome_is_turned_away(mail, name) &&
        world.bounds.first_cutoff == world.bounds.last_cutoff &&
        !(world_is_remote(name) &&
          (mail->refused_by || mail->to[name].was_deferred || has_put_off_mail(name))))
        compare("bounce", mail, name, mail->to[name].promised,
                check_slack() + world.bounds.longest_wait + reprieve(mail, name) +
                    time_paced(mail, name) + time_for_logins(mail, name));
}

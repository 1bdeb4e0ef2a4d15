/* The checks on what becomes of mail: none is lost, bounced without a cause, or repeated. */
#include <string.h>

#include "checks.h"
#include "timers.h"

static bool is_told(const struct mail *mail, int name)
{
    bool needs_no_report = mail->is_expendable || mail->to[DEAD_LETTER].copies > 0;

    /* A kill can keep the end of a returned warning out of the log. */
    if (mail->is_returned && mail->is_expendable)
        return true;
    return mail->to[name].is_reported || (mail->to[name].was_given_up && needs_no_report);
}

/* All that the aliases and .forward files lead to. A failure that is told ends its branch. */
static uint64_t reach(const struct mail *mail, int name, uint64_t reached)
{
    reached |= BIT(name);
    if (mail && is_told(mail, name))
        return reached;
    each_in (target, world.names[name].targets)
        if (!(reached & BIT(target)))
            reached = reach(mail, target, reached);
    return reached;
}

void check_accounted(const struct mail *mail)
{
    if (mail->may_be_removed)
        return;
    each_in (recipient, mail->recipients) {
        uint64_t reached = reach(mail, recipient, 0);
        bool any = false;

        story.exercised[CHECK_ACCOUNTED]++;
        each_in (i, reached) {
            const struct name *name = &world.names[i];
            bool ended = mail->to[i].copies > 0 || is_told(mail, i);

            any |= ended;
            if (!ended && (!name->targets || name->keeps_copy))
                story_fail(CHECK_ACCOUNTED, mail->name.text, "%s got no copy, and nobody was told",
                           name->address);
        }
        if (!any)
            story_fail(CHECK_ACCOUNTED, mail->name.text, "the mail for %s vanished in a loop",
                       world.names[recipient].address);
    }
}

static bool is_in_loop(int name)
{
    each_in (target, world.names[name].targets)
        if (reach(NULL, target, 0) & BIT(name))
            return true;
    return false;
}

static time_t age_of(const struct mail *mail)
{
    return clock_now() - mail->arrived;
}

static bool is_old(const struct mail *mail)
{
    return age_of(mail) >= world.bounds.first_cutoff;
}

/* A cutoff counts from the first failure of the destination, or else from the arrival. */
static bool is_hopeless(const struct mail *mail, const struct outage *outage)
{
    return outage->since &&
           (is_old(mail) || clock_now() - outage->since >= world.bounds.first_cutoff);
}

/* A login belongs to the account, so a host's new address goes on with the old one's clock. */
static const struct outage *unmet_at(const struct mx_record *mx, enum demand demand)
{
    const struct outage *oldest = &mx->unmet[demand];

    for (int i = 0; demand == DEMAND_LOGIN && i < MX_COUNT; i++) {
        const struct outage *other = &ledger.hosts[i].unmet[demand];

        if (other->since && (!oldest->since || other->since < oldest->since))
            oldest = other;
    }
    return oldest;
}

static bool hosts_are_hopeless(const struct mail *mail, int nexthop)
{
    const struct domain_record *domain = &ledger.domains[nexthop];
    bool only_our_fault = true;
    unsigned refused_logins = 0;

    /* A last try, like any other, gives the password to two hosts. */
    each_in (i, domain->answered)
        refused_logins += ledger.hosts[i].unmet[DEMAND_LOGIN].since != 0;
    if (world.domains[nexthop].demand == DEMAND_LOGIN && refused_logins >= 2 && is_old(mail))
        return true;

    each_in (i, domain->answered) {
        const struct mx_record *mx = &ledger.hosts[i];
        const struct outage *unmet = unmet_at(mx, world.domains[nexthop].demand);

        if (!is_hopeless(mail, &mx->down) && !is_hopeless(mail, unmet))
            return false;
        only_our_fault &= mx->is_unreachable && !unmet->since;
    }
    return domain->answered && (!domain->hidden || is_old(mail)) &&
           (!only_our_fault || age_of(mail) >= DAY);
}

bool outcome_is_turned_away(const struct mail *mail, int name)
{
    if (!world_is_remote(name))
        return false;
    const struct domain_record *domain = &ledger.domains[world_nexthop(name, mail->sender)];
    bool turned_away = domain->answered && !domain->hidden;

    each_in (i, domain->answered)
        turned_away &= mail->address_refused_by & BIT(i) ||
                       ledger.hosts[i].turned_away >= mail->arrived ||
                       ledger.hosts[i].turned_away_at >= mail->arrived_at;
    return turned_away;
}

static bool is_refused(const struct mail *mail, int name)
{
    return mail->to[name].was_refused || outcome_is_turned_away(mail, name) ||
           (world_is_remote(name) &&
            ledger.domains[world_nexthop(name, mail->sender)].denied_at >= mail->arrived_at);
}

static bool has_timed_out(const struct mail *mail, int name, int sender)
{
    const struct attempts *attempts = &mail->to[name];
    const struct outage *own = ledger_recipient(name, sender);

    if (world.queue_return)
        return age_of(mail) >= world.queue_return;
    if (attempts->met_our_fault && is_old(mail) && age_of(mail) >= DAY)
        return true;
    if ((attempts->was_deferred || ledger.names[name].hung_until >= mail->arrived_at) &&
        (is_old(mail) || is_hopeless(mail, own)))
        return true;
    if (!world_is_remote(name))
        return false;
    if (mail->refused_by & ledger.domains[world_nexthop(name, mail->sender)].answered &&
        is_hopeless(mail, &mail->refusals))
        return true;
    const struct outage *lookup = &ledger.domains[world_nexthop(name, mail->sender)].lookup;
    return (lookup->failed_at >= mail->arrived_at && is_hopeless(mail, lookup)) ||
           hosts_are_hopeless(mail, world_nexthop(name, mail->sender));
}

/* A hold of remote mail counts toward no cutoff or queue_return. A release leaves some retries. */
static bool is_fresh_from_hold(const struct mail *mail)
{
    if (!world.queue_return && clock_now() - mail->released < world.bounds.first_cutoff / 8)
        return true;
    return clock_now() - ledger.hold_ended <
           (world.queue_return ? world.queue_return : world.bounds.first_cutoff);
}

void check_cause(const struct mail *mail, int name, int sender, const char *reason)
{
    story.exercised[CHECK_CAUSE]++;
    if (strstr(reason, "retry timeout"))
        ledger.timed_out_at = uptime();
    if (mail->is_returned || is_refused(mail, name) || (strstr(reason, "loop") && is_in_loop(name)))
        return;
    if (!has_timed_out(mail, name, sender) || is_fresh_from_hold(mail))
        story_fail(CHECK_CAUSE, mail->name.text, "%s failed at the age of %s without a cause",
                   world.names[name].address, duration_text(age_of(mail)).text);
}

void check_one_copy(struct mail *mail, int name)
{
    struct attempts *attempts = &mail->to[name];

    story.exercised[CHECK_ONE_COPY]++;
    if (attempts->copies++ > attempts->excused_copies)
        story_fail(CHECK_ONE_COPY, mail->name.text, "%s got copy number %u",
                   world.names[name].address, attempts->copies);
}

/* A reload makes a host that has refused our login due again. */
static bool login_is_renewed(int host, time_t since)
{
    time_t refused_at = ledger.hosts[host].unmet[DEMAND_LOGIN].failed_at;

    return since <= refused_at && refused_at <= ledger.reloaded_at;
}

/* Tries are at least the shortest wait apart, but for last tries, also of other mail. A host that
 * has since died or left the domain holds no other back. */
void check_two_hosts(struct mail *mail, int name, int host)
{
    struct attempts *attempts = &mail->to[name];

    if (!attempts->sent_to || ledger.timed_out_at >= attempts->sent_at ||
        uptime() - attempts->sent_at >= world.bounds.shortest_wait / 2) {
        attempts->sent_to = 0;
        attempts->sent_at = uptime();
    }
    each_in (i, attempts->sent_to)
        if (ledger.hosts[i].down.failed_at >= attempts->sent_at ||
            login_is_renewed(i, attempts->sent_at))
            attempts->sent_to &= ~BIT(i);
    attempts->sent_to =
        (attempts->sent_to & ledger.domains[world_nexthop(name, mail->sender)].answered) |
        BIT(host);
    if (__builtin_popcountll(attempts->sent_to) > 2 && !is_old(mail) &&
        !is_hopeless(mail, &mail->refusals) &&
        !is_hopeless(mail, &ledger.hosts[host].unmet[DEMAND_LOGIN]))
        story_fail(CHECK_ONE_COPY, mail->name.text, "one try for %s went to a third host",
                   world.names[name].address);
}

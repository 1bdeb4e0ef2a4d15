#include "paces.h"

#include <string.h>

#include "checks.h"
#include "dice.h"
#include "floods.h"

enum {
    RATE_MAX = 30,
    SLOWED_WAIT = MINUTE, /* the longest between two messages for a host that has slowed us */
};

/* A limit of 0 is none. */
struct model {
    bool is_set;
    unsigned rate;
    time_t period;
    unsigned connections;
    unsigned messages;
    unsigned recipients;

    int64_t sent_ms[RATE_MAX]; /* the last `rate` of them, or 0 */
    unsigned jobs;
    unsigned leased;
    time_t used_until; /* by the other servers of a fleet */
    time_t busy_until;
    time_t full_until; /* it may have no room even for a single message */
};

static struct {
    struct model paces[PACE_COUNT];
    struct {
        unsigned rate; /* a minute */
        time_t minute;
        unsigned offers;
    } hosts[MX_COUNT];
} all;

void paces_make(bool is_paced)
{
    memset(&all, 0, sizeof all);
    for (int i = 0; is_paced && i < PACE_COUNT; i++) {
        struct model *pace = &all.paces[i];

        if (!(pace->is_set = dice_one_in(3)))
            continue;
        pace->rate = DICE_PICK(1, 2, 3, 8);
        pace->period = DICE_PICK(1, MINUTE, MINUTE, HOUR);
        pace->connections = DICE_PICK(0, 1, 2);
        pace->messages = DICE_PICK(0, 1, 2);
        pace->recipients = DICE_PICK(0, 1, 3);
    }
    for (int i = 0; is_paced && i < MX_COUNT; i++)
        if ((all.hosts[i].rate = DICE_PICK(0, 0, 1, 3)))
            story_tell("mx%d takes %u messages a minute", i, all.hosts[i].rate);
}

void paces_make_wide(void)
{
    all.paces[0] = (struct model){true, DICE_PICK(10, 20, RATE_MAX), HOUR};
    all.paces[0].recipients = DICE_PICK(0, 1, 3);
}

static void add_limit(struct buffer *settings, const char *name, unsigned limit)
{
    if (limit)
        buffer_format(settings, " %s=%u", name, limit);
}

void paces_write_settings(struct buffer *settings)
{
    for (int i = 0; i < PACE_COUNT; i++) {
        const struct model *pace = &all.paces[i];

        if (!pace->is_set)
            continue;
        buffer_format(settings, "pace = %s%d.test %u/%s", i < DOMAIN_COUNT ? "d" : "mx",
                      i < DOMAIN_COUNT ? i : i - DOMAIN_COUNT, pace->rate,
                      duration_text(pace->period).text + 1);
        add_limit(settings, "connections", pace->connections);
        add_limit(settings, "messages", pace->messages);
        add_limit(settings, "recipients", pace->recipients);
        buffer_add_char(settings, '\n');
    }
}

void paces_forget(void)
{
    for (int i = 0; i < PACE_COUNT; i++) {
        memset(all.paces[i].sent_ms, 0, sizeof all.paces[i].sent_ms);
        all.paces[i].busy_until = all.paces[i].full_until =
            time_max(all.paces[i].busy_until, uptime() + 2 * all.paces[i].period);
    }
}

static uint64_t paces_of(const struct mail *mail, int name, uint64_t hosts)
{
    uint64_t named = BIT((name - FIRST_REMOTE) / ADDRESSES_PER_DOMAIN) |
                     (BIT(world_nexthop(name, mail->sender)) & ~BIT(RELAY)) | hosts << DOMAIN_COUNT;

    each_in (i, named)
        if (!all.paces[i].is_set)
            named &= ~BIT(i);
    return named;
}

static uint64_t hosts_of(const struct mail *mail, int name)
{
    int nexthop = world_nexthop(name, mail->sender);

    return world.domains[nexthop].hosts | ledger.domains[nexthop].answered;
}

bool paces_apply(const struct mail *mail, int name)
{
    each_in (i, hosts_of(mail, name))
        if (all.hosts[i].rate)
            return true;
    return paces_of(mail, name, hosts_of(mail, name)) != 0;
}

int paces_index(const char *pace)
{
    return *pace == 'd' ? pace[1] - '0' : DOMAIN_COUNT + pace[2] - '0';
}

bool paces_limit_connections(int index)
{
    return all.paces[index].connections > 0;
}

void paces_delay(const char *pace, time_t until)
{
    struct model *model = &all.paces[paces_index(pace)];

    model->busy_until = time_max(model->busy_until, until);
    model->full_until = time_max(model->full_until, until);
    forecast_void();
}

time_t paces_lease(const char *pace, unsigned wanted, time_t used_for)
{
    struct model *model = &all.paces[paces_index(pace)];

    if (used_for && model->used_until <= uptime())
        model->used_until = uptime() + used_for;
    if (model->used_until <= uptime()) {
        model->leased += wanted;
        return 0;
    }
    paces_delay(pace, model->used_until);
    return model->used_until - uptime();
}

void paces_forget_leases(void)
{
    for (int i = 0; i < PACE_COUNT; i++)
        all.paces[i].used_until = 0;
}

bool paces_use_leases(const struct session *session)
{
    bool had_all = true;

    each_in (i, session->paces) {
        had_all &= all.paces[i].leased > 0;
        all.paces[i].leased -= all.paces[i].leased > 0;
    }
    return had_all;
}

time_t paces_busy_until(const struct mail *mail, int name)
{
    uint64_t paces = paces_of(mail, name, hosts_of(mail, name));
    time_t until = 0;

    each_in (i, paces)
        until = time_max(until, mail->role == ROLE_RESET ? all.paces[i].full_until
                                                         : all.paces[i].busy_until);
    return until;
}

static unsigned count_since(const struct model *pace, int64_t since_ms)
{
    unsigned count = 0;

    for (unsigned i = 0; i < pace->rate; i++)
        count += pace->sent_ms[i] && pace->sent_ms[i] > since_ms;
    return count;
}

/* A message may count for a 64th of the period too long. */
static void check_last_message(struct model *pace, const struct session *session)
{
    int64_t period_ms = pace->period * 1000;

    if (count_since(pace, session->began_ms - period_ms - period_ms / 64) == pace->rate)
        pace->full_until = time_max(pace->full_until, pace->busy_until);
    if (count_since(pace, session->began_ms - period_ms) == pace->rate &&
        floods_must_leave_room(session->mail))
        story_fail(CHECK_PACE, session->mail->name.text, "a newsletter leaves no room in a pace");
}

static void count_message(struct model *pace, const struct session *session)
{
    int64_t *oldest = pace->sent_ms;

    for (unsigned i = 1; i < pace->rate; i++)
        if (pace->sent_ms[i] < *oldest)
            oldest = &pace->sent_ms[i];
    if (*oldest && session->began_ms - *oldest < pace->period * 1000)
        story_fail(CHECK_PACE, session->mail->name.text, "more than %u messages go in %s",
                   pace->rate, duration_text(pace->period).text);
    *oldest = session->began_ms;
}

void check_pace(struct session *session)
{
    struct mx_record *mx = &ledger.hosts[session->host];

    session->began_ms = clock_steady_ms();
    session->mail->has_started = true;
    for (size_t i = 0; i < session->count; i++)
        session->paces |= paces_of(session->mail, session->names[i], BIT(session->host));
    each_in (i, session->paces) {
        struct model *pace = &all.paces[i];

        story.exercised[CHECK_PACE]++;
        count_message(pace, session);
        if (pace->jobs++ >= pace->connections && pace->connections)
            story_fail(CHECK_PACE, session->mail->name.text, "a pace has too many connections");
        if (session->count > pace->recipients && pace->recipients)
            story_fail(CHECK_PACE, session->mail->name.text, "it has too many recipients");
        pace->busy_until = time_max(pace->busy_until, uptime() + pace->period + REPLY_TIMEOUT);
        check_last_message(pace, session);
    }
    if (all.hosts[session->host].rate)
        mx->busy_until = time_max(mx->busy_until, uptime() + SLOWED_WAIT);
}

void paces_end_job(const struct session *session)
{
    each_in (i, session->paces) {
        struct model *pace = &all.paces[i];
        unsigned place = 0;

        pace->jobs--;
        pace->leased += session->contact != CONTACT_READY;
        while (place < pace->rate && pace->sent_ms[place] != session->began_ms)
            place++;
        if (place < pace->rate && session->contact != CONTACT_READY)
            pace->sent_ms[place] = 0;
    }
}

bool paces_offer(const struct session *session)
{
    time_t minute = uptime() / MINUTE;
    int host = session->host;

    each_in (i, session->paces)
        if (all.paces[i].messages &&
            session->dialogue.job->messages_max - 1 >= all.paces[i].messages)
            story_fail(CHECK_PACE, session->mail->name.text, "its connection may carry too many");
    if (all.hosts[host].minute != minute)
        all.hosts[host].offers = 0;
    all.hosts[host].minute = minute;
    return all.hosts[host].rate && all.hosts[host].offers++ >= all.hosts[host].rate;
}

#include "floods.h"

#include "checks.h"
#include "dice.h"
#include "runner.h"
#include "timers.h"

enum {
    /* No other mail comes from these. */
    NEWS_SENDER = DEAD_LETTER - 1,
    RESETS = 3, /* each from one of the names before that */
};

static struct {
    enum role role;
    int64_t news_left;
    int resets_left;
} flood;

static void accept_mail(enum role role, int sender, const char *header)
{
    struct envelope envelope = {.arrived = clock_now(), .origin = ORIGIN_STRANGER};

    envelope.sender = mem_strdup(world.names[sender].address);
    recipients_add(&envelope.recipients, RECIPIENT_ADDRESS,
                   world.names[FIRST_REMOTE + dice_between(0, 3)].address);
    struct mail *mail = ledger_accept(&envelope, header, 0);

    envelope_free(&envelope);
    if (!mail)
        return;
    mail->role = role;
    if (runner.scheduler && !world.cron_interval)
        runner_load(mail);
}

/* A reset that shares the newsletter's sender is told from it by a header of either. */
static void send_reset(void)
{
    int sender = NEWS_SENDER - flood.resets_left--;

    if (dice_one_in(3))
        accept_mail(ROLE_RESET, NEWS_SENDER, "Priority: urgent\r\n");
    else if (flood.role == ROLE_LIST && flood.resets_left == 0)
        accept_mail(ROLE_RESET, NEWS_SENDER, "Auto-Submitted: auto-generated\r\n");
    else
        accept_mail(ROLE_RESET, sender, "");
}

static void on_mail(struct sim_timer *timer)
{
    bool is_list = flood.role == ROLE_LIST;

    if (flood.news_left-- > 0)
        accept_mail(flood.role, NEWS_SENDER, is_list ? "List-Id: <news.test>\r\n" : "");
    else
        send_reset();
    if (flood.news_left > 0)
        sim_timer_set(timer, dice_between(0, is_list ? 20000 : 2000));
    else if (flood.resets_left > 0)
        sim_timer_set(timer, dice_between(0, HOUR * 1000));
}

void floods_start(void)
{
    static struct sim_timer next_mail = {on_mail};

    flood.role = DICE_PICK(ROLE_NEWSLETTER, ROLE_NEWSLETTER, ROLE_LIST);
    flood.news_left = dice_between(10, 70);
    flood.resets_left = RESETS;
    sim_timer_set(&next_mail, dice_between(2000, world.span * 1000));
}

/* New mail that the runner knows of, and that is free to go. */
static bool is_in_line(const struct mail *mail)
{
    return !mail->has_left && !mail->is_held && !mail->is_removed && !mail->is_returned &&
           !mail->has_started && scheduler_knows(runner.scheduler, mail->id);
}

/* Mail that waits for such a host is in no pace's line. */
static bool has_troubled_host(const struct mail *mail)
{
    each_in (i, world.domains[world_nexthop(FIRST_REMOTE, mail->sender)].hosts)
        if (ledger.hosts[i].broken >= 2)
            return true;
    return false;
}

bool floods_must_leave_room(const struct mail *mail)
{
    if (world.queue_return && clock_now() - mail->arrived >= world.queue_return)
        return false; /* its last moment */
    for (size_t i = 0; mail->role == ROLE_NEWSLETTER && i < ledger.mail_count; i++)
        if (ledger.mails[i] != mail && ledger.mails[i]->role == ROLE_NEWSLETTER &&
            is_in_line(ledger.mails[i]))
            return !has_troubled_host(mail);
    return mail->role == ROLE_LIST;
}

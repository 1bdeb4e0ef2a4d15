#include "ledger.h"

#include <stdlib.h>
#include <string.h>
#include <sysexits.h>

#include "base/log.h"
#include "dice.h"
#include "disk.h"
#include "spool/draft.h"
#include "story.h"
#include "timers.h"

struct ledger ledger;

static bool write_message(const struct envelope *envelope, const char *header, size_t size,
                          struct queue_id *id)
{
    struct draft *draft = draft_new(&disk_spool, SPOOL_QUEUE, envelope, NULL);
    struct buffer text = {0};
    struct problem problem;

    buffer_format(&text, "%sSubject: hello\r\n\r\n%*s\r\n", header, (int)size, "");
    draft_add(draft, text.data, text.length);
    bool written = draft_commit(draft, &problem);
    *id = draft_id(draft);
    draft_free(draft);
    buffer_free(&text);
    return written;
}

struct mail *ledger_accept(const struct envelope *envelope, const char *header, size_t size)
{
    struct buffer names = {0};
    struct queue_id id;

    if (!write_message(envelope, header, size, &id))
        return NULL;
    struct mail *mail = mem_alloc(sizeof *mail);
    mail->id = id;
    mail->name = queue_id_text(id);
    mail->sender = world_name(envelope->sender);
    mail->arrived = envelope->arrived;
    mail->arrived_at = uptime();
    for (size_t i = 0; i < envelope->recipients.count; i++)
        mail->recipients |= BIT(world_name(envelope->recipients.items[i].address));
    ledger.mails = mem_grow(ledger.mails, ledger.mail_count, sizeof(struct mail *));
    ledger.mails[ledger.mail_count++] = mail;
    world_list(mail->recipients, &names);
    story_tell("%s: accepted from <%s> for%s", mail->name.text, envelope->sender, names.data);
    buffer_free(&names);
    return mail;
}

struct mail *ledger_find(struct queue_id id)
{
    for (size_t i = 0; i < ledger.mail_count; i++)
        if (ledger.mails[i]->id.bits == id.bits)
            return ledger.mails[i];
    log_fatal(EX_SOFTWARE, "%s was never accepted", queue_id_text(id).text);
}

struct mail *ledger_pick(void)
{
    struct mail *picked = NULL;
    int64_t seen = 0;

    for (size_t i = 0; i < ledger.mail_count; i++)
        if (!ledger.mails[i]->has_left && dice_one_in(++seen))
            picked = ledger.mails[i];
    return picked;
}

void ledger_open(const struct mail *mail, struct spool_file *file)
{
    struct problem problem;

    if (spool_file_open(file, &disk_spool, SPOOL_QUEUE, mail->id, &problem) == SPOOL_OK)
        return;
    story_fail(CHECK_DISK, mail->name.text, "its file is in use, but: %s", problem.text);
    *file = (struct spool_file){.fd = -1};
}

void ledger_free(void)
{
    for (size_t i = 0; i < ledger.mail_count; i++)
        free(ledger.mails[i]);
    free(ledger.mails);
    memset(&ledger, 0, sizeof ledger);
}

void outage_extend(struct outage *outage)
{
    if (!outage->since)
        outage->since = clock_now();
    outage->failed_at = uptime();
}

struct outage *ledger_recipient(int name, int sender)
{
    return &ledger.names[name].by_sender[world_is_remote(name) ? sender : 0];
}

void ledger_defer_message(struct mail *mail, int name)
{
    mail->to[name].was_deferred = mail->to[name].is_retry = true;
    mail->failed_at = uptime();
}

void ledger_defer_recipient(struct mail *mail, int name, int sender)
{
    ledger_defer_message(mail, name);
    outage_extend(ledger_recipient(name, sender));
}

void ledger_excuse_until(time_t when)
{
    ledger.excused_until = time_max(ledger.excused_until, when);
}

void ledger_forget_retry_times(void)
{
    for (int i = 0; i < MX_COUNT; i++)
        ledger.hosts[i].quiet_since = 0;
    for (size_t i = 0; i < ledger.mail_count; i++) {
        for (int name = 0; name < NAME_COUNT; name++) {
            ledger.mails[i]->to[name].broke = 0;
            ledger.mails[i]->to[name].sent_to = 0;
        }
    }
}

static void set_back(struct outage *outage)
{
    outage->since = time_min(outage->since, clock_now());
}

/* A failure under the old clock holds mail back again when the new one has caught up with it. */
void ledger_clock_set_back(time_t seconds)
{
    for (int i = 0; i < MX_COUNT; i++) {
        set_back(&ledger.hosts[i].down);
        for (int demand = 0; demand < DEMAND_COUNT; demand++)
            set_back(&ledger.hosts[i].unmet[demand]);
    }
    for (size_t i = 0; i < ledger.mail_count; i++)
        set_back(&ledger.mails[i]->refusals);
    for (int i = 0; i < HOP_COUNT; i++)
        set_back(&ledger.domains[i].lookup);
    for (int name = 0; name < NAME_COUNT; name++)
        for (int sender = 0; sender < NAME_COUNT; sender++)
            set_back(&ledger.names[name].by_sender[sender]);
    ledger.latest_clock = time_max(ledger.latest_clock, clock_now() + seconds);
    ledger_excuse_until(uptime() + ledger.latest_clock - clock_now() + world.bounds.longest_wait);
}

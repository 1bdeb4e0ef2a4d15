/* The check that a restart would change nothing: the disk says what the scheduler remembers. */
#include "checks.h"

#include <string.h>

#include "ipc/summary.h"
#include "runner.h"
#include "scheduler/message.h"

void check_orders_hold(const struct mail *mail, int name)
{
    bool is_returned = mail->is_returned && !mail->is_for_postmaster;

    if (name != DEAD_LETTER && (mail->is_held || mail->is_removed || is_returned))
        story_fail(CHECK_DISK, mail->name.text, "%s is tried against the operator's order",
                   world.names[name].address);
}

void check_route(const struct mail *mail, int name, int nexthop)
{
    story.exercised[CHECK_ROUTE]++;
    if (world.is_held)
        story_fail(CHECK_ROUTE, mail->name.text, "it leaves while remote mail is held");
    if (nexthop != world_nexthop(name, mail->sender))
        story_fail(CHECK_ROUTE, mail->name.text, "%s goes by way of d%d.test",
                   world.names[name].address, nexthop);
}

static const char *find_difference(const struct recipient *recipient,
                                   const struct delivery *delivery)
{
    if (!delivery || delivery->state == DELIVERY_DONE)
        return recipient->finished ? NULL : "finished only in memory";
    if (delivery->state == DELIVERY_ACTIVE)
        return NULL; /* an order may have ended it on disk, but a transport still has it */
    if (recipient->finished)
        return "finished only on disk";
    if ((delivery->state == DELIVERY_ENDED) == recipient_is_pending(recipient))
        return "owed a report on one side only";
    if (delivery->state == DELIVERY_WAITING && delivery->fresh &&
        recipient->outcome.kind != OUTCOME_NONE)
        return "untried only in memory";
    return NULL;
}

void check_disk(const struct mail *mail, const struct spool_file *file)
{
    const struct message *message =
        runner.scheduler ? scheduler_find(runner.scheduler, mail->id) : NULL;
    const struct recipients *recipients = &file->envelope.recipients;

    if (file->held != mail->is_held)
        story_fail(CHECK_DISK, mail->name.text, "its file is wrong about the hold");
    /* What a disk has refused is written later. */
    if (!message || mail->is_unwritten)
        return;
    story.exercised[CHECK_DISK]++;
    if (message->held != file->held || message->warned_age != file->warned_age)
        story_fail(CHECK_DISK, mail->name.text, "the hold or the last warning differs");
    if (message->released_age != file->released_age)
        story_fail(CHECK_DISK, mail->name.text, "the time of its release differs");
    for (size_t i = 0; i < recipients->count; i++) {
        const struct delivery *delivery = message->deliveries;

        while (delivery && delivery->index != i)
            delivery = delivery->sibling;
        const char *difference = find_difference(&recipients->items[i], delivery);
        if (difference)
            story_fail(CHECK_DISK, mail->name.text, "%s is %s", recipients->items[i].address,
                       difference);
    }
}

static bool have_same_ages(const struct totals_row *one, const struct totals_row *other)
{
    return one->total == other->total && !memcmp(one->by_age, other->by_age, sizeof one->by_age);
}

static bool are_same(const struct totals *one, const struct totals *other)
{
    table_each (entry, &one->rows) {
        struct table_entry *twin = table_find(&other->rows, entry->key);

        if (!twin || !have_same_ages(CONTAINER_OF(entry, struct totals_row, entry),
                                     CONTAINER_OF(twin, struct totals_row, entry)))
            return false;
    }
    return one->rows.count == other->rows.count && have_same_ages(&one->all, &other->all) &&
           one->held == other->held && one->recipients == other->recipients &&
           one->bytes == other->bytes && one->oldest == other->oldest;
}

/* Returns false if the disk is behind the scheduler. */
static bool count_files(struct totals *totals)
{
    for (size_t i = 0; i < ledger.mail_count; i++) {
        const struct mail *mail = ledger.mails[i];
        struct spool_file file;

        if (mail->is_unwritten)
            return false;
        if (mail->has_left || !scheduler_knows(runner.scheduler, mail->id))
            continue;
        ledger_open(mail, &file);
        totals_add_file(totals, &file);
        spool_file_close(&file);
    }
    return true;
}

void check_totals(void)
{
    struct totals on_disk = {clock_now(), runner.config->hostname};
    struct summary in_memory = {.totals = on_disk};

    if (runner.scheduler && count_files(&on_disk)) {
        while (!scheduler_count(runner.scheduler, &in_memory))
            continue;
        story.exercised[CHECK_DISK]++;
        if (!are_same(&on_disk, &in_memory.totals))
            story_fail(CHECK_DISK, "the queue",
                       "the scheduler's totals are not those of the files");
    }
    summary_free(&in_memory);
    totals_free(&on_disk);
}

#include "import/queue/batch.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <sysexits.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/identity.h"
#include "base/io.h"
#include "base/log.h"
#include "import/job.h"
#include "import/queue/age.h"
#include "mail/address.h"
#include "spool/journal.h"

/* The servers use both kinds of lock. */
static bool lock(int fd, struct problem *problem)
{
    struct flock range = {.l_type = F_RDLCK, .l_whence = SEEK_SET};

    if (flock(fd, LOCK_SH | LOCK_NB) == 0 && fcntl(fd, F_OFD_SETLK, &range) == 0)
        return true;
    return errno == EWOULDBLOCK || errno == EACCES
               ? problem_set(problem, "another process is working on it")
               : problem_errno(problem, "cannot lock it");
}

static bool open_parts(const struct batch *batch, struct batch_item *item, struct problem *problem)
{
    if (!staging_can_name(item->entry->paths[PART_CONTROL]))
        return problem_set(problem, "no queue file has such a name");
    for (size_t part = 0; part < PART_COUNT; part++) {
        const char *path = item->entry->paths[part];
        struct stat status;

        if (!path)
            continue;
        item->fds[part] = tree_open_file(batch->queue, path, &status, problem);
        /* A mere look must not get in the way of a server that still runs. */
        if (item->fds[part] < 0 || (batch->staging && !lock(item->fds[part], problem)))
            return false;
        if (part == PART_CONTROL)
            item->status = status;
        /* Or the queue's owner could have any file of this disk mailed to them. */
        if (status.st_nlink > 1 &&
            (status.st_uid != item->status.st_uid || status.st_gid != item->status.st_gid))
            return problem_set(problem, "%s is a hard link to another user's file", path);
    }
    return true;
}

void batch_add(struct batch *batch, const struct tree_entry *entry)
{
    struct batch_item *item = &batch->items[batch->count++];

    *item = (struct batch_item){entry, queue_id_random(), {-1, -1, -1}};
    if (!open_parts(batch, item, &item->finding.note))
        item->finding.verdict = VERDICT_LEFT;
}

bool batch_has_copy(const struct batch_item *item)
{
    return item->finding.verdict >= VERDICT_COPIED;
}

struct staged_copy batch_copy_of(const struct batch_item *item)
{
    return (struct staged_copy){item->finding.is_dropped ? SPOOL_DROP : SPOOL_QUEUE, item->id,
                                item->entry->paths[PART_CONTROL]};
}

/* There it meets our filters, as any mail from sendmail does. But drop/ takes only plain mail. */
static bool goes_to_drop(const struct old_message *message)
{
    const struct envelope *envelope = &message->envelope;
    struct problem unused;
    bool is_plain = envelope->start != START_HELD &&
                    (!*envelope->sender || address_check(envelope->sender, &unused));

    for (size_t i = 0; i < envelope->recipients.count; i++) {
        const struct recipient *recipient = &envelope->recipients.items[i];

        is_plain &= recipient->kind == RECIPIENT_ADDRESS && !recipient->sender &&
                    recipient->outcome.kind == OUTCOME_NONE &&
                    address_check(recipient->address, &unused);
    }
    return message->is_submission && is_plain;
}

static time_t age_of(const struct envelope *envelope)
{
    return time_min(time_max(clock_now() - envelope->arrived, 0), DURATION_MAX);
}

/* Warnings that were due by now were the old server's to send. */
static void start_journal(const struct batch *batch, struct draft *draft,
                          const struct envelope *envelope)
{
    const time_t age = age_of(envelope);
    struct buffer changes = {0};

    for (size_t i = 0; i < envelope->recipients.count; i++) {
        const struct recipient *recipient = &envelope->recipients.items[i];

        if (recipient->finished) {
            journal_note_outcome(&changes, i, &recipient->outcome);
            journal_note_finished(&changes, i);
        } else if (recipient->outcome.kind == OUTCOME_FAILED) {
            journal_note_end(&changes, envelope, i, &recipient->outcome, NULL);
        }
    }
    journal_note_age(&changes, age,
                     age_that_counts(batch->config, batch->usual_cutoff, envelope,
                                     draft_scan(draft)->facts.mail_class, age));
    draft_start_journal(draft, &changes);
    buffer_free(&changes);
}

static struct draft *start_copy(const struct batch *batch, const struct staged_copy *staged,
                                struct envelope envelope)
{
    const time_t age = age_of(&envelope);
    char *name = staging_name(staged);

    if (staged->area == SPOOL_DROP) /* where there is no journal */
        envelope.arrived +=
            age - age_that_counts(batch->config, batch->usual_cutoff, &envelope, CLASS_NORMAL, age);
    struct draft *draft =
        draft_new_as(batch->staging->spool, staged->area, staged->id, &envelope, batch->config);

    draft_place(draft, batch->staging->fd, name);
    free(name);
    return draft;
}

static bool copy(const struct batch *batch, struct batch_item *item, struct old_message *message)
{
    struct finding *finding = &item->finding;
    struct staged_copy staged = batch_copy_of(item);
    struct content content = {
        message, batch->staging ? start_copy(batch, &staged, message->envelope) : NULL};
    bool fine = batch->format->read_content(message, &content, &finding->note) &&
                content_end(&content, &finding->note);

    if (fine && content.draft) {
        const struct scan *scan = draft_scan(content.draft);

        finding->size = scan->facts.size;
        memcpy(finding->message_id, scan->message_id, sizeof finding->message_id);
        if (staged.area == SPOOL_QUEUE)
            start_journal(batch, content.draft, &message->envelope);
        fine = draft_close(content.draft, &finding->note);
    }
    draft_free(content.draft);
    content_free(&content);
    return fine;
}

static enum verdict judge(const struct batch *batch, struct batch_item *item,
                          struct old_message *message)
{
    struct finding *finding = &item->finding;
    struct envelope *envelope = &message->envelope;

    for (size_t part = 0; part < PART_COUNT; part++)
        if (item->fds[part] >= 0)
            message->parts[part] = mem_check(fdopen(item->fds[part], "r"));
    if (!batch->format->read_envelope(message, &finding->note))
        return message->is_unfinished ? VERDICT_UNFINISHED : VERDICT_LEFT;
    if ((finding->waiting = old_message_count_waiting(message)) == 0)
        return VERDICT_DONE;
    if (!old_message_settle(message, &finding->note))
        return VERDICT_LEFT;
    (void)snprintf(finding->sender, sizeof finding->sender, "%s", envelope->sender);
    finding->invalid = message->invalid;
    finding->is_dropped = goes_to_drop(message);
    if (message->is_submission && !finding->is_dropped && envelope->start != START_HELD &&
        config_count_milters(batch->config, &batch->config->sendmail_filters) > 0)
        old_message_doubt(message, "it cannot be shown to the filters");
    /* See tell_runner() in queue.c. A daemon also makes a queue run when it starts. */
    if (!finding->is_dropped && envelope->start != START_HELD)
        envelope->start = START_QUEUE_RUN;
    if (!copy(batch, item, message))
        return VERDICT_LEFT;
    if (!message->doubt)
        return envelope->start == START_HELD ? VERDICT_HELD : VERDICT_COPIED;
    problem_set(&finding->note, "%s", message->doubt);
    return VERDICT_DOUBTED;
}

static void read_item(const struct batch *batch, struct batch_item *item)
{
    struct old_message message = {batch->config, batch->folder, item->entry->paths[PART_CONTROL],
                                  item->status};

    item->finding.verdict = judge(batch, item, &message);
    for (size_t part = 0; part < PART_COUNT; part++)
        if (message.parts[part])
            (void)fclose(message.parts[part]);
    old_message_free(&message);
}

static _Noreturn void run_child(struct batch *batch, size_t first, struct finding *shared)
{
    const struct spool *spool = batch->staging ? batch->staging->spool : NULL;
    struct problem problem;

    if (!(spool ? identity_assume(spool->owner, spool->group, NULL, &problem)
                : job_drop_root(&problem))) {
        log_error("%s", problem.text);
        _exit(EX_NOPERM);
    }
    for (size_t i = first; i < batch->count; i++) {
        if (batch->items[i].finding.verdict == VERDICT_UNREAD)
            read_item(batch, &batch->items[i]);
        struct finding finding = batch->items[i].finding;

        /* The verdict goes last, so that no kill leaves one without its details. */
        finding.verdict = VERDICT_UNREAD;
        shared[i] = finding;
        __atomic_store_n(&shared[i].verdict, batch->items[i].finding.verdict, __ATOMIC_RELEASE);
    }
    _exit(EX_OK);
}

/* Returns the index of the first item that the child has not dealt with. */
static size_t take_findings(struct batch *batch, size_t next, const struct finding *shared)
{
    for (; next < batch->count; next++) {
        struct finding finding = shared[next];

        if (batch->items[next].finding.verdict != VERDICT_UNREAD)
            continue;
        if (finding.verdict == VERDICT_UNREAD || finding.verdict >= VERDICT_COUNT)
            break;
        finding.sender[sizeof finding.sender - 1] = '\0';
        finding.message_id[sizeof finding.message_id - 1] = '\0';
        finding.note.text[sizeof finding.note.text - 1] = '\0';
        batch->items[next].finding = finding;
    }
    return next;
}

/* A copy that the child may have left must never be taken for one whose original is set aside. */
static bool give_up(const struct batch *batch, struct batch_item *item, struct problem *problem)
{
    struct staged_copy staged = batch_copy_of(item);

    item->finding.verdict = VERDICT_LEFT;
    problem_set(&item->finding.note, "the process that was reading it died");
    for (staged.area = 0; batch->staging && staged.area < SPOOL_AREA_COUNT; staged.area++)
        if (!staging_discard(batch->staging, &staged, problem))
            return false;
    return true;
}

static bool read_from(struct batch *batch, size_t first, struct finding *shared,
                      struct problem *problem)
{
    pid_t child = fork();
    int status;

    if (child == 0)
        run_child(batch, first, shared);
    if (child < 0 || waitpid(child, &status, 0) < 0)
        return problem_errno(problem, "cannot start a process to read the queue");
    return !WIFEXITED(status) || WEXITSTATUS(status) != EX_NOPERM ||
           problem_set(problem, "the queue can be read only by root or the mail user");
}

bool batch_read(struct batch *batch, struct problem *problem)
{
    const size_t size = BATCH_MAX * sizeof(struct finding);
    struct finding *shared =
        mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    bool fine = true;

    if (shared == MAP_FAILED)
        return problem_errno(problem, "cannot get memory");
    for (size_t next = 0; fine && next < batch->count; next++) {
        fine = read_from(batch, next, shared, problem);
        next = take_findings(batch, next, shared);
        if (fine && next < batch->count)
            fine = give_up(batch, &batch->items[next], problem);
    }
    (void)munmap(shared, size);
    return fine;
}

void batch_clear(struct batch *batch)
{
    for (size_t i = 0; i < batch->count; i++)
        for (size_t part = 0; part < PART_COUNT; part++)
            io_close(&batch->items[i].fds[part]);
    batch->count = 0;
}

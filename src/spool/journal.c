#include "spool/journal.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "base/checksum.h"
#include "base/io.h"
#include "spool/format.h"
#include "spool/window.h"

enum {
    LENGTH_SIZE = 4,
    CHECKSUM_SIZE = 8,
    PREFIX_SIZE = LENGTH_SIZE + CHECKSUM_SIZE,
    RECORD_SIZE_MAX = 64 << 20,
};

/* Spool files hold these numbers. */
enum change {
    CHANGE_OUTCOME = 1,
    CHANGE_FINISHED,
    CHANGE_RECIPIENTS,
    CHANGE_WARNED,
    CHANGE_HELD,
};

static void note(struct buffer *changes, enum change change, uint64_t number)
{
    wire_add_number(changes, change);
    wire_add_number(changes, number);
}

void journal_note_outcome(struct buffer *changes, size_t index, const struct outcome *outcome)
{
    note(changes, CHANGE_OUTCOME, index);
    outcome_encode(outcome, changes);
}

void journal_note_finished(struct buffer *changes, size_t index)
{
    note(changes, CHANGE_FINISHED, index);
}

void journal_note_recipients(struct buffer *changes, const struct recipients *added)
{
    wire_add_number(changes, CHANGE_RECIPIENTS);
    recipients_encode(added, changes);
}

static bool report_is_owed(const struct envelope *envelope, size_t index, enum outcome_kind kind,
                           const struct recipients *targets)
{
    const struct recipient *recipient = &envelope->recipients.items[index];

    if (kind == OUTCOME_FAILED)
        return envelope->origin != ORIGIN_POSTMASTER && recipient_wants(recipient, NOTIFY_FAILURE);
    /* Whoever takes over the request for a receipt also sends it (RFC 3461 section 5.2). */
    for (size_t i = 0; targets && i < targets->count; i++)
        if (recipient_wants(&targets->items[i], NOTIFY_SUCCESS))
            return false;
    return kind != OUTCOME_PASSED_ON && *envelope->sender &&
           recipient_wants(recipient, NOTIFY_SUCCESS);
}

bool journal_note_end(struct buffer *changes, const struct envelope *envelope, size_t index,
                      const struct outcome *outcome, const struct recipients *targets)
{
    bool owed = report_is_owed(envelope, index, outcome->kind, targets);

    /* Later expansions need to know how it ended. Only a report needs the words. */
    journal_note_outcome(changes, index, owed ? outcome : &(struct outcome){outcome->kind});
    if (!owed)
        journal_note_finished(changes, index);
    if (targets && targets->count > 0)
        journal_note_recipients(changes, targets);
    return owed;
}

void journal_note_warned(struct buffer *changes, time_t age)
{
    note(changes, CHANGE_WARNED, (uint64_t)age);
}

/* Two warnings in a row, which a reader that knows no better takes for the second alone. */
void journal_note_age(struct buffer *changes, time_t age, time_t counted)
{
    journal_note_warned(changes, age);
    journal_note_warned(changes, counted);
}

void journal_note_held(struct buffer *changes, bool held)
{
    note(changes, CHANGE_HELD, held);
}

/* A reader that knows no better takes this for the end of the hold alone. */
void journal_note_released(struct buffer *changes, time_t age, time_t warned_age)
{
    journal_note_warned(changes, age);
    journal_note_held(changes, false);
    journal_note_warned(changes, warned_age);
}

static int open_for_writing(const struct spool *spool, struct queue_id id)
{
    return openat(spool->areas[SPOOL_QUEUE].fd, queue_id_name(id).text,
                  O_WRONLY | O_CLOEXEC | O_NOFOLLOW);
}

bool journal_sync(const struct spool *spool, struct queue_id id, struct problem *problem)
{
    int fd = open_for_writing(spool, id);
    bool synced = fd >= 0 && fdatasync(fd) == 0;

    io_close(&fd);
    return synced || errno == ENOENT || problem_errno(problem, "cannot sync the spool file");
}

/* Zeros end a journal, and writing them allocates on file systems that have no fallocate(). */
static bool reserve(const struct spool *spool, struct spool_file *file, size_t bytes,
                    struct problem *problem)
{
    static const char zeros[BLOCK_SIZE];
    uint64_t goal = file->journal_end.offset + bytes;

    if (file->known_size < file->journal_end.offset)
        file->known_size = file->journal_end.offset;
    if (file->known_size >= goal)
        return true;
    int fd = open_for_writing(spool, file->id);
    while (fd >= 0 && file->known_size < goal) {
        size_t length = BLOCK_SIZE - file->known_size % BLOCK_SIZE;

        if (!io_write_at(fd, zeros, length, (off_t)file->known_size))
            break;
        file->known_size += length;
    }
    io_close(&fd);
    return file->known_size >= goal || problem_errno(problem, "cannot make room in the spool file");
}

static struct recipient *recipient_named(struct spool_file *file, struct wire *in)
{
    uint64_t index = wire_number(in, UINT32_MAX);

    in->broken |= index >= file->envelope.recipients.count;
    return in->broken ? NULL : &file->envelope.recipients.items[index];
}

static void apply_warned(struct spool_file *file, time_t age, uint64_t previous)
{
    if (previous == CHANGE_HELD)
        file->released_age = file->warned_age;
    if (previous == CHANGE_WARNED && age < file->warned_age)
        file->spared_age = file->warned_age - age;
    file->warned_age = age;
}

/* Returns the kind of the change. `previous` is that of the one before it in its record, or 0. */
static uint64_t apply(struct spool_file *file, struct wire *in, uint64_t previous)
{
    uint64_t change = wire_number(in, UINT32_MAX);
    struct recipient *recipient;

    switch (change) {
    case CHANGE_OUTCOME:
        if ((recipient = recipient_named(file, in)))
            outcome_decode(&recipient->outcome, in);
        break;
    case CHANGE_FINISHED:
        if ((recipient = recipient_named(file, in)))
            recipient->finished = true;
        break;
    case CHANGE_RECIPIENTS:
        recipients_decode(&file->envelope.recipients, in);
        break;
    case CHANGE_WARNED:
        apply_warned(file, (time_t)wire_number(in, DURATION_MAX), previous);
        break;
    case CHANGE_HELD:
        file->held = wire_flag(in);
        break;
    default:
        in->broken = true;
    }
    return change;
}

bool journal_apply(struct spool_file *file, const char *changes, size_t length)
{
    struct wire in = wire_over(changes, length);

    for (uint64_t previous = 0; in.left > 0 && !in.broken;)
        previous = apply(file, &in, previous);
    return !in.broken;
}

static void pass_record(struct journal_end *end, size_t length, uint64_t checksum)
{
    *end = (struct journal_end){end->offset + PREFIX_SIZE + length, checksum};
}

uint64_t journal_add_record(struct buffer *out, const struct buffer *changes, uint64_t previous)
{
    uint64_t checksum = checksum_of(changes->data, changes->length, previous);
    char prefix[PREFIX_SIZE];

    format_put(prefix, LENGTH_SIZE, changes->length);
    format_put(prefix + LENGTH_SIZE, CHECKSUM_SIZE, checksum);
    buffer_add(out, prefix, sizeof prefix);
    buffer_add(out, changes->data, changes->length);
    return checksum;
}

bool journal_write(const struct spool *spool, struct spool_file *file, const struct buffer *changes,
                   size_t spare, struct problem *problem)
{
    size_t size = changes->length > 0 ? PREFIX_SIZE + changes->length : 0;

    if (changes->length > RECORD_SIZE_MAX)
        return problem_set(problem, "too much to record in the spool file at once");
    if (spare > 0 && !reserve(spool, file, size + spare, problem))
        return false;
    if (size == 0)
        return true;
    struct buffer record = {0};
    uint64_t checksum = journal_add_record(&record, changes, file->journal_end.checksum);
    int fd = open_for_writing(spool, file->id);
    bool written =
        fd >= 0 && io_write_at(fd, record.data, record.length, (off_t)file->journal_end.offset);
    if (written)
        pass_record(&file->journal_end, changes->length, checksum);
    else
        problem_errno(problem, "cannot write to the spool file");
    /* Zeros that are reserved later could complete a torn record. If this fails, none was begun. */
    if (!written && fd >= 0)
        (void)io_write_at(fd, (char[LENGTH_SIZE]){0}, LENGTH_SIZE, (off_t)file->journal_end.offset);
    io_close(&fd);
    buffer_free(&record);
    return written;
}

bool journal_append(const struct spool *spool, struct spool_file *file,
                    const struct buffer *changes, struct problem *problem)
{
    return journal_write(spool, file, changes, 0, problem) &&
           (journal_apply(file, changes->data, changes->length) ||
            problem_set(problem, "the record makes no sense"));
}

bool journal_replay(struct spool_file *file, struct window *window)
{
    const struct journal_end *end = &file->journal_end;

    for (const char *prefix; (prefix = window_at(window, end->offset, PREFIX_SIZE));) {
        size_t length = format_get(prefix, LENGTH_SIZE);
        uint64_t checksum = format_get(prefix + LENGTH_SIZE, CHECKSUM_SIZE);

        if (length == 0 || length > RECORD_SIZE_MAX)
            break;
        const char *changes = window_at(window, end->offset + PREFIX_SIZE, length);
        if (!changes || checksum_of(changes, length, end->checksum) != checksum)
            break;
        if (!journal_apply(file, changes, length))
            return false;
        pass_record(&file->journal_end, length, checksum);
    }
    return true;
}

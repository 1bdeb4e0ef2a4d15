#include "scheduler/record.h"

#include <stdlib.h>

#include "spool/journal.h"

enum {
    FILES_MAX = 1024,
    END_RECORD_SIZE = 48, /* enough for the end of one recipient, without words */
};

void record_follow(struct queue *queue, struct delivery *delivery)
{
    const struct recipient *recipient =
        &delivery->message->file->file.envelope.recipients.items[delivery->index];

    delivery->is_settled = !recipient_is_pending(recipient);
    delivery->fresh = recipient->outcome.kind == OUTCOME_NONE;
    delivery->is_untried = decision_is_untried(&recipient->outcome);
    if (delivery->state != DELIVERY_ACTIVE && delivery->is_settled)
        delivery_set_state(queue, delivery, recipient->finished ? DELIVERY_DONE : DELIVERY_ENDED);
}

static void follow_file(struct queue *queue, struct message *message, struct delivery *only)
{
    const struct spool_file *file = &message->file->file;
    const struct recipients *recipients = &file->envelope.recipients;

    message->released_age = (uint32_t)file->released_age;
    message->held = file->held;
    message->warned_age = (uint32_t)file->warned_age;
    if (only)
        record_follow(queue, only);
    else
        each_delivery (delivery, message)
            record_follow(queue, delivery);
    /* Backwards, as each goes to the front. */
    for (size_t i = recipients->count; i > message->recipient_count; i--)
        if (!recipients->items[i - 1].finished)
            record_follow(queue, message_add_delivery(message, &file->envelope, i - 1));
    message->recipient_count = (uint32_t)recipients->count;
}

static void apply(struct queue *queue, struct message *message, struct delivery *only,
                  const struct buffer *changes)
{
    struct problem problem;

    if (journal_apply(&message->file->file, changes->data, changes->length)) {
        follow_file(queue, message, only);
    } else {
        problem_set(&problem, "the journal makes no sense");
        record_unreadable(queue, message, SPOOL_DAMAGED, &problem);
    }
}

void record_drop_file(struct queue *queue, struct message *message, bool force)
{
    struct cached_file *cached = message->file;

    if (!cached ||
        (!force && (message->active > 0 || message->reporting || cached->unwritten.length > 0)))
        return;
    list_remove(&cached->link);
    queue->file_count--;
    envelope_free(&cached->file.envelope);
    expansion_free(&cached->expansion);
    buffer_free(&cached->unwritten);
    free(cached);
    message->file = NULL;
}

static void keep_file(struct queue *queue, struct message *message, const struct spool_file *file)
{
    /* Two at a time, to make up for those that had to stay. */
    for (int i = 0; i < 2 && queue->file_count >= FILES_MAX; i++) {
        struct list *oldest = queue->files.next;

        list_remove(oldest);
        list_append(&queue->files, oldest);
        record_drop_file(queue, CONTAINER_OF(oldest, struct cached_file, link)->message, false);
    }
    message->file = mem_alloc(sizeof *message->file);
    *message->file = (struct cached_file){.file = *file, .message = message};
    list_append(&queue->files, &message->file->link);
    queue->file_count++;
}

struct message *record_load(struct queue *queue, struct spool_file *file)
{
    struct message *message = message_new(queue, file);

    keep_file(queue, message, file);
    follow_file(queue, message, NULL);
    return message;
}

void record_unreadable(struct queue *queue, struct message *message, enum spool_status status,
                       const struct problem *problem)
{
    struct context *context = queue->context;

    if (message->lost)
        return;
    if (status == SPOOL_DAMAGED) {
        context->backend->set_aside(context->backend, message->id, problem->text);
        context->counters.values[COUNT_DAMAGED]++;
    } else {
        context_log(context, SEVERITY_ERROR, "%s: %s", queue_id_text(message->id).text,
                    status == SPOOL_GONE ? "its file has vanished from the spool" : problem->text);
    }
    message->lost = status == SPOOL_DAMAGED || status == SPOOL_GONE;
    if (message->lost)
        message_touch(queue, message);
}

static bool read_file(struct queue *queue, struct message *message, bool verify,
                      struct spool_file *file)
{
    struct backend *backend = queue->context->backend;
    struct problem problem;
    enum spool_status status = backend->read(backend, message->id, verify, file, &problem);

    if (status == SPOOL_OK && file->envelope.recipients.count < message->recipient_count) {
        envelope_free(&file->envelope);
        problem_set(&problem, "the journal has lost records");
        status = SPOOL_DAMAGED;
    }
    if (status != SPOOL_OK)
        record_unreadable(queue, message, status, &problem);
    return status == SPOOL_OK;
}

struct spool_file *record_file(struct queue *queue, struct message *message)
{
    struct spool_file file;

    if (!message->lost && !message->file && read_file(queue, message, false, &file))
        keep_file(queue, message, &file);
    return message->lost || !message->file ? NULL : &message->file->file;
}

void record_verify(struct queue *queue, struct message *message)
{
    struct spool_file file;

    if (read_file(queue, message, true, &file))
        envelope_free(&file.envelope);
}

static bool check_write(struct queue *queue, const struct message *message, bool written,
                        const struct problem *problem)
{
    if (!written) {
        context_log(queue->context, SEVERITY_ERROR, "%s: %s", queue_id_text(message->id).text,
                    problem->text);
        queue->spool_errors++;
        queue->spool_works = false;
    }
    return written;
}

/* Every write leaves room for the ends of the deliveries under way, and of `more`. */
static bool write_record(struct queue *queue, struct message *message, const struct buffer *changes,
                         size_t more)
{
    struct backend *backend = queue->context->backend;
    struct problem problem;

    return check_write(queue, message,
                       backend->write(backend, &message->file->file, changes,
                                      (message->active + more) * END_RECORD_SIZE, &problem),
                       &problem);
}

bool record_flush(struct queue *queue, struct message *message)
{
    if (!message->file || message->file->unwritten.length == 0)
        return true;
    if (message->lost || !write_record(queue, message, &message->file->unwritten, 0))
        return false;
    buffer_free(&message->file->unwritten);
    message->unsynced = true;
    return true;
}

bool record_change(struct queue *queue, struct message *message, struct delivery *only,
                   struct buffer *changes)
{
    bool written = record_file(queue, message) && record_flush(queue, message) &&
                   write_record(queue, message, changes, 0);

    if (written)
        apply(queue, message, only, changes);
    buffer_free(changes);
    return written;
}

void record_fact(struct queue *queue, struct message *message, struct delivery *only,
                 struct buffer *changes)
{
    buffer_add(&message->file->unwritten, changes->data, changes->length);
    apply(queue, message, only, changes);
    message_touch(queue, message);
    buffer_free(changes);
}

bool record_reserve(struct queue *queue, struct message *message, size_t count)
{
    struct backend *backend = queue->context->backend;
    struct problem problem;

    if (!record_file(queue, message) || !record_flush(queue, message))
        return false;
    /* Some disks refuse even to overwrite, and only a write shows it. */
    if (!queue->spool_works)
        queue->spool_works = check_write(
            queue, message, backend->test_write(backend, message->id, &problem), &problem);
    /* The last recipient needs no room: its end is a mark in the file's header. */
    return queue->spool_works && (message->pending + message->ended == 1 ||
                                  write_record(queue, message, &(struct buffer){0}, count));
}

bool record_finish(struct queue *queue, const struct message *message)
{
    struct backend *backend = queue->context->backend;
    struct problem problem;

    return check_write(queue, message,
                       backend->finish(backend, message->id, !message->removed, &problem),
                       &problem);
}

/*
 * What happens to a message is appended to its file, a record at a time. Each record's checksum
 * continues the one before, so the journal ends at a torn record, and at whatever an earlier
 * message left in a reused file. Only the runner that has loaded a message writes it; while there
 * is none, see spool/orphan.h.
 */
#pragma once

#include "spool/state.h"

/* Changes are collected in a buffer. They become one record, and so take effect together. */
void journal_note_outcome(struct buffer *changes, size_t index, const struct outcome *outcome);
/* The recipient's outcome is final, and has been reported if that was owed. */
void journal_note_finished(struct buffer *changes, size_t index);
void journal_note_recipients(struct buffer *changes, const struct recipients *added);
/*
 * All that the end of a recipient needs: its outcome, whether it is finished, and the `targets`
 * that replace it, which may be NULL. Returns whether a report is owed.
 */
bool journal_note_end(struct buffer *changes, const struct envelope *envelope, size_t index,
                      const struct outcome *outcome, const struct recipients *targets);
void journal_note_warned(struct buffer *changes, time_t age);
/* Of the `age` that the message has now, only `counted` is to count, and that was warned of. */
void journal_note_age(struct buffer *changes, time_t age, time_t counted);
void journal_note_held(struct buffer *changes, bool held);
/* It is taken off hold at that `age`. `warned_age` is the file's, and stays. */
void journal_note_released(struct buffer *changes, time_t age, time_t warned_age);

/* Adds them as a record that follows the one with that checksum, and returns its own. */
uint64_t journal_add_record(struct buffer *out, const struct buffer *changes, uint64_t previous);

/* Changes `file` in memory, live and at each load alike. Fails if the changes make no sense. */
bool journal_apply(struct spool_file *file, const char *changes, size_t length);
/*
 * Writes them as a record, and needs no descriptor in `file`. The record survives a crash of any
 * process at once, and a power loss after journal_sync(). No changes make no record.
 *
 * It first makes sure that `spare` more bytes of records can follow even on a full disk, unless its
 * file system copies on write. The room of several calls does not add up, and room that is known to
 * be there is free.
 */
bool journal_write(const struct spool *spool, struct spool_file *file, const struct buffer *changes,
                   size_t spare, struct problem *problem);
/* Does both. */
bool journal_append(const struct spool *spool, struct spool_file *file,
                    const struct buffer *changes, struct problem *problem);
/* Any thread may call it. */
bool journal_sync(const struct spool *spool, struct queue_id id, struct problem *problem);

struct window;

/* Applies the records to a file that is being loaded. Fails if a sound one makes no sense. */
bool journal_replay(struct spool_file *file, struct window *window);

/* Collections of messages: all of them by id, with a few recently read files; and a line of them.
 */
#pragma once

#include "route/router.h"
#include "runner/message.h"

enum {
    INDEX_FILES = 1024
};

struct kept_file {
    struct spool_file file;
    struct expansion expansion;
};

/* Start with {0}. */
struct index {
    struct message **buckets;
    size_t bucket_count;
    size_t count;
    struct kept_file *files[INDEX_FILES];
};

/* The message in the same file as `id`, whichever use of the file it is. */
struct message *index_find(const struct index *index, struct queue_id id);
void index_add(struct index *index, struct message *message);
void index_remove(struct index *index, struct message *message);
/* The message after `message`, or the first if that is NULL. */
struct message *index_next(const struct index *index, const struct message *message);
/* For an index without messages. */
void index_free(struct index *index);

/* Takes over the file and closes its descriptor. It may displace another. */
struct spool_file *index_keep_file(struct index *index, struct spool_file *file);
struct spool_file *index_file(const struct index *index, struct queue_id id);
/* What the router remembers of the expansions of a file that the index keeps. */
struct expansion *index_expansion(struct spool_file *kept);
void index_drop_file(struct index *index, struct queue_id id);

/* First in, first out. Start with {0}. */
struct message_line {
    struct message **items;
    size_t first;
    size_t end;
};

void message_line_add(struct message_line *line, struct message *message);
/* NULL if the line is empty, and then it holds no memory. */
struct message *message_line_take(struct message_line *line);

/*
 * Queue ids. An id is a random file name and the number of times that the file has been reused,
 * so it finds its message without an index and owes nothing to the clock.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum {
    QUEUE_ID_LENGTH = 12,
    QUEUE_NAME_LENGTH = 10, /* the file's name is the start of the id */
};

struct queue_id {
    uint64_t bits;
};

#define QUEUE_ID_BITS_MAX ((UINT64_C(1) << 60) - 1)

struct queue_id_text {
    char text[QUEUE_ID_LENGTH + 1];
};

/* The first id of a new file. */
struct queue_id queue_id_random(void);
/* The id of the next message in the same file. Fails when the file has been used up. */
bool queue_id_next(struct queue_id id, struct queue_id *next);
bool queue_id_is_reuse(struct queue_id id);
/* The same for all ids of one file. */
uint64_t queue_id_file(struct queue_id id);

struct queue_id_text queue_id_text(struct queue_id id);
struct queue_id_text queue_id_name(struct queue_id id);
/* Takes either letter case. */
bool queue_id_parse(const char *text, struct queue_id *id);
/* Gives the first id of the file with that name. */
bool queue_id_from_name(const char *name, struct queue_id *id);

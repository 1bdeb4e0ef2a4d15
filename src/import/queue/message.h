/* A message in an old server's queue, and what the readers of the three formats share. */
#pragma once

#include <stdio.h>
#include <sys/stat.h>

#include "config/config.h"
#include "mail/envelope.h"

enum old_part {
    PART_CONTROL, /* has the envelope; without this file the old server sends nothing */
    PART_DATA,
    PART_JOURNAL, /* outcomes that the old server had yet to act on */
    PART_COUNT,
};

enum {
    UID_UNKNOWN = 65534
};

struct old_message {
    /* The caller sets these. */
    const struct config *config;
    const char *folder; /* of the queue */
    const char *path;   /* of the control file in it */
    struct stat status; /* of that file */
    FILE *parts[PART_COUNT];

    /* A recipient that is finished is there so that no alias reaches it again. */
    struct envelope envelope;
    struct buffer header; /* if the control file has it; lines end at LF */
    char *full_name;
    const char *doubt;   /* why we hold it though the old server did not, or NULL */
    size_t invalid;      /* the addresses that were replaced; such a recipient has failed */
    bool is_unfinished;  /* after a failure: the old server never accepted it */
    bool is_untidy;      /* its header is as a local program wrote it */
    bool follows_routes; /* its server would have relayed a%b.test@ours to a@b.test */
    bool is_submission;  /* it had not reached the old server's filters */
};

/* Reads all of a part, or nothing if there is none. */
bool old_message_load(const struct old_message *message, enum old_part part, struct buffer *out,
                      struct problem *problem);
/* Sets the origin. `client` is the text of an IP address, or NULL for mail from this host. */
void old_message_set_origin(struct old_message *message, const char *client, bool logged_in);
/* Holds the message, and has the administrator told why. */
void old_message_doubt(struct old_message *message, const char *why);
/* Adds a recipient that the old server has finished with. */
struct recipient *old_message_add_finished(struct old_message *message, enum recipient_kind kind,
                                           const char *address, enum outcome_kind outcome);
size_t old_message_count_waiting(const struct old_message *message);
/* After a reader: checks the envelope, and drops what is of no use or could not be sent on. */
bool old_message_settle(struct old_message *message, struct problem *problem);
/* Leaves the parts open. */
void old_message_free(struct old_message *message);

/* The last name in a path. */
const char *old_file_name(const char *path);
/* Cuts off the next line, in place. NULL if no whole line is left, or if it holds a NUL. */
char *old_next_line(char **at, const char *end);
/* Takes the decimal number at the start of a text, after any spaces. NULL if there is none. */
const char *old_number(const char *text, uint64_t max, uint64_t *value);

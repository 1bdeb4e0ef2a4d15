/*
 * What is known of failing destinations. The hints live in memory, and the runner writes them
 * behind to GDBM (hints/store.h). They are disposable: losing them costs attempts, never mail.
 *
 * A key starts with its kind:
 *   host:smtp:192.0.2.1:25         all mail for that address waits
 *   host:smtp:192.0.2.1:25+TERMS   mail with the same demands of TLS and login waits
 *   message:ID:smtp:192.0.2.1:25   one message waits, on that address
 *   recipient:ADDRESS:SENDER       a failure at RCPT
 *   domain:NAME                    a DNS failure
 *   local:ADDRESS[:TARGET]         a local delivery
 *   struggling:smtp:192.0.2.1:25   that address gets mail slowly; it only informs
 * For a next hop with login=USER, "/USER" follows the port.
 * The other kinds carry a note in place of a failure:
 *   route:NEXTHOP                  the addresses behind a next hop that has mail waiting
 *   pace:NAME                      how much of a pace is used (hints/usage.h)
 *   backlog:NAME SENDER            how much of its mail waits for that pace (scheduler/backlog.h)
 *   paced:ID:ADDRESS               when its long wait for a pace ended (scheduler/pacing.h)
 *   fleet:smtp:192.0.2.1:25        until when other servers call that address dead; it only informs
 *   hold                           when hold_remote_mail was lifted (scheduler/hold.h)
 *   counters                       outcomes so far
 */
#pragma once

#include "base/table.h"
#include "mail/envelope.h"
#include "retry/schedule.h"

struct hint {
    struct table_entry entry;
    struct retry_history history; /* a note has no tries, and `last` is when it was written */
    struct retry_error error;
    struct outcome outcome;
    struct buffer note;
    uint64_t sequence; /* orders failures within one runner's life; 0 for those before it */
    time_t planned;    /* the retry time that the last failure has replaced */
    bool released;     /* its retry time is only for the mail that was waiting */
    bool changed;
    char key[];
};

/* Start with {0} and the expiry. */
struct hints {
    struct table table;
    time_t expire;          /* retry_data_expire */
    struct strings changed; /* the keys that the file has wrong */
    size_t writes;          /* records changed in the file since it was made */
    bool rewrite;           /* the file must be made anew */
};

/* NULL if there is none, or if it has expired. */
const struct hint *hints_find(const struct hints *hints, const char *key, time_t now);
/* The hint to change: an empty one, if there was none or it had expired. */
struct hint *hints_change(struct hints *hints, const char *key, time_t now);
void hints_set_note(struct hints *hints, const char *key, const struct buffer *note, time_t now);
/* A note that is one time. Without such a note, the time is 0. It expires as if `written` then. */
void hints_set_time(struct hints *hints, const char *key, time_t value, time_t written);
time_t hints_find_time(const struct hints *hints, const char *key, time_t now);
/* Returns whether there was one. */
bool hints_forget(struct hints *hints, const char *key);
/* Forgets the expired ones, and returns how many. */
size_t hints_tidy(struct hints *hints, time_t now);
bool hints_need_saving(const struct hints *hints);
void hints_free(struct hints *hints);

/* Release `items` with free(). */
struct failures {
    const struct hint **items;
    size_t count;
};

/* Those in force whose keys start with `prefix`, in no order. */
struct failures hints_list_failures(const struct hints *hints, const char *prefix, time_t now);
/* The oldest first. */
void hints_sort_failures(struct failures *list);

/* The value of a record in the file. It starts with a format version, and has a checksum. */
void hint_encode(const struct hint *hint, struct buffer *out);
/* Adds a record as unchanged. Fails for a damaged one, and for a key that is there already. */
bool hints_add_record(struct hints *hints, const char *key, const char *value, size_t length);

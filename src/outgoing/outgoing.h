/*
 * Turns a queued message into the bytes that follow DATA, for one particular server: From
 * rewritten, 8-bit parts encoded if the server needs that, long lines folded, DKIM signed, and
 * dots stuffed, in that order. It streams, and a message that needs none of this is just copied.
 */
#pragma once

#include "outgoing/keys.h"
#include "spool/file.h"

/* The envelope sender to give in MAIL: qualified with `origin`, and rewritten. Allocated. */
char *outgoing_sender(const struct config *config, const struct envelope *envelope,
                      const char *sender);

/* The same for one recipient, with SRS. NULL if that needs the secrets, and `keys` lacks them. */
char *outgoing_sender_for(const struct config *config, const struct outgoing_keys *keys,
                          const struct envelope *envelope, unsigned traits, size_t index,
                          time_t now);

struct outgoing_server {
    bool eight_bit; /* it offers 8BITMIME */
    bool smtputf8;
    bool final; /* LMTP: the mail does not leave, so it is neither rewritten nor signed */
};

enum outgoing_status {
    OUTGOING_OK,
    OUTGOING_UNFIT,   /* it cannot be made fit for this server: a permanent failure, 5.6.3 */
    OUTGOING_DAMAGED, /* the spool file is */
    OUTGOING_ERROR,   /* try again later */
};

struct outgoing;

/* The settings, keys and file must outlive it. */
struct outgoing *outgoing_new(const struct config *config, const struct outgoing_keys *keys,
                              const struct spool_file *file, struct outgoing_server server);
/* Whether outgoing_prepare() may have to read the whole message, and so belongs on a thread. */
bool outgoing_is_slow(const struct outgoing *outgoing);
/* Call once, before MAIL. */
enum outgoing_status outgoing_prepare(struct outgoing *outgoing, struct problem *problem);
/* For MAIL's parameters, once prepared. */
uint64_t outgoing_size(const struct outgoing *outgoing);
bool outgoing_is_eight_bit(const struct outgoing *outgoing);

/* Appends the next piece, of bounded size. The last one ends with the final dot and its CRLF. */
enum outgoing_status outgoing_next(struct outgoing *outgoing, struct buffer *out,
                                   struct problem *problem);
bool outgoing_at_end(const struct outgoing *outgoing);
void outgoing_free(struct outgoing *outgoing);

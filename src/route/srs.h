/*
 * The Sender Rewriting Scheme. Mail that we forward gets a sender at our own domain, so that it
 * passes SPF, and that address holds the way back for a bounce. doc/srs.md has the forms.
 */
#pragma once

#include "config/config.h"
#include "mail/envelope.h"

enum {
    SRS_DAYS = 21 /* for which an address leads back */
};

/* The secrets. They are read-only once loaded, so threads can share them. */
struct srs;

/* Reads and closes `fd`, the open `srs_secret`. NULL on failure, and so for -1. */
struct srs *srs_load(const struct config *config, int fd, struct problem *problem);
/* The same for a process of the daemon, which goes on without. It does nothing if SRS is off. */
struct srs *srs_load_or_log(const struct config *config, int fd);
void srs_free(struct srs *srs);

/* The domain of the addresses that we make. */
const char *srs_domain(const struct config *config);
/* Whether SRS is on, and the address is one of ours in its form. It may still be forged. */
bool srs_is_ours(const struct config *config, const char *address);
/*
 * Whether SRS is on, and the recipient is one that we, or a program that runs `sendmail`, forward
 * to for an outside sender. The `traits` are the message's (mail/scan.h).
 */
bool srs_applies(const struct config *config, const struct envelope *envelope, unsigned traits,
                 size_t index);

/* Our address for a sender, allocated. NULL if it would be too long for SMTP. */
char *srs_forward(const struct srs *srs, const char *sender, const char *domain, time_t now);
/* Where one of our addresses leads, allocated. NULL if it is forged or too old. */
char *srs_reverse(const struct srs *srs, const char *address, time_t now);

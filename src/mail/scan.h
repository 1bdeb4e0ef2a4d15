/*
 * Scans a message as it is stored, for its size, class and 8-bit or long lines. The text must
 * be in the stored form: every line ends in CRLF, and CR and LF occur nowhere else.
 */
#pragma once

#include "config/config.h"

enum {
    LINE_LENGTH_MAX = 998, /* without CRLF (RFC 5322 section 2.1.1) */
    MESSAGE_ID_LENGTH_MAX = 250,
};

/* Spool files hold these bits. */
enum trait {
    TRAIT_EIGHT_BIT_HEADER = 1,
    TRAIT_EIGHT_BIT_BODY = 2,
    TRAIT_LONG_LINE = 4,
    TRAIT_LEADING_DOT = 8, /* a line needs dot-stuffing */
    TRAIT_UNATTENDED = 16, /* list, bulk or auto-submitted mail, which gets no delay warning */
    TRAIT_ABRIDGED = 32,   /* a bounce without the body, whose file also holds one with it */
    TRAIT_TRAVELLED = 64,  /* it has a Received field besides ours */
    TRAIT_LIST = 128,      /* it has the header of a mailing list or newsletter */
};

struct facts {
    uint64_t size;
    uint64_t header_size; /* up to the empty line, or to the first line that is no header */
    unsigned traits;      /* bits of enum trait */
    enum mail_class mail_class;
};

struct scan {
    struct facts facts; /* up to date after each scan_add() */
    unsigned hops;      /* Received headers */
    /* For the log: the first, without its brackets, and with "?" for what could end a field. */
    char message_id[MESSAGE_ID_LENGTH_MAX + 1];

    const struct config *config;
    bool in_body;
    bool class_is_final;
    bool in_message_id;
    bool line_is_eight_bit;
    uint64_t column;
    char start[LINE_LENGTH_MAX + 1]; /* of the current header line */
};

/* The settings supply further Precedence names, and may be NULL. */
void scan_start(struct scan *scan, const struct config *config);
void scan_add(struct scan *scan, const char *bytes, size_t length);

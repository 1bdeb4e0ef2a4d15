/* What a spool file says of its message: the envelope, as the journal has changed it. */
#pragma once

#include "mail/envelope.h"
#include "mail/scan.h"
#include "spool/spool.h"

/* Where the next record of the journal goes. */
struct journal_end {
    uint64_t offset;
    uint64_t checksum; /* of the record before */
};

struct spool_file {
    int fd;
    struct queue_id id;
    struct envelope envelope;
    struct facts facts;
    bool held;
    time_t warned_age;   /* the greatest age for which a delay warning has gone out */
    time_t spared_age;   /* the part of its age that counts for neither warnings nor its return */
    time_t released_age; /* its age when it was last taken off hold, or 0 */

    uint64_t content_offset;
    uint64_t content_checksum;
    struct journal_end journal_end;
    uint64_t known_size; /* the file has at least this many bytes */
};

#include "cmd/sendmail/input.h"

#include <errno.h>
#include <poll.h>
#include <sysexits.h>
#include <unistd.h>

#include "base/log.h"

enum {
    READ_SIZE = 64 << 10
};

bool input_read(struct buffer *input)
{
    struct pollfd readable = {.fd = STDIN_FILENO, .events = POLLIN};
    ssize_t length;

    /* Some callers leave their pipe non-blocking. */
    while ((length = read(STDIN_FILENO, buffer_reserve(input, READ_SIZE), READ_SIZE)) < 0)
        if ((errno != EAGAIN || poll(&readable, 1, -1) < 0) && errno != EINTR)
            log_fatal(EX_IOERR, "cannot read standard input: %m");
    buffer_set_length(input, input->length + (size_t)length);
    return length > 0;
}

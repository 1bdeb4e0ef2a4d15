#include "listener/duplex.h"

#include <errno.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <string.h>
#include <sys/un.h>

#include "base/io.h"

enum {
    READ_SIZE = 64 << 10,
    PEEK_SIZE = 512,
};

static void fail(struct duplex *stream, const char *why)
{
    stream->ended = true;
    stream->failure = why;
    stream->wants_room = false;
    buffer_clear(&stream->output);
}

static void fail_unless_later(struct duplex *stream)
{
    if (errno != EAGAIN && errno != EINTR)
        fail(stream, strerror(errno));
}

/* After a call to OpenSSL that did not succeed. */
static void note_tls_result(struct duplex *stream, int result)
{
    int kind = SSL_get_error(stream->tls, result);
    const char *reason = ERR_reason_error_string(ERR_peek_error());

    if (kind == SSL_ERROR_WANT_WRITE)
        stream->wants_room = true;
    else if (kind == SSL_ERROR_ZERO_RETURN && !stream->handshaking)
        stream->ended = true;
    else if (kind != SSL_ERROR_WANT_READ)
        fail(stream, reason ? reason : "the connection was lost");
    ERR_clear_error();
}

static void receive_plain(struct duplex *stream)
{
    char bytes[READ_SIZE];
    ssize_t count = stream->peeking ? recv(stream->fd, bytes, PEEK_SIZE, MSG_PEEK)
                                    : recv(stream->fd, bytes, sizeof bytes, 0);

    if (count < 0) {
        fail_unless_later(stream);
        return;
    }
    buffer_add(&stream->input, bytes, (size_t)count);
    stream->peeked = stream->peeking ? (size_t)count : 0;
    stream->ended = count == 0;
}

/* What OpenSSL has read ahead wakes no event, so it must all be taken now. */
static void receive_tls(struct duplex *stream)
{
    char bytes[SSL3_RT_MAX_PLAIN_LENGTH];
    int result = stream->handshaking ? SSL_do_handshake(stream->tls) : 1;
    size_t total = 0;

    if (result > 0)
        stream->handshaking = false;
    SSL_set_read_ahead(stream->tls, 1);
    while (result > 0 && (result = SSL_read(stream->tls, bytes, sizeof bytes)) > 0) {
        buffer_add(&stream->input, bytes, (size_t)result);
        total += (size_t)result;
        if (!SSL_has_pending(stream->tls))
            return;
        /* A fast sender could keep us here for good. Without reading ahead, the rest runs out. */
        SSL_set_read_ahead(stream->tls, total < READ_SIZE);
    }
    note_tls_result(stream, result);
}

void duplex_flush(struct duplex *stream)
{
    struct buffer *output = &stream->output;

    if (stream->failure)
        buffer_clear(output);
    while (output->length > 0 && !stream->handshaking && !stream->wants_room) {
        ssize_t count = stream->tls ? SSL_write(stream->tls, output->data, (int)output->length)
                                    : send(stream->fd, output->data, output->length, MSG_NOSIGNAL);

        if (count > 0) {
            buffer_consume(output, (size_t)count);
        } else if (stream->tls) {
            note_tls_result(stream, (int)count);
            /* After the peer's close_notify, OpenSSL calls a failed write a clean end. */
            if (stream->ended && !stream->wants_room && !stream->failure)
                fail(stream, "the connection was lost");
            return;
        } else {
            stream->wants_room = true;
            fail_unless_later(stream);
        }
    }
}

static bool takes_input(const struct duplex *stream)
{
    return !stream->ended && stream->input.length - stream->taken < stream->input_max;
}

static void on_ready(evutil_socket_t fd, short what, void *context)
{
    struct duplex *stream = context;

    if (what & EV_WRITE) {
        stream->wants_room = false;
        duplex_flush(stream);
    }
    /* TLS may have needed the room in order to go on reading. */
    if (stream->tls && takes_input(stream))
        receive_tls(stream);
    else if ((what & EV_READ) && takes_input(stream))
        receive_plain(stream);
    stream->notify(stream);
}

void duplex_watch(struct duplex *stream)
{
    buffer_consume(&stream->input, stream->taken);
    stream->taken = 0;
    if (stream->input.length == 0)
        buffer_free(&stream->input);
    if (stream->output.length == 0)
        buffer_free(&stream->output);
    if (!stream->readable)
        return;
    (takes_input(stream) ? loop_enable : loop_disable)(stream->readable);
    (stream->wants_room ? loop_enable : loop_disable)(stream->writable);
}

void duplex_open(struct duplex *stream, struct event_base *loop, int fd)
{
    stream->fd = fd;
    stream->readable = mem_check(event_new(loop, fd, EV_READ | EV_PERSIST, on_ready, stream));
    stream->writable = mem_check(event_new(loop, fd, EV_WRITE | EV_PERSIST, on_ready, stream));
}

static socklen_t unix_address(const char *path, struct sockaddr_un *address)
{
    *address = (struct sockaddr_un){.sun_family = AF_UNIX};
    errno = ENAMETOOLONG;
    return memccpy(address->sun_path, path, '\0', sizeof address->sun_path) ? sizeof *address : 0;
}

void duplex_connect(struct duplex *stream, struct event_base *loop, const char *path,
                    const struct endpoint *endpoint)
{
    union {
        struct sockaddr any;
        struct sockaddr_un local;
        struct sockaddr_storage storage;
    } address;
    socklen_t length = path ? unix_address(path, &address.local)
                            : ip_to_socket(&endpoint->ip, endpoint->port, &address.storage);
    const int type = SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC;
    int fd = length ? socket(address.any.sa_family, type, 0) : -1;

    if (fd >= 0 &&
        (path || setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)) == 0) &&
        (connect(fd, &address.any, length) == 0 || errno == EINPROGRESS)) {
        duplex_open(stream, loop, fd);
        return;
    }
    fail(stream, strerror(errno));
    io_close(&fd);
}

void duplex_close(struct duplex *stream)
{
    if (stream->tls) {
        if (!stream->failure && !stream->handshaking)
            (void)SSL_shutdown(stream->tls); /* a courtesy */
        ERR_clear_error();
        SSL_free(stream->tls);
    }
    if (stream->readable) {
        event_free(stream->readable);
        event_free(stream->writable);
        io_close(&stream->fd);
    }
    buffer_free(&stream->input);
    buffer_free(&stream->output);
    *stream = (struct duplex){.ended = true, .failure = "the connection is closed"};
}

char *duplex_unread(const struct duplex *stream, size_t *length)
{
    *length = stream->input.length - stream->taken;
    return *length ? stream->input.data + stream->taken : NULL;
}

void duplex_take(struct duplex *stream, size_t length)
{
    stream->taken += length;
}

char *duplex_take_line(struct duplex *stream, size_t *length)
{
    char *line = duplex_unread(stream, length);
    char *end = line ? memchr(line, '\n', *length) : NULL;

    if (!end)
        return NULL;
    duplex_take(stream, (size_t)(end - line) + 1);
    if (end > line && end[-1] == '\r')
        end--;
    *end = '\0';
    *length = (size_t)(end - line);
    return line;
}

void duplex_skip(struct duplex *stream, size_t keep)
{
    char bytes[PEEK_SIZE];
    size_t length = stream->peeked - keep;

    if (length > 0 && recv(stream->fd, bytes, length, 0) != (ssize_t)length)
        fail(stream, "the connection was lost");
    buffer_set_length(&stream->input, stream->input.length - keep);
    stream->peeked = 0;
}

void duplex_accept_tls(struct duplex *stream, SSL_CTX *context)
{
    stream->taken = stream->input.length;
    stream->tls = mem_check(SSL_new(context));
    stream->handshaking = true;
    SSL_set_accept_state(stream->tls);
    if (stream->ended || !SSL_set_fd(stream->tls, stream->fd))
        fail(stream, "the connection was lost");
}

#include "net/stream.h"

#include <errno.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/un.h>

#include "base/io.h"
#include "net/tls.h"

enum {
    READ_SIZE = 16384 /* a whole TLS record */
};

enum state {
    STATE_CONNECTING,
    STATE_SHAKING_HANDS,
    STATE_OPEN,
    STATE_BROKEN, /* nothing can be written, but the other side's last words may be unread */
};

struct stream {
    enum state state;
    int fd;
    int connect_error;
    SSL *ssl;
    struct event *readable;
    struct event *writable;
    struct buffer output;
    size_t written; /* of the output */
    const struct stream_handler *handler;
    void *context;
};

static void fail(struct stream *stream, int error)
{
    struct problem problem;

    errno = error;
    if (stream->ssl)
        tls_explain(stream->ssl, &problem);
    else
        problem_set(&problem, "%s", error ? strerror(error) : "closed by the other side");
    problem.number = error;
    stream->state = STATE_BROKEN;
    loop_disable(stream->readable);
    loop_disable(stream->writable);
    stream->handler->failed(stream->context, &problem);
}

static void before_tls_call(void)
{
    ERR_clear_error();
    errno = 0;
}

/* Puts the result of an OpenSSL call in the terms of read() and write(). */
static ssize_t after_tls_call(const struct stream *stream, int result)
{
    int error = SSL_get_error(stream->ssl, result);

    if (error == SSL_ERROR_WANT_READ || error == SSL_ERROR_WANT_WRITE)
        errno = EAGAIN;
    else if (error != SSL_ERROR_SYSCALL)
        errno = 0;
    return result > 0 ? result : -1;
}

/* The loop cannot see what OpenSSL has read ahead. */
static void mind_read_ahead(struct stream *stream)
{
    if (stream->ssl && SSL_has_pending(stream->ssl))
        event_active(stream->readable, EV_READ, 1);
}

static void shake_hands(struct stream *stream)
{
    before_tls_call();
    if (after_tls_call(stream, SSL_do_handshake(stream->ssl)) > 0) {
        stream->state = STATE_OPEN;
        mind_read_ahead(stream);
        stream->handler->ready(stream->context);
    } else if (errno != EAGAIN) {
        fail(stream, errno);
    } else if (SSL_want_write(stream->ssl)) {
        loop_enable(stream->writable);
    }
}

static ssize_t read_some(struct stream *stream, char bytes[READ_SIZE])
{
    if (!stream->ssl)
        return recv(stream->fd, bytes, READ_SIZE, 0);
    before_tls_call();
    return after_tls_call(stream, SSL_read(stream->ssl, bytes, READ_SIZE));
}

static ssize_t write_some(struct stream *stream)
{
    const char *bytes = stream->output.data + stream->written;
    size_t length = stream->output.length - stream->written;

    if (!stream->ssl)
        return send(stream->fd, bytes, length, MSG_NOSIGNAL);
    before_tls_call();
    return after_tls_call(stream, SSL_write(stream->ssl, bytes, (int)length));
}

static void on_readable(evutil_socket_t fd, short what, void *context)
{
    struct stream *stream = context;
    char bytes[READ_SIZE];

    if (stream->state == STATE_SHAKING_HANDS) {
        shake_hands(stream);
        return;
    }
    ssize_t count = read_some(stream, bytes);
    if (count > 0) {
        mind_read_ahead(stream);
        stream->handler->received(stream->context, bytes, (size_t)count);
    } else if (count == 0 || errno != EAGAIN) {
        fail(stream, count == 0 ? 0 : errno);
    }
}

static void finish_connecting(struct stream *stream)
{
    int error = stream->connect_error;
    socklen_t size = sizeof error;

    if (!error && getsockopt(stream->fd, SOL_SOCKET, SO_ERROR, &error, &size) < 0)
        error = errno;
    if (error) {
        fail(stream, error);
        return;
    }
    stream->state = STATE_OPEN;
    loop_enable(stream->readable);
    stream->handler->ready(stream->context);
}

static void on_writable(evutil_socket_t fd, short what, void *context)
{
    struct stream *stream = context;

    if (stream->state == STATE_CONNECTING)
        finish_connecting(stream);
    else if (stream->state == STATE_SHAKING_HANDS)
        shake_hands(stream);
    else if (stream_flush(stream))
        stream->handler->ready(stream->context);
}

bool stream_flush(struct stream *stream)
{
    while (stream->state == STATE_OPEN && stream->written < stream->output.length) {
        ssize_t count = write_some(stream);

        if (count > 0) {
            stream->written += (size_t)count;
        } else if (errno == EAGAIN) {
            loop_enable(stream->writable);
            return false;
        } else {
            /* Reading then comes to the end, and reports it. This fails if that is so already. */
            (void)shutdown(stream->fd, SHUT_RDWR);
            stream->state = STATE_BROKEN;
        }
    }
    buffer_clear(&stream->output);
    stream->written = 0;
    return stream->state == STATE_OPEN;
}

/* Returns the length of the address, or 0 if a path is too long. */
static socklen_t make_address(const struct host *host, struct sockaddr_storage *address)
{
    struct sockaddr_un local = {.sun_family = AF_UNIX};

    if (host->ip.family != AF_UNIX)
        return ip_to_socket(&host->ip, host->port, address);
    if (strlen(host->name) >= sizeof local.sun_path)
        return 0;
    memcpy(local.sun_path, host->name, strlen(host->name));
    memcpy(address, &local, sizeof local);
    return sizeof local;
}

/* Returns an errno, or 0. */
static int start_connecting(struct stream *stream, const struct host *host)
{
    struct sockaddr_storage address;
    socklen_t length = make_address(host, &address);
    const int on = 1;

    if (length == 0)
        return ENAMETOOLONG;
    stream->fd = socket(host->ip.family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (stream->fd < 0 ||
        (host->ip.family != AF_UNIX &&
         setsockopt(stream->fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on) < 0) ||
        (connect(stream->fd, (struct sockaddr *)&address, length) < 0 && errno != EINPROGRESS))
        return errno;
    return 0;
}

struct stream *stream_connect(struct event_base *loop, const struct host *host,
                              const struct stream_handler *handler, void *context)
{
    struct stream *stream = mem_alloc(sizeof *stream);

    *stream = (struct stream){.fd = -1, .handler = handler, .context = context};
    stream->connect_error = start_connecting(stream, host);
    stream->readable =
        mem_check(event_new(loop, stream->fd, EV_READ | EV_PERSIST, on_readable, stream));
    stream->writable = mem_check(event_new(loop, stream->fd, EV_WRITE, on_writable, stream));
    if (stream->connect_error)
        loop_soon(stream->writable);
    else
        loop_enable(stream->writable);
    return stream;
}

void stream_start_tls(struct stream *stream, SSL *ssl)
{
    BIO *socket = mem_check(BIO_new_socket(stream->fd, BIO_NOCLOSE));

    SSL_set_bio(ssl, socket, socket);
    stream->ssl = ssl;
    stream->state = STATE_SHAKING_HANDS;
    loop_soon(stream->writable);
}

const SSL *stream_tls(const struct stream *stream)
{
    return stream->ssl;
}

struct buffer *stream_output(struct stream *stream)
{
    return &stream->output;
}

void stream_yield(struct stream *stream)
{
    loop_enable(stream->writable);
}

void stream_free(struct stream *stream)
{
    if (stream->ssl && stream->state == STATE_OPEN)
        (void)SSL_shutdown(stream->ssl); /* without it, OpenSSL does not resume the session */
    if (stream->ssl)
        SSL_free(stream->ssl);
    event_free(stream->readable);
    event_free(stream->writable);
    io_close(&stream->fd);
    buffer_free(&stream->output);
    free(stream);
}

#include "base/loop.h"

#include <signal.h>
#include <sysexits.h>

#include "base/log.h"

void loop_check(int result)
{
    if (result < 0)
        log_fatal(EX_OSERR, "the event loop failed: %m");
}

static void log_from_libevent(int severity, const char *text)
{
    if (severity >= EVENT_LOG_WARN)
        log_warning("libevent: %s", text);
}

struct event_base *loop_new(void)
{
    struct event_config *options = mem_check(event_config_new());

    event_set_log_callback(log_from_libevent);
    loop_check(event_config_set_flag(options, EVENT_BASE_FLAG_IGNORE_ENV));
    struct event_base *loop = event_base_new_with_config(options);
    event_config_free(options);
    if (!loop)
        log_fatal(EX_OSERR, "cannot make an event loop: %m");
    return loop;
}

void loop_run(struct event_base *loop)
{
    loop_check(event_base_loop(loop, EVLOOP_NO_EXIT_ON_EMPTY));
}

void loop_stop(struct event_base *loop)
{
    loop_check(event_base_loopexit(loop, NULL));
}

void loop_enable(struct event *event)
{
    loop_check(event_add(event, NULL));
}

void loop_disable(struct event *event)
{
    loop_check(event_del(event));
}

struct event *loop_on_signal(struct event_base *loop, int number, event_callback_fn callback,
                             void *context)
{
    struct event *event = mem_check(evsignal_new(loop, number, callback, context));
    sigset_t signals;

    loop_enable(event);
    /* The supervisor starts its children with signals blocked, so that none is missed. */
    loop_check(sigemptyset(&signals));
    loop_check(sigaddset(&signals, number));
    loop_check(sigprocmask(SIG_UNBLOCK, &signals, NULL));
    return event;
}

struct event *loop_on_readable(struct event_base *loop, int fd, event_callback_fn callback,
                               void *context)
{
    struct event *event = mem_check(event_new(loop, fd, EV_READ | EV_PERSIST, callback, context));

    loop_enable(event);
    return event;
}

struct event *loop_timer(struct event_base *loop, event_callback_fn callback, void *context)
{
    return mem_check(evtimer_new(loop, callback, context));
}

void loop_set_timer(struct event *timer, int64_t milliseconds)
{
    struct timeval delay = {0};

    if (milliseconds > 0)
        delay = (struct timeval){milliseconds / 1000, milliseconds % 1000 * 1000};
    loop_check(event_add(timer, &delay));
}

void loop_soon(struct event *timer)
{
    event_active(timer, EV_TIMEOUT, 1);
}

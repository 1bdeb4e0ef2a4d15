/* The few libevent calls that every process makes, checked: these succeed or end the process. */
#pragma once

#include <event2/event.h>
#include <stdint.h>

struct event_base *loop_new(void);
/* Runs until loop_stop(). */
void loop_run(struct event_base *loop);
void loop_stop(struct event_base *loop);

/* Each returns an event for event_free(). The first two are active until then. */
struct event *loop_on_signal(struct event_base *loop, int number, event_callback_fn callback,
                             void *context);
struct event *loop_on_readable(struct event_base *loop, int fd, event_callback_fn callback,
                               void *context);
struct event *loop_timer(struct event_base *loop, event_callback_fn callback, void *context);

/* Sets or moves a timer. With 0 it fires after the loop has looked at its descriptors again. */
void loop_set_timer(struct event *timer, int64_t milliseconds);
/* Runs a timer's callback at the end of this turn of the loop, once however often it is asked. */
void loop_soon(struct event *timer);
void loop_enable(struct event *event);
void loop_disable(struct event *event);
/* For other libevent calls that can fail only for lack of memory. */
void loop_check(int result);

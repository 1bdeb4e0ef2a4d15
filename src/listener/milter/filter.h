/* One session's conversation with one filter. */
#pragma once

#include "listener/milter/question.h"

enum filter_verdict {
    VERDICT_CONTINUE,
    VERDICT_ACCEPT, /* and ask no more about this message, or before MAIL this session */
    VERDICT_DISCARD,
    VERDICT_REJECT,
    VERDICT_DEFER,
    VERDICT_REPLY,     /* refuse with filter_reply() */
    VERDICT_DOWN,      /* for the rest of the session; the cause has been logged */
    VERDICT_OUR_FAULT, /* the same, but it was our disk that failed */
};

struct filter;

/* `answered` is a timer, which is run when a question has its verdict. */
struct filter *filter_new(struct server *server, const struct milter_setting *setting,
                          struct event *answered);
/* Not while filter_uses_thread(). */
void filter_free(struct filter *filter);
bool filter_uses_thread(const struct filter *filter);

/* The first question is MILTER_CONNECT. Each must last until it is answered. */
void filter_ask(struct filter *filter, const struct milter_question *question);
enum filter_verdict filter_verdict(const struct filter *filter);
/* Lasts until the next question. */
const char *filter_reply(const struct filter *filter);
void filter_end_message(struct filter *filter);

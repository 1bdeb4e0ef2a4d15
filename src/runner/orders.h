/* What each control request does to the queue and the hints. */
#pragma once

#include "ipc/control.h"
#include "runner/message.h"

struct order {
    enum control_frame type;
    struct control_request request;
    uid_t uid; /* of whoever gave it */
    struct control_answer answer;
    struct queue_id watched; /* set by CONTROL_WATCH */
};

/* Root and the mail user may give any order, and others only CONTROL_WATCH. */
bool order_is_privileged(const struct runner *runner, uid_t uid);
/* Carries it out, and fills in the answer. Dropped mail must have been picked up first. */
void order_apply(struct runner *runner, struct order *order);
/* Has every message judged again. */
void orders_wake_all(struct runner *runner);

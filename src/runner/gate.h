/* A limit on how many things happen at once, and the destinations that wait for their turn. */
#pragma once

#include "base/list.h"

struct gate {
    size_t active;
    size_t limit;
    struct list waiters;
    struct list link;    /* in `opened` */
    struct list *opened; /* where the gate goes when it has both room and waiters */
};

static inline void gate_init(struct gate *gate, size_t limit, struct list *opened)
{
    *gate = (struct gate){.limit = limit, .opened = opened};
    list_init(&gate->waiters);
    list_init(&gate->link);
}

static inline bool gate_has_room(const struct gate *gate)
{
    return gate->active < gate->limit;
}

static inline void gate_set_limit(struct gate *gate, size_t limit)
{
    gate->limit = limit;
    if (gate_has_room(gate) && !list_empty(&gate->waiters) && list_empty(&gate->link))
        list_append(gate->opened, &gate->link);
}

static inline void gate_enter(struct gate *gate)
{
    gate->active++;
}

static inline void gate_leave(struct gate *gate)
{
    gate->active--;
    gate_set_limit(gate, gate->limit);
}

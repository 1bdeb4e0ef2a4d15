#include "runner/sharing.h"

#include <stdlib.h>

#include "base/log.h"
#include "base/random.h"
#include "ipc/channel.h"
#include "runner/redis_thread.h"

enum {
    FRAME_LIMIT = 64 << 10,
    PING_MILLISECONDS = 5000,
    JITTER_MILLISECONDS = 20, /* so that the nearest server is not always the first to ask again */
    PAUSE_MIN_MILLISECONDS = 500, /* before connecting again */
    PAUSE_MAX_MILLISECONDS = 10000,
};

enum stage {
    STAGE_OFF,
    STAGE_STARTING, /* questions wait for the first connection, as a run from cron has no other */
    STAGE_SHARING,
    STAGE_ALONE,
};

struct open_lease {
    struct list link;
    struct action *action;
};

struct sharing {
    struct fleet_link link;
    const struct core *core;
    const struct redis_setting *setting;
    uint64_t server;
    enum stage stage;
    struct problem trouble;

    struct channel *channel; /* to the thread */
    int socket;              /* of that channel */
    bool is_hung_up;         /* no new thread starts until this one has ended */
    uint64_t asked;
    uint64_t answered;
    uint64_t awaited; /* `answered` must reach this by the deadline */
    struct event *deadline;
    struct event *timer; /* for the next ping or connection */
    int64_t pause_ms;
    struct list leases; /* in the order of their answers */
};

static void watch(struct sharing *sharing)
{
    if (sharing->answered < sharing->awaited)
        return;
    sharing->awaited = sharing->asked;
    if (sharing_is_busy(sharing))
        loop_set_timer(sharing->deadline, sharing->setting->timeout * 1000);
    else
        loop_disable(sharing->deadline);
}

static void ask(struct fleet_link *link, const struct shared_question *question)
{
    struct sharing *sharing = CONTAINER_OF(link, struct sharing, link);
    struct buffer payload = {0};

    shared_question_encode(question, &payload);
    channel_send(sharing->channel, REDIS_QUESTION, &payload);
    buffer_free(&payload);
    sharing->asked++;
    watch(sharing);
}

static bool is_linked(const struct sharing *sharing)
{
    return sharing->stage == STAGE_STARTING || sharing->stage == STAGE_SHARING;
}

void sharing_lease(struct sharing *sharing, struct action *action)
{
    const struct lease_request *request = action->lease;

    if (!is_linked(sharing)) {
        scheduler_leased(core_event(sharing->core), action, request->wanted, 0);
        return;
    }
    struct open_lease *lease = mem_alloc(sizeof *lease);
    char *key = mem_format("pace:%s", request->name);
    const uint32_t *limits = request->messages;

    lease->action = action;
    list_append(&sharing->leases, &lease->link);
    ask(&sharing->link,
        &(struct shared_question){SHARED_LEASE,
                                  key,
                                  {limits[PER_SECOND], limits[PER_MINUTE], limits[PER_HOUR],
                                   limits[PER_DAY], request->wanted, request->need}});
    free(key);
}

static void answer_lease(struct sharing *sharing, struct list *link, struct shared_answer answer)
{
    struct open_lease *lease = CONTAINER_OF(link, struct open_lease, link);
    struct action *action = lease->action;

    list_remove(link);
    free(lease);
    scheduler_leased(core_event(sharing->core), action,
                     (uint32_t)time_min((time_t)answer.value, action->lease->wanted),
                     time_min((int64_t)answer.wait_ms, DAY * 1000) +
                         (int64_t)(random_bits() % JITTER_MILLISECONDS));
}

static void set_stage(struct sharing *sharing, enum stage stage)
{
    sharing->stage = stage;
    sharing->asked = sharing->answered = sharing->awaited = 0;
    loop_disable(sharing->deadline);
    loop_disable(sharing->timer);
    scheduler_set_fleet(core_event(sharing->core), is_linked(sharing) ? &sharing->link : NULL);
    list_each (link, &sharing->leases)
        answer_lease(sharing, link, (struct shared_answer){UINT32_MAX});
    scheduler_share_paces(core_event(sharing->core), is_linked(sharing));
}

static void go_alone(struct sharing *sharing, const char *why)
{
    if (sharing->is_hung_up)
        return;
    sharing->is_hung_up = true;
    if (sharing->stage != STAGE_ALONE || !text_equal(why, sharing->trouble.text))
        log_warning("shared_hints: %s: %s; carrying on alone", sharing->setting->name, why);
    problem_set(&sharing->trouble, "%s", why);
    if (sharing->stage != STAGE_ALONE)
        set_stage(sharing, STAGE_ALONE);
}

static void on_deadline(evutil_socket_t fd, short what, void *context)
{
    struct sharing *sharing = context;

    go_alone(sharing, "no answer in time");
    if (shutdown(sharing->socket, SHUT_WR) < 0)
        log_error("shared_hints: cannot hang up: %m");
}

static void close_channel(struct sharing *sharing)
{
    if (sharing->channel)
        channel_free(sharing->channel);
    sharing->channel = NULL;
}

static void on_closed(void *context)
{
    struct sharing *sharing = context;

    go_alone(sharing, "the connection has ended");
    close_channel(sharing);
    loop_set_timer(sharing->timer, sharing->pause_ms);
    sharing->pause_ms = time_min(2 * sharing->pause_ms, PAUSE_MAX_MILLISECONDS);
}

static void note_connection(struct sharing *sharing)
{
    if (sharing->stage == STAGE_ALONE)
        set_stage(sharing, STAGE_SHARING);
    sharing->stage = STAGE_SHARING;
    if (sharing->core->daemon)
        log_info("shared_hints: connected to %s", sharing->setting->name);
    loop_set_timer(sharing->timer, PING_MILLISECONDS);
}

static void take_answer(struct sharing *sharing, struct wire *in)
{
    struct shared_question question = shared_question_decode(in);
    struct shared_answer answer = {wire_number(in, UINT64_MAX)};

    answer.wait_ms = wire_number(in, UINT64_MAX);
    sharing->answered++;
    watch(sharing);
    if (question.verb == SHARED_PING)
        sharing->pause_ms = PAUSE_MIN_MILLISECONDS;
    if (question.verb == SHARED_LEASE)
        answer_lease(sharing, sharing->leases.next, answer);
    else
        scheduler_fleet_answer(core_event(sharing->core), &question, answer);
}

static bool on_frame(void *context, uint8_t type, struct wire *in)
{
    struct sharing *sharing = context;

    if (sharing->is_hung_up)
        return true;
    if (type == REDIS_CONNECTED)
        note_connection(sharing);
    else if (type == REDIS_ANSWER)
        take_answer(sharing, in);
    else
        go_alone(sharing, wire_text(in));
    return true;
}

static void start_thread(struct sharing *sharing)
{
    static const struct channel_handler handler = {on_frame, on_closed};
    struct problem problem;

    sharing->is_hung_up = false;
    sharing->socket = redis_thread_start(sharing->setting, sharing->server, &problem);
    if (sharing->socket >= 0) {
        sharing->channel =
            channel_new(sharing->core->loop, sharing->socket, FRAME_LIMIT, &handler, sharing);
        return;
    }
    go_alone(sharing, problem.text);
    on_closed(sharing);
}

static void on_timer(evutil_socket_t fd, short what, void *context)
{
    struct sharing *sharing = context;

    if (!sharing->channel) {
        start_thread(sharing);
        return;
    }
    ask(&sharing->link, &(struct shared_question){SHARED_PING, "ping"});
    loop_set_timer(sharing->timer, PING_MILLISECONDS);
}

static bool same_text(const char *one, const char *other)
{
    return one && other ? text_equal(one, other) : one == other;
}

static bool same_server(const struct redis_setting *one, const struct redis_setting *other)
{
    return same_text(one->name, other->name) && one->database == other->database &&
           same_text(one->user, other->user) && one->timeout == other->timeout &&
           same_text(one->password_file, other->password_file);
}

void sharing_configure(struct sharing *sharing)
{
    const struct redis_setting *setting = &sharing->core->config->shared_hints;
    bool stays = sharing->stage == STAGE_SHARING && same_server(sharing->setting, setting);

    sharing->setting = setting;
    if (stays)
        return;
    set_stage(sharing, STAGE_OFF);
    close_channel(sharing);
    if (!setting->name)
        return;
    sharing->pause_ms = PAUSE_MIN_MILLISECONDS;
    start_thread(sharing);
    if (sharing->channel)
        set_stage(sharing, STAGE_STARTING);
}

bool sharing_is_busy(const struct sharing *sharing)
{
    return sharing->answered < sharing->asked;
}

const char *sharing_trouble(const struct sharing *sharing)
{
    static const char *const reasons[] = {
        [STAGE_OFF] = "it has not been reloaded", [STAGE_STARTING] = "it is still connecting"};

    return sharing->stage == STAGE_SHARING ? NULL
           : sharing->stage == STAGE_ALONE ? sharing->trouble.text
                                           : reasons[sharing->stage];
}

struct sharing *sharing_new(const struct core *core)
{
    struct sharing *sharing = mem_alloc(sizeof *sharing);

    *sharing = (struct sharing){{ask},
                                core,
                                .server = random_bits(),
                                .deadline = loop_timer(core->loop, on_deadline, sharing),
                                .timer = loop_timer(core->loop, on_timer, sharing)};
    list_init(&sharing->leases);
    return sharing;
}

void sharing_free(struct sharing *sharing)
{
    set_stage(sharing, STAGE_OFF);
    close_channel(sharing);
    event_free(sharing->deadline);
    event_free(sharing->timer);
    free(sharing);
}

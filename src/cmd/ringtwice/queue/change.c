/* ringtwice hold, release, remove, bounce and flush. The runner makes each change, and logs it. */
#include "cmd/ringtwice/queue/change.h"

#include <inttypes.h>
#include <sysexits.h>

#include "base/log.h"
#include "cmd/ringtwice/output.h"
#include "cmd/ringtwice/queue/access.h"

struct change {
    struct chooser chooser;
    struct spool_visitor visitor;
    enum control_frame type;
    struct selection selection;
    bool all;
    bool wait;
    struct buffer *ids;
};

static void add_id(struct spool_visitor *visitor, const struct spool_file *file,
                   enum spool_area area)
{
    struct change *change = CONTAINER_OF(visitor, struct change, visitor);
    struct queue_id_text id = queue_id_text(file->id);

    if (change->type == CONTROL_FLUSH && file->held && change->selection.ids.count > 0)
        log_warning("%s is held; `ringtwice release` lets it go", id.text);
    wire_add_text(change->ids, id.text);
}

static int choose_ids(struct chooser *chooser, struct queue_view *view, struct buffer *words)
{
    struct change *change = CONTAINER_OF(chooser, struct change, chooser);

    change->ids = words;
    return selection_visit(&change->selection, view->retry.config, view->spool, &change->visitor,
                           false);
}

static struct change read_change(const struct invocation *call, enum control_frame type)
{
    const struct option words[] = {SELECTION_OPTIONS,
                                   {"all", no_argument, NULL, 'a'},
                                   {type == CONTROL_FLUSH ? "wait" : NULL, no_argument, NULL, 'w'},
                                   {0}};
    struct change change = {{choose_ids}, {add_id}, type};

    for (int option; (option = selection_option(&change.selection, call, words)) != -1;) {
        change.all |= option == 'a';
        change.wait |= option == 'w';
    }
    if (change.all && change.selection.narrowed)
        command_misuse(call, "--all goes with neither ids nor filters");
    if (!change.all && !change.selection.narrowed && type != CONTROL_FLUSH)
        command_misuse(call, "say which messages: by id, by filter, or --all");
    return change;
}

static int apply(const struct invocation *call, struct change *change, const char *done)
{
    uint64_t count = 0;
    int status = access_change(call, &change->chooser, change->type, &count);

    if (status == EX_OK || count > 0)
        output_line("%" PRIu64 " message%s %s", count, output_plural(count), done);
    selection_free(&change->selection);
    return status;
}

int change_log_showing(const struct invocation *call, const struct selection *selection)
{
    struct change change = {{choose_ids}, {add_id}, CONTROL_SHOW, *selection};
    uint64_t count = 0;

    change.selection.lenient = true; /* `show` itself reports the ids that are missing */
    return access_change(call, &change.chooser, CONTROL_SHOW, &count);
}

static int run_change(const struct invocation *call, enum control_frame type, const char *done)
{
    struct change change = read_change(call, type);

    return apply(call, &change, done);
}

static int run_hold(const struct invocation *call)
{
    return run_change(call, CONTROL_HOLD, "held");
}

static int run_release(const struct invocation *call)
{
    return run_change(call, CONTROL_RELEASE, "released");
}

static int run_remove(const struct invocation *call)
{
    return run_change(call, CONTROL_REMOVE, "removed");
}

static int run_bounce(const struct invocation *call)
{
    return run_change(call, CONTROL_BOUNCE, "bounced");
}

/* Asks for a queue run that selects nothing. It ends when the flushed messages have been tried. */
static int await_run(const struct config *config)
{
    struct control_request request = {0};
    struct control_answer answer = {EX_OK};

    strings_add(&request.words, "!I");
    if (command_ask_runner(config, CONTROL_RUN, &request, &answer) && answer.status != EX_OK)
        log_error("%s", answer.reason);
    control_request_free(&request);
    return answer.status;
}

static int run_flush(const struct invocation *call)
{
    struct change change = read_change(call, CONTROL_FLUSH);
    uint64_t count = 0;

    if (!change.selection.narrowed)
        return access_request(call, CONTROL_RUN,
                              &(struct control_request){.force = true, .detach = !change.wait},
                              &count);
    int status = apply(call, &change, "flushed");
    int waited =
        change.wait && (status == EX_OK || status == EX_NOINPUT) ? await_run(call->config) : EX_OK;
    return status == EX_OK ? waited : status;
}

#define CHANGE_HELP(name, text, example)                                                           \
    "usage: ringtwice " name " ID... | FILTER... | --all\n\n" text "\n" SELECTION_HELP             \
    "\nexample: ringtwice " name " " example "\n"

const struct command command_hold = {
    "hold",
    "keep messages in the queue, untried",
    CHANGE_HELP("hold",
                "A held message is not tried, warned of or returned until it is released.\n"
                "A delivery that has begun goes on.\n",
                "--sender mallory@example.org"),
    run_hold,
};

const struct command command_release = {
    "release",
    "let held messages go again",
    CHANGE_HELP(
        "release",
        "They keep their true age, but get their retries anew if those had nearly run out.\n",
        "--recipient example.org"),
    run_release,
};

const struct command command_remove = {
    "remove",
    "delete messages, and tell nobody",
    CHANGE_HELP("remove",
                "The whole message goes, for all its recipients. A delivery that has begun\n"
                "goes on. `ringtwice queue` with the same filters shows what would go.\n",
                "--sender '<>' --older 2d"),
    run_remove,
};

const struct command command_bounce = {
    "bounce",
    "return messages to their senders now",
    CHANGE_HELP("bounce",
                "Every recipient who still waits is reported as failed, also in a held message.\n",
                "--recipient exmaple.org"),
    run_bounce,
};

const struct command command_flush = {
    "flush",
    "try messages now, whatever their retry times say",
    "usage: ringtwice flush [--wait] [ID... | FILTER...]\n"
    "\n"
    "With no id or filter it tries all that are not held.\n"
    "\n"
    "  --wait  return when the tries are over, as it always does without a daemon\n"
    "\n" SELECTION_HELP "\n"
    "example: ringtwice flush --recipient example.org\n",
    run_flush,
};

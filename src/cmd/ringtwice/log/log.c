/* ringtwice log: what became of a message. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sysexits.h>

#include "base/log.h"
#include "cmd/ringtwice/log/request.h"
#include "cmd/ringtwice/log/story.h"
#include "cmd/ringtwice/output.h"

enum {
    EXIT_NO_MATCH = 1
};

static const struct {
    const char *name;
    const char *words;
} states[] = {
    [TALE_WAITING] = {"waiting", "still waiting"},
    [TALE_HELD] = {"held", "on hold"},
    [TALE_FINISHED] = {"finished", "finished"},
    [TALE_REMOVED] = {"removed", "removed from the queue"},
    [TALE_REFUSED] = {"refused", "refused"},
    [TALE_DISCARDED] = {"discarded", "discarded by a filter"},
    [TALE_ABANDONED] = {"abandoned", "abandoned by the client"},
};

static size_t count_events(const struct tale *tale, enum entry_kind kind)
{
    size_t count = 0;

    for (size_t i = 0; i < tale->event_count; i++)
        count += tale->events[i].kind == kind;
    return count;
}

static void add_json_field(struct buffer *out, const char *name, const char *text)
{
    buffer_format(out, "\"%s\": ", name);
    if (text)
        output_add_json(out, text);
    else
        buffer_add_text(out, "null");
    buffer_add_text(out, ", ");
}

static void print_json(const struct tale *tale)
{
    struct buffer out = {0};

    add_json_field(&out, "queue_id", *tale->id ? tale->id : NULL);
    add_json_field(&out, "sender", tale->sender);
    add_json_field(&out, "message_id", tale->message_id);
    add_json_field(&out, "parent", tale->parent ? tale->parent->id : NULL);
    add_json_field(&out, "relation", tale->relation);
    add_json_field(&out, "state", states[tale->state].name);
    buffer_format(&out, "\"delivered\": %zu, \"failed\": %zu, \"events\": [",
                  count_events(tale, ENTRY_DELIVERED), count_events(tale, ENTRY_FAILED));
    for (size_t i = 0; i < tale->event_count; i++) {
        const struct event *event = &tale->events[i];

        buffer_add_text(&out, i > 0 ? ", {" : "{");
        add_json_field(&out, "event", entry_kind_name(event->kind));
        add_json_field(&out, "recipient",
                       event->recipient ? tale->texts.data + event->recipient : NULL);
        add_json_field(&out, "text", tale->texts.data + event->text);
        buffer_format(&out, "\"time\": %lld}", (long long)event->when);
    }
    printf("{%s]}\n", out.data);
    buffer_free(&out);
}

/* The outcome comes first, before anything that the sender chose. */
static void print_heading(const struct tale *tale)
{
    size_t delivered = count_events(tale, ENTRY_DELIVERED);
    size_t failed = count_events(tale, ENTRY_FAILED);
    struct buffer line = {0};

    buffer_add_text(&line, *tale->id ? tale->id : "No queue id");
    if (tale->parent)
        buffer_format(&line, ", a %s of %s", tale->relation, tale->parent->id);
    buffer_add_text(&line, ": ");
    if (delivered > 0)
        buffer_format(&line, "%zu delivered, ", delivered);
    if (failed > 0)
        buffer_format(&line, "%zu failed, ", failed);
    output_line("%s%s", line.data, states[tale->state].words);
    buffer_free(&line);
}

/* With a run of blanks, a reply could make its next words look like a line of their own. */
static void print_event(const struct tale *tale, const struct event *event, size_t repeats)
{
    bool labelled = event->kind == ENTRY_WARNING || event->kind == ENTRY_ERROR;
    struct buffer line = {0};

    buffer_format(&line, "  %s  ", clock_text("%F %T", event->when).text);
    if (labelled)
        buffer_format(&line, "%s: ", entry_kind_name(event->kind));
    if (repeats > 2)
        buffer_format(&line, "(%zu times in all) ", repeats);
    for (const char *at = tale->texts.data + event->text; *at; at++)
        if (*at != ' ' || at[1] != ' ')
            buffer_add_char(&line, *at);
    output_line("%s", line.data);
    buffer_free(&line);
}

/* The tries of one recipient that have had the same result. */
struct series {
    struct table_entry entry;
    char *text;
    size_t count;
    size_t first;
    size_t last;
};

static struct series *add_to_series(struct table *table, const struct tale *tale, size_t index)
{
    const struct event *event = &tale->events[index];
    const char *whole = tale->texts.data + event->text;

    if (event->kind < ENTRY_TRIED || event->kind > ENTRY_PACED)
        return NULL;
    char *text = mem_strndup(whole, entry_reason_length(whole));
    struct table_entry *found = table_find(table, text);
    struct series *series =
        found ? CONTAINER_OF(found, struct series, entry) : mem_alloc(sizeof *series);

    if (found) {
        free(text);
    } else {
        *series = (struct series){.text = text, .first = index};
        table_add(table, &series->entry, text);
    }
    series->count++;
    series->last = index;
    return series;
}

static void print_text(const struct tale *tale, bool all)
{
    struct series **series = mem_resize(NULL, tale->event_count + 1, sizeof(struct series *));
    struct table table = {0};

    print_heading(tale);
    for (size_t i = 0; i < tale->event_count; i++)
        series[i] = all ? NULL : add_to_series(&table, tale, i);
    for (size_t i = 0; i < tale->event_count; i++) {
        if (!series[i] || i == series[i]->first)
            print_event(tale, &tale->events[i], 1);
        else if (i == series[i]->last)
            print_event(tale, &tale->events[i], series[i]->count);
    }
    table_each (entry, &table) {
        free(CONTAINER_OF(entry, struct series, entry)->text);
        free(CONTAINER_OF(entry, struct series, entry));
    }
    table_free(&table);
    free(series);
}

static void print_stories(const struct stories *stories, bool json, bool all)
{
    list_each (story, &stories->all) {
        if (!json && story != stories->all.next)
            output_blank();
        list_each (link, &CONTAINER_OF(story, struct story, link)->tales) {
            if (json)
                print_json(CONTAINER_OF(link, struct tale, link));
            else
                print_text(CONTAINER_OF(link, struct tale, link), all);
        }
    }
}

static void report_no_match(const struct source *source)
{
    if (source->entries == 0)
        log_error("there is no line of Ringtwice's in %s; --file names another log",
                  buffer_text(&source->places));
    else
        log_error("no mail matches in %s, which was read from %s on; `ringtwice queue` lists mail "
                  "that has not been tried yet",
                  buffer_text(&source->places), clock_text("%F %R", source->oldest).text);
}

/* It may be pasted from a header or from the log, as in "Ann <ann@a.test>" or "ID:". */
static char *read_pattern(const char *text)
{
    const char *start = strchr(text, '<');
    const char *end = strrchr(text, '>');
    size_t length = strlen(text);

    if (start && end && start < end)
        return mem_strndup(start + 1, (size_t)(end - start - 1));
    return mem_strndup(text, length - (length > 1 && strchr(text, ':') == text + length - 1));
}

static void take(void *stories, const struct entry *entry)
{
    stories_add(stories, entry);
}

static int run(const struct invocation *call)
{
    static const struct option words[] = {
        LOG_REQUEST_OPTIONS, {"all", no_argument, NULL, 'a'}, {0}};
    struct log_request request = {0};
    struct strings patterns = {0};
    struct stories stories;
    bool all = false;

    while (log_request_option(&request, call, words) != -1)
        all = true;
    if (optind == call->argc || call->argc - optind > STORY_PATTERNS_MAX)
        command_misuse(call, "give an address, a queue id or a Message-ID to look for (%d at most)",
                       STORY_PATTERNS_MAX);
    for (int i = optind; i < call->argc; i++) {
        if (!*call->argv[i])
            command_misuse(call, "the pattern is empty; '<>' is the empty sender");
        strings_adopt(&patterns, read_pattern(call->argv[i]));
    }
    stories_start(&stories, call->config, &patterns, request.since, request.until);
    int status = log_request_read(&request, call->config, take, &stories);

    stories_end(&stories);
    print_stories(&stories, request.json, all);
    if (status == EX_OK && list_empty(&stories.all)) {
        report_no_match(&request.source);
        status = EXIT_NO_MATCH;
    }
    stories_free(&stories);
    strings_free(&patterns);
    source_free(&request.source);
    return status;
}

const struct command command_log = {
    "log",
    "tell from the log what became of a message",
    "usage: ringtwice log [OPTION...] PATTERN...\n"
    "\n"
    "A pattern is an address, a user, a domain, a queue id, a Message-ID or a client's IP\n"
    "address, and * stands for any text. A message is shown if it matches all the patterns,\n"
    "together with its bounces and with the copies that a filter or a command sent on.\n"
    "\n" LOG_REQUEST_HELP "  --all         show every try, also those with the same result\n"
    "  --json        one object a line, for each message\n"
    "\n"
    "example: ringtwice log --since 2d ann@example.org example.net\n",
    run,
};

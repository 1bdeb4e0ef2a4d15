/*
 * An old server's queue files. An input is the control file, the data file and the journal, with a
 * line "%%" between them. What is accepted must make a spool file that a runner would load.
 */
#pragma once

#include <assert.h>
#include <string.h>
#include <unistd.h>

#include "import/queue/format.h"
#include "ipc/submit.h"
#include "route/targets.h"
#include "spool.h"
#include "spool/file.h"

/* It is one word between the brackets of a command, and closes each quote that it opens. */
static void check_address(const char *address)
{
    char *command = mem_format("%s> ", address);

    assert(*address && !strpbrk(address, "\r\n"));
    assert(text_unquoted_span(command, " <>") == strlen(address));
    free(command);
}

static void check_recipients(const struct recipients *all)
{
    for (size_t i = 0; i < all->count; i++) {
        const struct recipient *recipient = &all->items[i];

        assert(recipient->parent == RECIPIENT_NO_PARENT || recipient->parent < i);
        assert(!recipient_is_named(recipient->kind) || !strpbrk(recipient->address, "\r\n"));
        if (recipient->finished)
            continue;
        if (target_needs_grant(recipient))
            assert(recipient->granted_by && recipient->parent < i);
        else
            check_address(recipient->address);
        if (recipient->sender && *recipient->sender)
            check_address(recipient->sender);
        assert(!recipient->orcpt || !strpbrk(recipient->orcpt, " \r\n"));
    }
}

static void check_copy(struct spool *spool, struct queue_id id)
{
    struct submit_content form = {0};
    struct spool_file file;
    struct spool_reader reader;
    struct buffer text = {0};
    struct problem problem;

    must(spool_file_open(&file, spool, SPOOL_QUEUE, id, &problem) == SPOOL_OK);
    for (spool_reader_start(&reader, &file); !spool_reader_at_end(&reader);)
        must(spool_reader_next(&reader, &text, &problem) == SPOOL_OK);
    must(submit_content_check(&form, text.data, text.length) && submit_content_is_whole(&form));
    spool_reader_end(&reader);
    spool_file_close(&file);
    buffer_free(&text);
    must(unlinkat(spool->areas[SPOOL_QUEUE].fd, queue_id_name(id).text, 0) == 0);
}

static void copy(const struct queue_format *format, struct old_message *message,
                 struct spool *spool)
{
    struct content content = {message, draft_new(spool, SPOOL_QUEUE, &message->envelope, NULL)};
    struct problem problem;

    check_recipients(&message->envelope.recipients);
    if (*message->envelope.sender)
        check_address(message->envelope.sender);
    if (format->read_content(message, &content, &problem) && content_end(&content, &problem) &&
        draft_close(content.draft, &problem))
        check_copy(spool, draft_id(content.draft));
    draft_free(content.draft);
    content_free(&content);
}

static int fuzz_queue(const struct queue_format *format, const char *path, const uint8_t *data,
                      size_t size)
{
    static const char separator[] = "%%\n";
    static const struct config *config;
    static struct spool *spool;
    struct problem problem;

    if (!spool)
        spool = make_spool("", &config);
    /* sendmail's second folder has the submissions. */
    const char *folder = format->folders[size % 2 && format->folders[1]];
    struct old_message message = {config, folder, path, {.st_mode = 0700}};
    struct buffer input = {0};

    buffer_add(&input, data, size);
    char *at = input.data;
    char *end = at + size;

    for (size_t part = 0; part < PART_COUNT && (part == 0 || at < end); part++) {
        char *stop = memmem(at, (size_t)(end - at), separator, strlen(separator));
        size_t length = (size_t)((stop ? stop : end) - at);

        message.parts[part] = mem_check(fmemopen(at, length, "r"));
        if (part == PART_CONTROL)
            message.status.st_size = (off_t)length;
        at = stop ? stop + strlen(separator) : end;
    }
    if (format->read_envelope(&message, &problem) && old_message_count_waiting(&message) > 0 &&
        old_message_settle(&message, &problem))
        copy(format, &message, spool);
    for (size_t part = 0; part < PART_COUNT; part++)
        must(!message.parts[part] || fclose(message.parts[part]) == 0);
    old_message_free(&message);
    buffer_free(&input);
    return 0;
}

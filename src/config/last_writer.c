#include "config/last_writer.h"

#include <stdlib.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/text.h"

struct writing {
    struct task task;
    struct strings names; /* owns those of `copy` */
    struct last_read copy;
    struct buffer text;
    bool is_removal;
    bool is_done;
    struct problem problem;
};

static void run(struct task *task)
{
    struct writing *writing = CONTAINER_OF(task, struct writing, task);

    writing->is_done = writing->is_removal
                           ? last_read_remove(&writing->copy, &writing->problem)
                           : last_read_save(&writing->copy, &writing->text, &writing->problem);
}

static void on_done(struct task *task)
{
    struct writing *writing = CONTAINER_OF(task, struct writing, task);

    if (!writing->is_done)
        log_warning("%s", writing->problem.text);
    strings_free(&writing->names);
    buffer_free(&writing->text);
    free(writing);
}

void last_writer_submit(struct workers *writer, const struct last_read *copy,
                        const struct buffer *text)
{
    struct writing *writing = mem_alloc(sizeof *writing);

    *writing = (struct writing){{run, on_done}, .is_removal = !text};
    writing->copy.spool = strings_adopt(&writing->names, mem_strdup(copy->spool));
    writing->copy.setting = strings_adopt(&writing->names, mem_strdup(copy->setting));
    if (text) {
        writing->copy.path = strings_adopt(&writing->names, mem_strdup(copy->path));
        buffer_add(&writing->text, buffer_text(text), text->length);
    }
    workers_submit(writer, &writing->task);
}

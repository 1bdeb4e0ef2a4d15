#include "import/memory_files.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define MARK "==> "

/* The start of the next line from `at` on that names a file, or `end`. */
static const char *next_file(const char *at, const char *end)
{
    if ((size_t)(end - at) >= strlen(MARK) && memcmp(at, MARK, strlen(MARK)) == 0)
        return at;
    const char *newline = memmem(at, (size_t)(end - at), "\n" MARK, strlen("\n" MARK));

    return newline ? newline + 1 : end;
}

static bool fetch(struct old_files *files, const char *path, struct old_status *status,
                  struct buffer *content, struct problem *problem)
{
    const struct memory_files *memory = CONTAINER_OF(files, struct memory_files, files);
    const char *end = memory->bytes + memory->length;
    size_t length = strlen(path);
    bool found = false;

    *status = (struct old_status){0};
    for (const char *at = next_file(memory->bytes, end); at < end && !found;) {
        const char *newline = memchr(at, '\n', (size_t)(end - at));
        const char *text = newline ? newline + 1 : end;
        char *name = mem_strndup(at + strlen(MARK), (size_t)(text - at) - strlen(MARK));

        at = next_file(text, end);
        status->changed.tv_sec++; /* a later file is a newer one */
        found = !status->is_folder && text_equal(text_trim(name), path);
        if (found && content)
            buffer_add(content, text, (size_t)(at - text));
        if (strncmp(name, path, length) == 0 && name[length] == '/') {
            status->is_folder = true;
            if (content && !strchr(name + length + 1, '/'))
                buffer_format(content, "%s\n", name + length + 1);
        }
        free(name);
    }
    errno = ENOENT;
    return found || status->is_folder || problem_errno(problem, "cannot open %s", path);
}

struct memory_files memory_files_over(const char *bytes, size_t length)
{
    return (struct memory_files){{fetch, "host.test"}, bytes, length};
}

#include "import/queue/tree.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/io.h"

enum {
    FOLDER_FLAGS = O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC,
    FOLDER_LENGTH_MAX = 128, /* of its path; this bounds the depth too */
    PERMISSIONS = 0777 | S_ISVTX,
};

/* A second file for the same part gets an entry of its own, so that it is not overlooked. */
static void add_file(struct tree_listing *listing, const struct queue_format *format,
                     const char *path)
{
    enum old_part part;
    char *id = format->identify(path, &part);

    if (!id)
        return;
    struct table_entry *known = table_find(&listing->by_id, id);
    struct tree_entry *entry = known ? CONTAINER_OF(known, struct tree_entry, link) : NULL;

    if (!entry || entry->paths[part]) {
        entry = mem_alloc(sizeof *entry);
        entry->id = mem_strdup(id);
        if (!known)
            table_add(&listing->by_id, &entry->link, entry->id);
        listing->entries = mem_grow(listing->entries, listing->count, sizeof(struct tree_entry *));
        listing->entries[listing->count++] = entry;
    }
    entry->paths[part] = mem_strdup(path);
    free(id);
}

/* A link may stand for a folder of mail, which must then not be missed in silence. */
static bool leads_to_folder(int folder, const char *name)
{
    struct stat status;

    return fstatat(folder, name, &status, 0) == 0 && S_ISDIR(status.st_mode);
}

/* `prefix` is empty or ends in a slash, and so do those that it adds to `folders`. */
static void list_folder(int top, const struct queue_format *format, const char *prefix,
                        struct strings *folders, struct tree_listing *listing)
{
    struct strings names = {0};

    errno = ENAMETOOLONG;
    int fd = strlen(prefix) > FOLDER_LENGTH_MAX ? -1 : tree_open_parent(top, prefix, TREE_EXISTING);
    if (fd < 0 || !io_read_names(fd, &names))
        strings_adopt(&listing->troubles,
                      mem_format("%s: cannot search this folder: %s", *prefix ? prefix : ".",
                                 errno == ENOTDIR ? "it is a symbolic link" : strerror(errno)));
    for (size_t i = 0; i < names.count; i++) {
        char *path = mem_format("%s%s", prefix, names.items[i]);

        if (!leads_to_folder(fd, names.items[i]))
            add_file(listing, format, path);
        else if (format->holds_mail(path))
            strings_adopt(folders, mem_format("%s/", path));
        free(path);
    }
    strings_free(&names);
    io_close(&fd);
}

static int compare_ids(const void *left, const void *right)
{
    return strcmp((*(struct tree_entry *const *)left)->id,
                  (*(struct tree_entry *const *)right)->id);
}

void tree_list(int top, const struct queue_format *format, struct tree_listing *listing)
{
    struct strings folders = {0};

    strings_add(&folders, "");
    for (size_t i = 0; i < folders.count; i++)
        list_folder(top, format, folders.items[i], &folders, listing);
    strings_free(&folders);
    if (listing->count > 0)
        qsort(listing->entries, listing->count, sizeof(struct tree_entry *), compare_ids);
}

void tree_listing_free(struct tree_listing *listing)
{
    for (size_t i = 0; i < listing->count; i++) {
        for (size_t part = 0; part < PART_COUNT; part++)
            free(listing->entries[i]->paths[part]);
        free(listing->entries[i]->id);
        free(listing->entries[i]);
    }
    free(listing->entries);
    table_free(&listing->by_id);
    strings_free(&listing->troubles);
    *listing = (struct tree_listing){0};
}

bool tree_imitate(int fd, const struct stat *model)
{
    struct stat own;

    if (fstat(fd, &own) < 0)
        return false;
    bool has_owner = own.st_uid == model->st_uid && own.st_gid == model->st_gid;
    return (has_owner || geteuid() != 0 || fchown(fd, model->st_uid, model->st_gid) == 0) &&
           (((own.st_mode ^ model->st_mode) & PERMISSIONS) == 0 ||
            fchmod(fd, model->st_mode & PERMISSIONS) == 0);
}

static bool descend(int *fd, const char *name)
{
    int below = openat(*fd, name, FOLDER_FLAGS);

    io_close(fd);
    *fd = below;
    return below >= 0;
}

static bool descend_making(int *fd, int *model, const char *name)
{
    struct stat status;

    return descend(model, name) && fstat(*model, &status) == 0 &&
           (faccessat(*fd, name, F_OK, 0) == 0 || mkdirat(*fd, name, 0700) == 0) &&
           descend(fd, name) && tree_imitate(*fd, &status);
}

int tree_open_parent(int top, const char *path, int model)
{
    char *names = mem_strdup(path);
    int fd = openat(top, ".", FOLDER_FLAGS);
    int like = model == TREE_EXISTING ? -1 : openat(model, ".", FOLDER_FLAGS);

    for (char *rest = names; fd >= 0 && strchr(rest, '/');) {
        const char *name = strsep(&rest, "/");

        if (!(model == TREE_EXISTING ? descend(&fd, name) : descend_making(&fd, &like, name)))
            io_close(&fd);
    }
    io_close(&like);
    free(names);
    return fd;
}

/* It looks before it opens, as merely opening a device can have effects. */
int tree_open_file(int top, const char *path, struct stat *status, struct problem *problem)
{
    const int flags = O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC;
    const char *name = old_file_name(path);
    int folder = tree_open_parent(top, path, TREE_EXISTING);
    bool found = folder >= 0 && fstatat(folder, name, status, AT_SYMLINK_NOFOLLOW) == 0;
    int fd = -1;

    if (found && S_ISREG(status->st_mode))
        found = (fd = openat(folder, name, flags)) >= 0 && fstat(fd, status) == 0;
    if (!found)
        problem_errno(problem, "cannot open %s", name);
    else if (!S_ISREG(status->st_mode))
        problem_set(problem, "%s is not a regular file", name);
    if (!found || !S_ISREG(status->st_mode))
        io_close(&fd);
    io_close(&folder);
    return fd;
}

bool tree_has(int top, const char *path, bool *exists, struct problem *problem)
{
    struct stat status;
    int folder = tree_open_parent(top, path, TREE_EXISTING);

    *exists =
        folder >= 0 && fstatat(folder, old_file_name(path), &status, AT_SYMLINK_NOFOLLOW) == 0;
    io_close(&folder);
    return *exists || errno == ENOENT || problem_errno(problem, "cannot look for %s", path);
}

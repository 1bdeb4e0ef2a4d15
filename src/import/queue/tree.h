/*
 * An old queue's files, as root handles them: by name alone. Whoever owns the queue may be hostile,
 * so no link is followed below its top, and only regular files are opened.
 */
#pragma once

#include "base/table.h"
#include "import/queue/format.h"

/* The files of one message. */
struct tree_entry {
    struct table_entry link;
    char *id;
    char *paths[PART_COUNT]; /* NULL for a part that it lacks */
};

/* Start with {0}. */
struct tree_listing {
    struct tree_entry **entries; /* in the order of their ids */
    size_t count;
    struct table by_id;
    struct strings troubles; /* a line for each folder that could not be searched */
};

void tree_list(int top, const struct queue_format *format, struct tree_listing *listing);
void tree_listing_free(struct tree_listing *listing);

enum {
    TREE_EXISTING = -1
};

/*
 * Opens the folder that holds `path`; -1 with errno. Unless `model` is TREE_EXISTING, folders that
 * are missing are made, with the owners and modes that they have below `model`.
 */
int tree_open_parent(int top, const char *path, int model);
/* For reading; -1 on failure. */
int tree_open_file(int top, const char *path, struct stat *status, struct problem *problem);
/* Fails if that cannot be told. */
bool tree_has(int top, const char *path, bool *exists, struct problem *problem);
/* Gives an open file or folder that owner, if we are root, and that mode. */
bool tree_imitate(int fd, const struct stat *model);

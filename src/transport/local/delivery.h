/*
 * The state of one local delivery, and its changes of identity. Every function in this folder
 * that takes a delivery and returns false has set its result.
 */
#pragma once

#include "ipc/local.h"
#include "ipc/result.h"
#include "route/user.h"

struct delivery {
    const struct config *config;
    struct local_item *items;
    size_t offered;
    size_t count;                      /* of the first items, which are being delivered */
    const struct recipient *recipient; /* that of the first */
    struct user user;                  /* who we have become */

    time_t unread; /* how long the mailbox has not been read */
    struct result result;
    struct recipients targets;
};

/* Leaves the items from `count` on untried, and forgets any trouble with them. */
void delivery_cut(struct delivery *delivery, size_t count);
/* Cuts the batch to what fits in a mailbox that holds `used` bytes. Fails if nothing does. */
bool delivery_fit_quota(struct delivery *delivery, uint64_t used);

/* These three return false. */
bool delivery_defer(struct delivery *delivery, const char *status, const struct problem *problem);
/* For a failed write, which is CAUSE_QUOTA if there was no room. */
bool delivery_defer_write(struct delivery *delivery, const struct problem *problem);
/* The same with the cause in errno. */
bool delivery_write_failed(struct delivery *delivery, const char *path);

/* To find a user's supplementary groups, every source is asked, and a directory may hang. */
enum groups {
    GROUPS_MAIN,
    GROUPS_ALL,
};

/*
 * Root becomes that user for good, with `gid` as the main group. Any other process stays what it
 * is, and so delivers everything as itself.
 */
bool delivery_become(struct delivery *delivery, const struct user *user, gid_t gid,
                     enum groups groups);
/* Whether it is for `virtual_user`: a file that a virtual alias names, and not through a list. */
bool delivery_is_virtual(const struct delivery *delivery);
/* Becomes `command_user` or `virtual_user` if the process is still root. */
bool delivery_leave_root(struct delivery *delivery, enum groups groups);

/* Makes the name `path` durable. `fd` is any file on the same file system. */
bool delivery_sync_name(const char *path, int fd);

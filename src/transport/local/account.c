#include "transport/local/account.h"

#include <errno.h>
#include <grp.h>
#include <stdlib.h>
#include <string.h>
#include <sys/fsuid.h>
#include <unistd.h>

#include "mail/address.h"
#include "route/list.h"
#include "transport/local/content.h"
#include "transport/local/maildir.h"
#include "transport/local/mbox.h"

/*
 * A process that reads a .forward must never get the group of the mailboxes, and one that has
 * given up root cannot get it, so root has to know first. It looks as the user, for NFS. A home
 * that its owner cannot enter has no .forward.
 */
/* Looks with the user's rights, because root may have none on a network file system. */
static int look_as(const struct user *user, const char *path)
{
    uid_t self = geteuid();
    struct stat status;

    (void)setfsuid(user->uid);
    int error = lstat(path, &status) == 0 ? 0 : errno;
    (void)setfsuid(self);
    return error;
}

/* The same with the user's groups, which are slow to find and seldom needed. */
static int look_with_groups(const struct user *user, const char *path)
{
    int error = initgroups(user->name, user->gid) == 0 ? look_as(user, path) : errno;

    return setgroups(0, NULL) == 0 ? error : errno;
}

static bool may_forward(const struct delivery *delivery, const struct user *user)
{
    uid_t self = geteuid();

    if (delivery->recipient->kind != RECIPIENT_ADDRESS || !delivery->config->forward_file ||
        (self != 0 && self != user->uid))
        return false;
    char *path = user_path(user, delivery->config->forward_file);
    int error = look_as(user, path);
    if (error == EACCES && self == 0)
        error = look_with_groups(user, path);
    free(path);
    return error != ENOENT && error != ENOTDIR && error != EACCES;
}

/* Makes the mailbox a recipient of its own, which the router then sees once, however it is reached.
 */
static bool expand_to_mailbox(struct delivery *delivery)
{
    const char *address = delivery->recipient->address;
    const char *domain = address_domain(address);
    char *name = mem_strndup(address, (size_t)(domain - address) - (*domain != '\0'));

    recipients_add(&delivery->targets, RECIPIENT_MAILBOX, name);
    free(name);
    outcome_set(&delivery->result.outcome, OUTCOME_EXPANDED, "2.0.0", "passed to the mailbox");
    return true;
}

static bool forward(struct delivery *delivery, const struct user *user)
{
    struct problem problem;
    enum lookup lookup = list_read_forward(delivery->config, user, &delivery->targets, &problem);

    if (lookup == LOOKUP_FAILED)
        return delivery_defer(delivery, "4.3.5", &problem);
    if (lookup == LOOKUP_MISSING)
        return expand_to_mailbox(delivery);
    outcome_set(&delivery->result.outcome, OUTCOME_EXPANDED, "2.0.0", "forwarded");
    return true;
}

static bool store(struct delivery *delivery, const struct user *user, const char *path)
{
    bool is_maildir = delivery->config->mailbox_format == MAILBOX_MAILDIR;
    gid_t group = user->gid;

    if (!is_maildir && geteuid() == 0 && !mbox_prepare(delivery, path, user, &group))
        return false;
    if (!delivery_become(delivery, user, group) ||
        !content_examine(delivery, is_maildir ? LAYOUT_MAILDIR : LAYOUT_MBOX))
        return false;
    if (delivery->has_twin)
        return expand_to_mailbox(delivery);
    return is_maildir ? maildir_deliver(delivery, path, true) : mbox_deliver(delivery, path, true);
}

static bool deliver_to(struct delivery *delivery, const struct user *user)
{
    const struct config *config = delivery->config;

    if (may_forward(delivery, user))
        return delivery_become(delivery, user, user->gid) &&
               content_examine(delivery, LAYOUT_MAILDIR) && forward(delivery, user);
    if (config->mailbox_lmtp.host)
        return expand_to_mailbox(delivery);
    char *path = config->mailbox_format == MAILBOX_MAILDIR
                     ? user_path(user, config->maildir ? config->maildir : "Maildir")
                     : mem_format("%s/%s", config->mailbox_directory, user->name);
    bool done = store(delivery, user, path);
    free(path);
    return done;
}

bool account_deliver(struct delivery *delivery)
{
    const char *address = delivery->recipient->address;
    struct problem problem;
    struct user user = {0};
    enum lookup lookup = user_by_address(delivery->config, address, &user, &problem);

    if (lookup == LOOKUP_FAILED)
        return delivery_defer(delivery, "4.3.0", &problem);
    if (lookup == LOOKUP_MISSING) {
        outcome_set(&delivery->result.outcome, OUTCOME_FAILED, "5.1.1", "unknown user %s", address);
        return false;
    }
    bool done = deliver_to(delivery, &user);
    user_free(&user);
    return done;
}

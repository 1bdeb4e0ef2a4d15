#include "transport/local/delivery.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/identity.h"
#include "base/io.h"

bool delivery_defer(struct delivery *delivery, const char *status, const struct problem *problem)
{
    outcome_set(&delivery->result.outcome, OUTCOME_DEFERRED, status, "%s", problem->text);
    return false;
}

static bool set_quota_error(struct delivery *delivery)
{
    delivery->result.error = (struct retry_error){
        .cause = CAUSE_QUOTA, .unread = delivery->unread > 0 ? delivery->unread : 0};
    return false;
}

bool delivery_defer_write(struct delivery *delivery, const struct problem *problem)
{
    if (problem->number == EFBIG)
        delivery->result.blame = BLAME_MESSAGE;
    if (problem->number != ENOSPC && problem->number != EDQUOT)
        return delivery_defer(delivery, "4.2.0", problem);
    delivery_defer(delivery, problem->number == ENOSPC ? "4.3.1" : "4.2.2", problem);
    return set_quota_error(delivery);
}

void delivery_cut(struct delivery *delivery, size_t count)
{
    delivery->count = count;
    outcome_free(&delivery->result.outcome);
    delivery->result = (struct result){0};
}

bool delivery_fit_quota(struct delivery *delivery, uint64_t used)
{
    size_t count = 0;

    while (count < delivery->count &&
           (used += delivery->items[count].size) <= delivery->config->mailbox_quota)
        count++;
    if (count > 0) {
        delivery_cut(delivery, count);
        return true;
    }
    outcome_set(&delivery->result.outcome, OUTCOME_DEFERRED, "4.2.2", "the mailbox is full");
    return set_quota_error(delivery);
}

bool delivery_become(struct delivery *delivery, const struct user *user, gid_t gid,
                     enum groups groups)
{
    struct problem problem;

    if (geteuid() != 0)
        return true;
    if (!identity_assume(user->uid, gid, groups == GROUPS_ALL ? user->name : NULL, &problem))
        return delivery_defer(delivery, "4.3.0", &problem);
    mem_replace(&delivery->user.name, user->name);
    mem_replace(&delivery->user.home, user->home);
    return true;
}

bool delivery_is_virtual(const struct delivery *delivery)
{
    return delivery->config->virtual_user && delivery->recipient->grant == GRANT_VIRTUAL &&
           delivery->recipient->kind == RECIPIENT_FILE &&
           !strchr(delivery->recipient->granted_by ? delivery->recipient->granted_by : "\n", '\n');
}

bool delivery_leave_root(struct delivery *delivery, enum groups groups)
{
    bool is_virtual = delivery_is_virtual(delivery);
    const char *name = is_virtual ? delivery->config->virtual_user : delivery->config->command_user;
    struct problem problem;
    struct user user = {0};

    if (geteuid() != 0)
        return true;
    enum lookup lookup = user_by_name(name, &user, &problem);
    if (lookup != LOOKUP_FAILED)
        problem_set(&problem, "%s \"%s\" must be a user other than root",
                    is_virtual ? "virtual_user" : "command_user", name);
    bool done = lookup == LOOKUP_FOUND && user.uid != 0
                    ? delivery_become(delivery, &user, user.gid, groups)
                    : delivery_defer(delivery, "4.3.5", &problem);
    user_free(&user);
    return done;
}

bool delivery_sync_name(const char *path, int fd)
{
    char *copy = mem_strdup(path);
    int folder = open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    /* A folder can be writable without being readable. */
    bool synced = folder >= 0 ? fsync(folder) == 0 : errno == EACCES && syncfs(fd) == 0;

    io_close(&folder);
    free(copy);
    return synced;
}

bool delivery_write_failed(struct delivery *delivery, const char *path)
{
    struct problem problem;

    problem_errno(&problem, "cannot write to %s", path);
    return delivery_defer_write(delivery, &problem);
}

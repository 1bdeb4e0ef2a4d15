#include "route/user.h"

#include <errno.h>
#include <grp.h>
#include <pwd.h>
#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>

#include "mail/address.h"

static enum lookup take(const struct passwd *entry, struct user *user, struct problem *problem)
{
    /* A directory service that is down must not make its users unknown. */
    if (!entry && errno != 0 && errno != ENOENT && errno != ESRCH) {
        problem_errno(problem, "cannot look up users");
        return LOOKUP_FAILED;
    }
    if (!entry)
        return LOOKUP_MISSING;
    mem_replace(&user->name, entry->pw_name);
    mem_replace(&user->home, entry->pw_dir);
    user->uid = entry->pw_uid;
    user->gid = entry->pw_gid;
    return LOOKUP_FOUND;
}

enum lookup user_by_name(const char *name, struct user *user, struct problem *problem)
{
    /* The name becomes that of a file. */
    if (name[0] == '\0' || name[0] == '.' || strchr(name, '/'))
        return LOOKUP_MISSING;
    errno = 0;
    return take(getpwnam(name), user, problem);
}

enum lookup user_by_id(uid_t uid, struct user *user, struct problem *problem)
{
    errno = 0;
    return take(getpwuid(uid), user, problem);
}

static enum lookup by_either_case(const char *name, struct user *user, struct problem *problem)
{
    char *lower = text_lower(mem_strdup(name));
    enum lookup lookup = user_by_name(name, user, problem);

    if (lookup == LOOKUP_MISSING && !text_equal(lower, name))
        lookup = user_by_name(lower, user, problem);
    free(lower);
    return lookup;
}

enum lookup user_by_address(const struct config *config, const char *address, struct user *user,
                            struct problem *problem)
{
    char *name = address_local_part(address);
    char *tag = name + user_untagged_length(config, name);
    enum lookup lookup = by_either_case(name, user, problem);

    if (lookup == LOOKUP_MISSING && *tag) {
        *tag = '\0';
        lookup = by_either_case(name, user, problem);
    }
    free(name);
    return lookup;
}

void user_free(struct user *user)
{
    free(user->name);
    free(user->home);
    *user = (struct user){0};
}

char *user_path(const struct user *user, const char *setting)
{
    return setting[0] == '/' ? mem_format("%s/%s", setting, user->name)
                             : mem_format("%s/%s", user->home, setting);
}

size_t user_untagged_length(const struct config *config, const char *local_part)
{
    size_t length = config->tag_separator ? strcspn(local_part, config->tag_separator) : 0;

    return length > 0 ? length : strlen(local_part);
}

/* Many systems give each user a group of that name, and a umask of 002 with it. */
static bool is_private_group(gid_t gid, uid_t uid)
{
    const struct passwd *owner = getpwuid(uid);
    const struct group *group = getgrgid(gid);

    return owner && group && owner->pw_gid == gid && text_equal(owner->pw_name, group->gr_name) &&
           !group->gr_mem[0];
}

/* With an access control list, the group's bits stand for everyone that the list names. */
static bool may_have_acl(const char *path)
{
    return getxattr(path, "system.posix_acl_access", NULL, 0) >= 0 ||
           (errno != ENODATA && errno != ENOTSUP);
}

bool user_shares(const char *path, const struct stat *file)
{
    return (file->st_mode & S_IWOTH) ||
           ((file->st_mode & S_IWGRP) &&
            (!is_private_group(file->st_gid, file->st_uid) || may_have_acl(path)));
}

bool user_controls(uid_t uid, const char *path, const struct stat *file)
{
    return (file->st_uid == 0 || file->st_uid == uid) && !user_shares(path, file);
}

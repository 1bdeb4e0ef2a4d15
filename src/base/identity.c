#include "base/identity.h"

#include <grp.h>
#include <unistd.h>

bool identity_assume(uid_t uid, gid_t gid, const char *groups_of, struct problem *problem)
{
    if (geteuid() != 0)
        return geteuid() == uid || problem_set(problem, "only root can act as user %u", uid);
    if ((groups_of ? initgroups(groups_of, gid) : setgroups(0, NULL)) < 0 ||
        setresgid(gid, gid, gid) < 0 || setresuid(uid, uid, uid) < 0)
        return problem_errno(problem, "cannot become user %u", uid);
    if (uid != 0 && (setuid(0) == 0 || seteuid(0) == 0))
        return problem_set(problem, "user %u could become root again", uid);
    return true;
}

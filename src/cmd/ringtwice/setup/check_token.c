/* The account file of ringtwice-token, and the files beside it. No token is asked for. */
#include <errno.h>
#include <libgen.h>
#include <stdlib.h>
#include <unistd.h>

#include "cmd/ringtwice/setup/findings.h"
#include "cmd/token/account.h"

static void check_folder(struct check *check, const char *path)
{
    bool is_guarded = text_after(path, "/etc/") || text_after(path, "/usr/");
    char *copy = mem_strdup(path);
    const char *folder = dirname(copy);

    if (access(folder, W_OK) < 0)
        check_warning(check, "login: the mail user cannot keep tokens in %s: %m", folder);
    else if (is_guarded && access("/run/systemd/system", F_OK) == 0)
        check_warning(check, "login: under systemd no tokens can be kept in %s; use /var/lib",
                      folder);
    free(copy);
}

/* Returns whether the file is there. */
static bool check_state(struct check *check, const char *account, const char *suffix)
{
    char *path = mem_format("%s%s", account, suffix);
    bool is_usable = access(path, R_OK | W_OK) == 0;
    bool exists = is_usable || errno != ENOENT;

    if (exists && !is_usable)
        check_error(check, "login: the mail user cannot use %s: %m; make it the file's owner",
                    path);
    free(path);
    return exists;
}

static void check_account(struct check *check, const char *path)
{
    struct account account;
    struct problem problem;
    bool has_state = check_state(check, path, ".state");

    has_state |= check_state(check, path, ".new");
    (void)check_state(check, path, ".lock");
    if (!account_load(&account, path, &problem))
        check_error(check, "login: %s", problem.text);
    else if (account.has_user && !has_state)
        check_error(check,
                    "login: there is no refresh token yet; run `ringtwice-token --authorize %s`",
                    path);
    account_free(&account);
}

void check_token(struct check *check, const struct strings *words)
{
    if (words->count == 1)
        check_error(check, "login: add a path after ringtwice-token, which needs the account file");
    if (words->count != 2 || words->items[1][0] != '/')
        return;
    check_folder(check, words->items[1]);
    if (access(words->items[1], R_OK) == 0) /* or else check_commands() has told */
        check_account(check, words->items[1]);
}

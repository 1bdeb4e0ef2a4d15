/* The users and commands that the settings name. No command is run. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <sysexits.h>
#include <unistd.h>

#include "cmd/ringtwice/setup/findings.h"
#include "route/user.h"

static bool find_user(struct check *check, const char *setting, const char *name, struct user *user)
{
    struct problem problem;
    enum lookup lookup = user_by_name(name, user, &problem);

    if (lookup == LOOKUP_MISSING)
        check_error(check, "%s: there is no user \"%s\"", setting, name);
    else if (lookup != LOOKUP_FOUND)
        check_warning(check, "%s: %s", setting, problem.text);
    return lookup == LOOKUP_FOUND;
}

void check_users(struct check *check)
{
    const struct config *config = check->config;
    struct user user = {0};
    struct stat spool;

    if (find_user(check, "command_user", config->command_user, &user) && user.uid == 0)
        check_error(check, "command_user: no command is ever run as root; name another user");
    if (config->virtual_user && find_user(check, "virtual_user", config->virtual_user, &user) &&
        user.uid == 0)
        check_error(check, "virtual_user: no mailbox is written as root; name another user");
    /* Of a spool that is not set up, check_modes() tells. */
    if ((check_is_installed(check) || config_is_set(config, "user")) &&
        stat(config->spool, &spool) == 0 && spool.st_uid != 0) {
        struct problem problem;

        if (user_by_name(config->user, &user, &problem) != LOOKUP_FOUND || user.uid != spool.st_uid)
            check_warning(check,
                          "user: the spool does not belong to \"%s\"; stop the daemon, and run "
                          "`ringtwice setup`",
                          config->user);
    }
    user_free(&user);
}

/*
 * Whether `sh FLAGS SCRIPT NAME` succeeds, with the search path that deliveries have. The daemon's
 * children could take over a program of their own user, so it gets nothing of root's terminal.
 */
static bool ask_shell(const char *flags, const char *script, const char *name)
{
    static const char *const environment[] = {"PATH=/usr/local/bin:/usr/bin:/bin", NULL};
    pid_t child = fork();
    int status;

    if (child == 0) {
        int null = open("/dev/null", O_RDWR);

        if (null < 0 || setsid() < 0 || dup2(null, STDIN_FILENO) < 0 ||
            dup2(null, STDOUT_FILENO) < 0 || dup2(null, STDERR_FILENO) < 0)
            _exit(EX_OSERR);
        closefrom(STDERR_FILENO + 1);
        execle("/bin/sh", "sh", flags, "--", script, name, NULL, environment);
        _exit(EX_OSERR);
    }
    return child > 0 && waitpid(child, &status, 0) == child && status == 0;
}

static bool is_plain_word(const char *word)
{
    return !strpbrk(word, SHELL_CHARACTERS);
}

/* The program of a user's command may be open to that user's group alone, or lie in the home. */
static void check_program(struct check *check, const char *setting, const char *program, bool ours)
{
    struct stat status;

    if (!strchr(program, '/') && !ask_shell("-c", "command -v -- \"$0\"", program))
        check_error(check, "%s: \"%s\" is not in /usr/local/bin, /usr/bin or /bin", setting,
                    program);
    else if (program[0] != '/')
        return;
    else if (!ours && access(program, F_OK) < 0 && errno == EACCES)
        check_warning(check, "%s: %s is in a folder that not every user can enter", setting,
                      program);
    else if (stat(program, &status) < 0 || (ours && access(program, X_OK) < 0))
        check_error(check, "%s: cannot run %s: %m", setting, program);
    else if (!S_ISREG(status.st_mode) || !(status.st_mode & (ours ? 0111 : 0011)))
        check_error(check, "%s: %s is not a program that %s can run", setting, program,
                    ours ? "the mail user" : "every user");
}

/* With `ours`, the mail user will run it. It is not quoted, as it may hold a secret. */
static void check_command(struct check *check, const char *setting, const char *command, bool ours)
{
    struct strings words = {0};

    if (!command)
        return;
    strings_split(&words, command, " \t");
    if (!ask_shell("-nc", command, "sh"))
        check_error(check, "%s: the shell finds a syntax error in the command", setting);
    else if (words.count > 0 && is_plain_word(words.items[0]))
        check_program(check, setting, words.items[0], ours);
    for (size_t i = 1; ours && i < words.count && is_plain_word(words.items[i]); i++)
        if (words.items[i][0] == '/' && access(words.items[i], R_OK) < 0)
            check_warning(check, "%s: the mail user cannot read %s: %m", setting, words.items[i]);
    if (ours && words.count > 0 && text_ends_nocase(words.items[0], "/ringtwice-token"))
        check_token(check, &words);
    strings_free(&words);
}

void check_commands(struct check *check)
{
    const struct config *config = check->config;

    check_command(check, "mailbox_command", config->mailbox_command, false);
    for (size_t i = 0; i < config->mailbox_command_if.count; i++)
        check_command(check, "mailbox_command_if", config->mailbox_command_if.items[i].command,
                      false);
    for (size_t i = 0; check->is_mail_user && i < config->login.count; i++)
        check_command(check, "login", config->login.items[i].token_command, true);
}

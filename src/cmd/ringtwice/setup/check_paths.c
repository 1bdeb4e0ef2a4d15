/* Tries the paths of the settings, with the rights of whoever will use them. */
#include <dirent.h>
#include <errno.h>
#include <libgen.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <syslog.h>
#include <unistd.h>

#include "cmd/ringtwice/setup/findings.h"
#include "spool/spool.h"

/* With installed settings root does the writing, and others cannot try that. */
static bool can_write(const struct check *check, const char *path)
{
    return access(path, W_OK) == 0 ||
           (errno == EACCES && geteuid() != 0 && check_is_installed(check));
}

static void check_folder(struct check *check, const char *setting, const char *path, bool written)
{
    char *inside = mem_format("%s/.", path);
    struct problem problem;

    if (access(inside, X_OK) < 0 || (written && !can_write(check, inside))) {
        problem_errno(&problem, "%s: cannot use the folder %s", setting, path);
        check_unusable(check, &problem);
    }
    free(inside);
}

static void check_log_file(struct check *check, const char *path)
{
    bool device = text_after(path, "/dev/") != NULL;
    char *copy = mem_strdup(path);
    struct stat status;

    if (lstat(path, &status) < 0)
        check_folder(check, "log", dirname(copy), true);
    else if (!device && (!S_ISREG(status.st_mode) || status.st_nlink > 1))
        check_error(check, "log: %s must be a plain file, and neither a folder nor a link", path);
    else if (!can_write(check, path))
        check_error(check, "log: cannot write to %s: %m", path);
    free(copy);
}

static void check_log(struct check *check)
{
    const char *log = check->config->log;

    if (!text_equal(log, "syslog") && !text_equal(log, "stderr"))
        check_log_file(check, log);
    else if (text_equal(log, "syslog") && access(_PATH_LOG, F_OK) < 0)
        check_warning(check, "log: this host has no " _PATH_LOG ", so the log would be lost; "
                             "start a syslog daemon, or name a file");
}

/* The setting is a name in the home folder, or else a folder that has one for each user. */
static void check_users_path(struct check *check, const char *setting, const char *value)
{
    if (!value)
        return;
    if (strpbrk(value, "$%") || (value[0] == '~' && value[1] != '/'))
        check_error(check, "%s: nothing in \"%s\" is expanded; give a name in the home folder",
                    setting, value);
    else if (value[0] == '/')
        check_folder(check, setting, value, false);
}

/* A Maildir is made with its user's rights. */
static void check_maildirs(struct check *check, const char *path)
{
    DIR *folder = path[0] == '/' ? opendir(path) : NULL;
    struct stat status;
    size_t entries = 0;

    if (!folder)
        return;
    while (entries <= 2 && readdir(folder))
        entries++;
    if (entries <= 2 && fstat(dirfd(folder), &status) == 0 && status.st_uid == 0 &&
        !(status.st_mode & (S_IWGRP | S_IWOTH)))
        check_warning(check,
                      "maildir: %s is empty, and only root can write to it; make a folder there "
                      "for each user, which that user owns",
                      path);
    closedir(folder);
}

static void check_mailboxes(struct check *check)
{
    const struct config *config = check->config;

    check_users_path(check, "forward_file", config->forward_file);
    for (size_t i = 0; i < config->mailbox_command_if.count; i++)
        if (config->mailbox_command_if.items[i].file[0] != '/')
            check_users_path(check, "mailbox_command_if", config->mailbox_command_if.items[i].file);
    if (config->mailbox_lmtp.host || config->mailbox_command || config->mail_hub.domain)
        return;
    if (config->mailbox_format == MAILBOX_MAILDIR) {
        check_users_path(check, "maildir", config->maildir);
        check_maildirs(check, config->maildir);
    } else if (config_is_set(config, "mailbox_directory")) {
        check_folder(check, "mailbox_directory", config->mailbox_directory, geteuid() == 0);
    } else if (access(config->mailbox_directory, W_OK) < 0 && errno != EACCES) {
        /* A host that only relays, such as a read-only container, can do without it. */
        check_warning(check, "mail for this host's users would wait: cannot use the folder %s: %m",
                      config->mailbox_directory);
    }
}

/* These may be missing, but hardly if someone took the trouble to name them. */
static bool is_named_in_vain(const struct check *check, const char *setting, const char *path)
{
    return path && config_is_set(check->config, setting) && access(path, F_OK) < 0 &&
           errno == ENOENT;
}

void check_paths(struct check *check)
{
    const struct config *config = check->config;

    check_log(check);
    check_mailboxes(check);
    if (is_named_in_vain(check, "aliases", config->aliases))
        check_warning(check, "aliases: %s does not exist, so no alias works", config->aliases);
    if (is_named_in_vain(check, "retry_file", config->retry_file))
        check_warning(check, "the retry file %s does not exist, so the default rule applies",
                      config->retry_file);
}

/* A missing file is reported by the check that reads it. */
static bool is_closed(const char *path)
{
    return path && access(path, R_OK) < 0 && errno == EACCES;
}

#define CLOSED "%s: the mail user cannot read it; look at its permissions and those of its folders"

static void check_spool(struct check *check)
{
    const struct config *config = check->config;
    struct problem problem;

    if (access(config->spool, W_OK | X_OK) < 0) {
        check_error(check, "spool: the mail user cannot write to %s: %m", config->spool);
        return;
    }
    struct spool *spool = spool_open(config->spool, &problem); /* check_modes() tells why not */

    if (spool && !spool_has_room(spool, config->spool_free_min))
        check_error(check,
                    "spool_free_min: the disk of %s has less free space than that, so new mail is "
                    "refused",
                    config->spool);
    spool_close(spool);
}

void check_own_paths(struct check *check)
{
    const struct config *config = check->config;
    const char *const read[] = {config->path, config->retry_file, config->aliases,
                                config->virtual_aliases};

    if (!check->is_mail_user)
        return;
    check_spool(check);
    for (size_t i = 0; i < COUNT_OF(read); i++)
        if (is_closed(read[i]))
            check_warning(check, CLOSED, read[i]);
    for (size_t i = 0; i < config->list_files.count; i++)
        if (is_closed(config->list_files.items[i]))
            check_error(check, CLOSED, config->list_files.items[i]);
}

#include "spool/last_settings.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/identity.h"
#include "config/last_writer.h"
#include "retry/schedule.h"
#include "spool/spool.h"

static time_t longest_cutoff(const struct retry_rules *rules)
{
    time_t longest = 0;

    for (size_t i = 0; retry_rules_at(rules, i); i++)
        longest = time_max(longest, retry_cutoff(retry_rules_at(rules, i)));
    return longest;
}

static bool outlast_the_default(const struct config *config, const struct retry_rules *rules)
{
    struct problem unused;
    struct retry_rules *usual = retry_rules_parse(config, NULL, 0, &unused);
    bool outlast = usual && longest_cutoff(rules) > longest_cutoff(usual);

    retry_rules_free(usual);
    return outlast;
}

/* With an empty text, there is to be no copy. It frees the text. */
static void keep(struct workers *writer, const struct last_read *copy, struct buffer *text)
{
    last_writer_submit(writer, copy, text->length > 0 ? text : NULL);
    buffer_free(text);
}

void last_settings_save(struct workers *writer, const struct config *config,
                        const struct retry_rules *rules)
{
    struct buffer settings = {0};
    struct buffer lines = {0};

    if (!text_equal(config->path, CONFIG_FILE))
        return;
    if (!config->is_missing) {
        config_print(config, false, &settings);
        keep(writer, &(struct last_read){config->spool, "settings", CONFIG_FILE}, &settings);
    }
    if (config->queue_return.all.count == 0 && outlast_the_default(config, rules))
        for (size_t i = 0; retry_rules_at(rules, i); i++)
            buffer_format(&lines, "%s\n", retry_rules_at(rules, i)->text);
    keep(writer, &(struct last_read){config->spool, "retry", config->retry_file}, &lines);
}

/* Fails if there is a copy of the missing file. */
static bool check_never_used(const struct last_read *copy, const char *remedy,
                             struct problem *problem)
{
    struct problem unused;
    uid_t owner;
    gid_t group;

    if (!spool_owner(copy->spool, &owner, &group, &unused))
        return true;
    char *name = last_read_name(copy);

    identity_borrow(owner, group);
    bool exists = lstat(name, &(struct stat){0}) == 0;
    identity_return();
    if (exists)
        problem_set(problem, "%s has vanished; restore it (%s has its last lines), or %s",
                    copy->path, name, remedy);
    free(name);
    return !exists;
}

static bool lacks_retry_file(const struct config *config)
{
    return config->retry_file && access(config->retry_file, F_OK) < 0 && errno == ENOENT;
}

bool last_settings_check(const struct config *config, struct problem *problem)
{
    if (config->is_missing &&
        !check_never_used(&(struct last_read){config_last_spool(), "settings", config->path},
                          "make an empty file to go by the defaults", problem))
        return false;
    return !text_equal(config->path, CONFIG_FILE) || config->queue_return.all.count > 0 ||
           !lacks_retry_file(config) ||
           check_never_used(&(struct last_read){config->spool, "retry", config->retry_file},
                            "set \"retry_file =\" to go by the default, which returns mail sooner",
                            problem);
}

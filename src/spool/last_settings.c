#include "spool/last_settings.h"

#include <stdlib.h>
#include <sys/stat.h>

#include "base/identity.h"
#include "config/last_writer.h"
#include "spool/spool.h"

void last_settings_save(struct workers *writer, const struct config *config)
{
    const struct last_read copy = {config->spool, "settings", CONFIG_FILE};
    struct buffer text = {0};

    if (config->is_missing || !text_equal(config->path, CONFIG_FILE))
        return;
    config_print(config, false, &text);
    last_writer_submit(writer, &copy, text.length > 0 ? &text : NULL);
    buffer_free(&text);
}

bool last_settings_check(const struct config *config, struct problem *problem)
{
    const char *spool = config->is_missing ? config_last_spool() : NULL;
    struct problem unused;
    uid_t owner;
    gid_t group;

    if (!spool || !spool_owner(spool, &owner, &group, &unused))
        return true;
    char *name = last_read_name(&(struct last_read){spool, "settings"});

    identity_borrow(owner, group);
    bool exists = lstat(name, &(struct stat){0}) == 0;
    identity_return();
    if (exists)
        problem_set(problem,
                    "%s has vanished; restore it (%s has its last lines), or make an empty file "
                    "to go by the defaults",
                    config->path, name);
    free(name);
    return !exists;
}

#include "config/last_settings.h"

#include <stdlib.h>
#include <unistd.h>

#include "config/last_read.h"

bool last_settings_save(const struct config *config, struct problem *problem)
{
    const struct last_read copy = {config->spool, "settings", CONFIG_FILE};
    struct buffer text = {0};

    if (config->is_missing || !text_equal(config->path, CONFIG_FILE))
        return true;
    config_print(config, false, &text);
    bool is_saved =
        text.length > 0 ? last_read_save(&copy, &text, problem) : last_read_remove(&copy, problem);

    buffer_free(&text);
    return is_saved;
}

bool last_settings_check(const struct config *config, struct problem *problem)
{
    if (!config->is_missing)
        return true;
    char *name = last_read_name(&(struct last_read){config_last_spool(), "settings"});
    bool is_sound = access(name, F_OK) < 0 ||
                    problem_set(problem,
                                "%s has vanished; restore it (%s has its last settings), or make "
                                "an empty file to go by the defaults",
                                config->path, name);

    free(name);
    return is_sound;
}

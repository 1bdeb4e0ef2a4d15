#include "supervisor/generation.h"

#include <sysexits.h>

#include "base/log_open.h"
#include "ipc/loaded.h"
#include "spool/last_settings.h"
#include "supervisor/ports.h"

/* A daemon that went into the background without its standard error cannot get that back. */
static bool lacks_stderr(const struct supervisor_options *options)
{
    return options->ready >= 0 && !text_equal(options->config->log, "stderr");
}

static bool reread(struct generation *generation, const struct generation *previous,
                   const struct supervisor_options *options, struct problem *problem)
{
    generation->config = generation->own_config = config_load(options->config_path, problem);
    if (!generation->config ||
        !config_apply_options(generation->own_config, options->options, problem))
        return false;
    if (text_equal(generation->config->log, "stderr") && lacks_stderr(options))
        return problem_set(problem, "log = stderr needs a restart");
    return text_equal(generation->config->spool, previous->config->spool) ||
           problem_set(problem, "another spool needs a restart");
}

static int open_ports(struct generation *generation, const struct generation *previous,
                      struct problem *problem)
{
    static const struct ports none;
    struct ports *ports = &generation->ports;
    int status =
        ports_bind(ports, generation->config, previous ? &previous->ports : &none, problem);

    for (size_t i = 0; i < ports->count; i++)
        loaded_add_port(&ports->items[i].ip, ports->items[i].setting->port,
                        &generation->description);
    return status != EX_OK || previous || ports_listen(ports, &none, problem) ? status : EX_OSERR;
}

int generation_load(struct generation *generation, const struct generation *previous,
                    const struct supervisor_options *options, struct problem *problem)
{
    *generation = (struct generation){.config = options->config};
    if ((previous && !reread(generation, previous, options, problem)) ||
        !last_settings_check(generation->config, problem))
        return EX_CONFIG;
    if (options->request < 0)
        loaded_describe(generation->config, options->options->count > 0, &generation->description);
    generation->rules =
        retry_rules_load(generation->config, NULL, options->queue_interval, problem);
    if (!generation->rules)
        return EX_CONFIG;
    return options->listen ? open_ports(generation, previous, problem) : EX_OK;
}

void generation_free(struct generation *generation)
{
    ports_close(&generation->ports);
    buffer_free(&generation->description);
    if (generation->rules)
        retry_rules_free(generation->rules);
    config_free(generation->own_config);
    *generation = (struct generation){0};
}

bool generation_open_log(const struct generation *generation, struct problem *problem)
{
    return log_open(generation->config->log, problem);
}

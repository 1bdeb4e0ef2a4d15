#include "scheduler/fleet_wait.h"

void fleet_wait_describe(const struct host *host, struct buffer *out)
{
    buffer_add_text(out, "the fleet's last try of ");
    host_describe(host, out);
    buffer_add_text(out, " has failed");
}

bool fleet_wait_explain(const struct retry_context *retry, const struct candidate *candidate,
                        struct buffer *out)
{
    if (!retry->config->shared_hints.name || !candidate->hosts)
        return false;
    for (size_t i = 0; i < candidate->hosts->count; i++) {
        if (decision_find_time(retry, candidate, HINT_FLEET, &candidate->hosts->items[i]) >=
            retry->now) {
            fleet_wait_describe(&candidate->hosts->items[i], out);
            return true;
        }
    }
    return false;
}

time_t fleet_wait_end(const struct retry_context *retry, const struct candidate *candidate,
                      const struct decision *decision, size_t path)
{
    const struct retry_case *situation = &decision->situation;
    const struct path_hint *found = &decision->hints[path];
    time_t last_try =
        found->hint
            ? retry_last_try_at(situation, &situation->paths[path])
            : retry_too_old_at(situation, decision_rule_if_refused(retry, candidate, found->host));

    return candidate->forced ? 0 : time_min(situation->returns_at, last_try);
}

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
    const struct retry_rule *rule =
        decision->hints[path].hint
            ? situation->paths[path].rule
            : decision_rule_if_refused(retry, candidate, decision->hints[path].host);

    return candidate->forced ? 0
                             : time_min(situation->returns_at, retry_too_old_at(situation, rule));
}

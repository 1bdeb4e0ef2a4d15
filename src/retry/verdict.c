#include "retry/verdict.h"

enum standing {
    DUE,
    WAITING,
    OWED,  /* its time is up, but it has a last try coming */
    SPENT, /* its time is up */
    STANDING_COUNT,
};

/* With queue_return, a rule says when to try but not when to stop, unless it allows no retry. */
static bool cutoff_counts(const struct retry_case *situation, const struct retry_rule *rule)
{
    return situation->returns_at == TIME_NEVER || retry_is_permanent(rule);
}

/* The ultimate timeout. Smail's duration 0 has none: it means one more try, after the interval. */
static time_t deadline_of(const struct retry_case *situation, const struct retry_rule *rule)
{
    if (!cutoff_counts(situation, rule) ||
        (rule && rule->dialect == DIALECT_SMAIL && retry_cutoff(rule) == 0))
        return TIME_NEVER;
    return situation->arrived + retry_cutoff(rule);
}

static enum standing standing_past_cutoff(const struct retry_case *situation,
                                          const struct retry_path *path)
{
    bool untried_is_fine = situation->delay_after_cutoff && path->rule->dialect != DIALECT_SMAIL;

    return path->shared && (untried_is_fine || path->history.last > situation->arrived) ? SPENT
                                                                                        : OWED;
}

static enum standing standing_of(const struct retry_case *situation, const struct retry_path *path,
                                 time_t now)
{
    const struct retry_history *history = &path->history;

    if (history->tries == 0)
        return path->tried ? WAITING : DUE;
    time_t deadline = deadline_of(situation, path->rule);
    bool past_cutoff =
        cutoff_counts(situation, path->rule) && retry_is_past_cutoff(path->rule, history);

    if (path->tried)
        return past_cutoff || history->last >= deadline ? SPENT : WAITING;
    if (path->forced || retry_next_try(path->rule, history, now) <= now)
        return DUE;
    if (now >= deadline || retry_is_permanent(path->rule))
        return path->shared && history->last >= deadline ? SPENT : OWED;
    return past_cutoff ? standing_past_cutoff(situation, path) : WAITING;
}

static time_t next_moment(const struct retry_case *situation, time_t now)
{
    time_t moment = situation->returns_at;

    for (size_t i = 0; i < situation->path_count; i++) {
        const struct retry_path *path = &situation->paths[i];
        time_t deadline = deadline_of(situation, path->rule);

        if (path->history.tries > 0 && retry_is_permanent(path->rule))
            continue; /* it has no next try of its own */
        moment = time_min(moment, retry_next_try(path->rule, &path->history, now));
        if (deadline > path->history.last && standing_of(situation, path, now) == WAITING)
            moment = time_min(moment, deadline);
    }
    return time_max(moment, now + 1);
}

static bool all_past_cutoff(const struct retry_case *situation)
{
    for (size_t i = 0; i < situation->path_count; i++)
        if (!retry_is_past_cutoff(situation->paths[i].rule, &situation->paths[i].history))
            return false;
    return true;
}

struct retry_verdict retry_judge(const struct retry_case *situation, time_t now)
{
    uint32_t paths[STANDING_COUNT] = {0};

    for (size_t i = 0; i < situation->path_count; i++)
        paths[standing_of(situation, &situation->paths[i], now)] |= UINT32_C(1) << i;
    if (paths[DUE])
        return (struct retry_verdict){RETRY_TRY, .paths = paths[DUE]};
    if (now >= situation->returns_at)
        return (struct retry_verdict){RETRY_RETURN};
    /* A last try is owed only when no other path has time left. */
    if (paths[WAITING])
        return (struct retry_verdict){RETRY_WAIT, .until = next_moment(situation, now)};
    if (paths[OWED])
        return (struct retry_verdict){RETRY_TRY, .paths = paths[OWED]};
    return (struct retry_verdict){all_past_cutoff(situation) ? RETRY_GIVE_UP : RETRY_TOO_OLD};
}

static void fail_paths(struct retry_forecast *forecast, uint32_t paths)
{
    for (size_t i = 0; i < forecast->situation.path_count; i++) {
        struct retry_path *path = &forecast->situation.paths[i];

        if (paths >> i & 1) {
            /* A chance of 0 takes the longest wait that the H algorithm allows. */
            retry_record_failure(path->rule, &path->history, forecast->now, 0);
            path->tried = true;
        }
    }
}

enum retry_action retry_forecast_next(struct retry_forecast *forecast)
{
    struct retry_case *situation = &forecast->situation;
    struct retry_verdict verdict;

    while ((verdict = retry_judge(situation, forecast->now)).action == RETRY_WAIT) {
        forecast->now = verdict.until;
        for (size_t i = 0; i < situation->path_count; i++)
            situation->paths[i].tried = situation->paths[i].forced = false;
    }
    enum retry_action action = verdict.action;
    for (; verdict.action == RETRY_TRY; verdict = retry_judge(situation, forecast->now))
        fail_paths(forecast, verdict.paths);
    return action;
}

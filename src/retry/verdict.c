#include "retry/verdict.h"

enum {
    SENDS_MAX = 2, /* hosts that one try sends content, or a password, to */
    RECHECK_INTERVAL = 5 * MINUTE,
    RELEASE_SHARE = 8, /* released mail has at least this part of the last cutoff left */
};

enum path_state {
    DUE,
    WAITING,
    OWED,  /* its time is up, but it has a last try coming */
    SPENT, /* its time is up */
    STATE_COUNT,
};

/* A set of paths for each state. */
struct path_states {
    uint32_t paths[STATE_COUNT];
    uint32_t put_off; /* due or owed, but left for the next try */
};

#define each_path(path, situation)                                                                 \
    for (const struct retry_path *path = (situation)->paths;                                       \
         path < (situation)->paths + (situation)->path_count; path++)

static uint32_t bit_of(const struct retry_case *situation, const struct retry_path *path)
{
    return UINT32_C(1) << (path - situation->paths);
}

static bool has_failed_with(const struct retry_path *path, enum error_trait trait)
{
    return path->history.tries > 0 && path->traits & trait;
}

static bool all_have_failed_with(const struct retry_case *situation, enum error_trait trait)
{
    each_path (path, situation)
        if (!has_failed_with(path, trait))
            return false;
    return true;
}

/* With queue_return, a rule says when to try but not when to stop, unless it allows no retry. */
static bool cutoff_counts(const struct retry_case *situation, const struct retry_rule *rule)
{
    return situation->returns_at == TIME_NEVER || retry_is_permanent(rule);
}

/* From when the rule's cutoff counts, for a clock that began at `start`. */
static time_t counts_from(const struct retry_case *situation, const struct retry_rule *rule,
                          time_t start)
{
    time_t cutoff = retry_cutoff(rule);

    start = time_max(start, situation->restarted);
    return situation->released > start + cutoff - cutoff / RELEASE_SHARE ? situation->released
                                                                         : start;
}

/* The failures, as far as they count toward the cutoff for this message. */
static struct retry_history counted(const struct retry_case *situation,
                                    const struct retry_path *path)
{
    struct retry_history history = path->history;

    history.first = counts_from(situation, path->rule, history.first);
    return history;
}

static bool is_past_cutoff(const struct retry_case *situation, const struct retry_path *path)
{
    struct retry_history history = counted(situation, path);

    return retry_is_past_cutoff(path->rule, &history);
}

/*
 * A warning names the time until which we will try. Late runs and other mail's last tries must not
 * move that, so a warned message goes by when the cutoff would strike with every try on time.
 */
static time_t promised_end(const struct retry_case *situation, const struct retry_path *path,
                           time_t now)
{
    struct retry_history history = counted(situation, path);

    if (!situation->warned || retry_cutoff(path->rule) == 0 ||
        time_max(now, history.next) <= history.first + retry_cutoff(path->rule))
        return TIME_NEVER;
    time_t end = retry_first_try_past_cutoff(path->rule, history.first);
    return end > situation->arrived ? end : TIME_NEVER;
}

time_t retry_too_old_at(const struct retry_case *situation, const struct retry_rule *rule)
{
    if (retry_is_permanent(rule))
        return situation->arrived;
    return counts_from(situation, rule, situation->arrived + situation->paced) + retry_cutoff(rule);
}

time_t retry_last_try_at(const struct retry_case *situation, const struct retry_path *path)
{
    return time_min(retry_too_old_at(situation, path->rule),
                    promised_end(situation, path, TIME_NEVER));
}

/* The ultimate timeout. Smail's duration 0 has none: it means one more try, after the interval. */
static time_t deadline_of(const struct retry_case *situation, const struct retry_path *path,
                          time_t now)
{
    const struct retry_rule *rule = path->rule;
    bool one_more_try = rule && rule->dialect == DIALECT_SMAIL && retry_cutoff(rule) == 0 &&
                        !(path->traits & ERROR_OURS);

    if (!cutoff_counts(situation, rule) || one_more_try)
        return TIME_NEVER;
    return time_min(retry_too_old_at(situation, rule), promised_end(situation, path, now));
}

static enum path_state state_past_cutoff(const struct retry_case *situation,
                                         const struct retry_path *path)
{
    bool untried_is_fine = situation->delay_after_cutoff && path->rule->dialect != DIALECT_SMAIL;

    return path->scope == SCOPE_HOST && (untried_is_fine || path->history.last > situation->arrived)
               ? SPENT
               : OWED;
}

static enum path_state state_of(const struct retry_case *situation, const struct retry_path *path,
                                time_t now)
{
    const struct retry_history *history = &path->history;

    if (history->tries == 0)
        return path->tried ? WAITING : DUE;
    time_t deadline = deadline_of(situation, path, now);
    bool past_cutoff = cutoff_counts(situation, path->rule) && is_past_cutoff(situation, path) &&
                       promised_end(situation, path, now) == TIME_NEVER;

    /* If the clock has been set back during the try, the failure may only seem to be late. */
    if (path->tried)
        return history->last <= now && (past_cutoff || history->last >= deadline) ? SPENT : WAITING;
    if (path->forced || retry_next_try(path->rule, history, now) <= now)
        return DUE;
    if (now >= deadline || retry_is_permanent(path->rule))
        return path->scope == SCOPE_HOST && history->last >= deadline ? SPENT : OWED;
    return past_cutoff ? state_past_cutoff(situation, path) : WAITING;
}

/* Every further host that is sent a message may deliver it, and each login may lock an account. */
static void limit_sends(const struct retry_case *situation, struct path_states *path_states)
{
    uint32_t open = path_states->paths[DUE] | path_states->paths[OWED];
    unsigned sends = 0;
    unsigned last_tries = 0;

    each_path (path, situation) {
        if (!has_failed_with(path, ERROR_SENT) || open & bit_of(situation, path))
            continue;
        sends++;
        last_tries += path_states->paths[SPENT] & bit_of(situation, path) &&
                      path->history.last >= retry_too_old_at(situation, path->rule);
    }
    if (sends < SENDS_MAX)
        return;
    path_states->paths[DUE] = path_states->paths[OWED] = 0;
    if (last_tries < SENDS_MAX)
        path_states->put_off = open;
}

/* If the try may not reach all of `paths`, it starts with those visited longest ago, or never. */
static struct retry_verdict try_among(const struct retry_case *situation, uint32_t paths)
{
    unsigned visited = 0;
    time_t earliest = TIME_NEVER;
    uint32_t first = 0;

    each_path (path, situation) {
        if (!(paths & bit_of(situation, path)))
            continue;
        time_t visit = has_failed_with(path, ERROR_SENT) ? path->history.last : -1;

        visited += visit >= 0;
        if (visit <= earliest)
            first = (visit == earliest ? first : 0) | bit_of(situation, path);
        earliest = time_min(earliest, visit);
    }
    bool reaches_all = visited < SENDS_MAX || __builtin_popcount(paths) <= SENDS_MAX;
    return (struct retry_verdict){RETRY_TRY, .paths = reaches_all ? paths : first};
}

static struct retry_verdict wait_for_next(const struct retry_case *situation,
                                          const struct path_states *path_states, time_t latest,
                                          time_t now)
{
    time_t moment = TIME_NEVER;

    each_path (path, situation) {
        uint32_t bit = bit_of(situation, path);
        time_t deadline = deadline_of(situation, path, now);

        if (path_states->put_off & bit ||
            (path->history.tries > 0 && retry_is_permanent(path->rule)))
            continue; /* it has no next try of its own */
        moment = time_min(moment, retry_next_try(path->rule, &path->history, now));
        if (deadline > path->history.last &&
            (path_states->paths[WAITING] & bit || path_states->put_off))
            moment = time_min(moment, deadline);
    }
    if (moment == TIME_NEVER)
        moment = now + RECHECK_INTERVAL;
    moment = time_min(moment, time_min(latest, situation->returns_at));
    return (struct retry_verdict){RETRY_WAIT, .until = time_max(moment, now + 1)};
}

/* A failure of our own network, or a DNS failure that may hide a host, delays the bounce. */
static time_t earliest_bounce(const struct retry_case *situation)
{
    if (all_have_failed_with(situation, ERROR_OURS))
        return situation->arrived + time_max(retry_cutoff(situation->paths[0].rule), DAY);
    return situation->incomplete ? situation->arrived + retry_cutoff(situation->lookup_rule) : 0;
}

static bool all_past_cutoff(const struct retry_case *situation)
{
    each_path (path, situation)
        if (!is_past_cutoff(situation, path))
            return false;
    return true;
}

/* Struggling hosts spread a last try over time, so it is their hints that tell when it is over. */
static bool has_had_last_tries(const struct retry_case *situation, time_t now)
{
    bool any_of_message = false;

    each_path (path, situation) {
        if (path->forced || path->history.last > now ||
            path->history.last < deadline_of(situation, path, now))
            return false;
        any_of_message |= path->scope == SCOPE_MESSAGE;
    }
    return any_of_message;
}

/*
 * A 5xx greeting counts against a message only if it came after the message, and is not stale. A
 * later refusal may have been meant for another of its recipients, so it counts only as a last try:
 * struggling hosts spread that over time.
 */
static bool refusal_counts(const struct retry_case *situation, const struct retry_path *path,
                           time_t now)
{
    const struct retry_history *history = &path->history;

    if (path->forced || history->last <= situation->arrived)
        return false;
    if (path->scope == SCOPE_MESSAGE)
        return history->last <= now && history->last >= deadline_of(situation, path, now);
    return retry_next_try(path->rule, history, now) > now;
}

static struct retry_verdict judge_turned_away(const struct retry_case *situation, time_t now)
{
    uint32_t owed = 0;
    unsigned sends = 0;

    each_path (path, situation)
        sends += path->tried && has_failed_with(path, ERROR_SENT);
    each_path (path, situation)
        if (!path->tried && (sends < SENDS_MAX || !has_failed_with(path, ERROR_SENT)) &&
            !refusal_counts(situation, path, now))
            owed |= bit_of(situation, path);
    return (struct retry_verdict){owed ? RETRY_TRY : RETRY_TURNED_AWAY, .paths = owed};
}

struct retry_verdict retry_judge(const struct retry_case *situation, time_t now)
{
    struct path_states path_states = {0};
    bool may_bounce = now >= earliest_bounce(situation);

    if (!situation->incomplete && all_have_failed_with(situation, ERROR_TURNED_AWAY))
        return judge_turned_away(situation, now);
    if (!may_bounce || !has_had_last_tries(situation, now))
        each_path (path, situation)
            path_states.paths[state_of(situation, path, now)] |= bit_of(situation, path);
    limit_sends(situation, &path_states);
    if (path_states.paths[DUE])
        return try_among(situation, path_states.paths[DUE]);
    if (now >= situation->returns_at)
        return (struct retry_verdict){RETRY_RETURN};
    /* A last try is owed only when no other path has time left. */
    if (path_states.paths[WAITING] || path_states.put_off)
        return wait_for_next(situation, &path_states, TIME_NEVER, now);
    if (path_states.paths[OWED])
        return try_among(situation, path_states.paths[OWED]);
    if (!may_bounce)
        return wait_for_next(situation, &path_states, earliest_bounce(situation), now);
    return (struct retry_verdict){all_past_cutoff(situation) ? RETRY_GIVE_UP : RETRY_TOO_OLD};
}

static void fail_path(struct retry_path *path, time_t now)
{
    if (path->traits & ERROR_OURS)
        path->history.first = now;
    /* A chance of 0 takes the longest wait that the H algorithm allows. */
    retry_record_failure(path->rule, &path->history, now, 0);
    path->tried = true;
}

enum retry_action retry_forecast_next(struct retry_forecast *forecast)
{
    struct retry_case *situation = &forecast->situation;
    struct retry_verdict verdict;

    while ((verdict = retry_judge(situation, forecast->now)).action == RETRY_WAIT) {
        bool warns = !situation->warned && forecast->warns_at && forecast->warns_at < verdict.until;

        forecast->now = warns ? time_max(forecast->now, forecast->warns_at) : verdict.until;
        situation->warned |= warns;
        for (size_t i = 0; i < situation->path_count; i++)
            situation->paths[i].tried = situation->paths[i].forced = false;
    }
    enum retry_action action = verdict.action;
    for (; verdict.action == RETRY_TRY; verdict = retry_judge(situation, forecast->now))
        fail_path(&situation->paths[__builtin_ctz(verdict.paths)], forecast->now);
    return action;
}

time_t retry_promise(struct retry_forecast forecast)
{
    struct retry_case *situation = &forecast.situation;

    situation->warned = true;
    /* One try gives a password to two hosts, but other mail may meanwhile try the rest. */
    for (size_t i = 0; i < situation->path_count; i++)
        if (situation->paths[i].scope == SCOPE_HOST)
            situation->paths[i].traits &= ~(unsigned)ERROR_SENT;
    while (retry_forecast_next(&forecast) == RETRY_TRY)
        for (size_t i = 0; i < situation->path_count; i++)
            if (situation->paths[i].tried)
                situation->paths[i].traits &= ~(unsigned)ERROR_OURS;
    return forecast.now;
}

/* The steps are: ask for the TXT record, read the cache, and then perhaps fetch and store. */
#include "net/sts.h"

#include <errno.h>
#include <stdlib.h>

#include "base/list.h"
#include "base/log.h"
#include "base/random.h"
#include "base/workers.h"
#include "net/sts_cache.h"

enum {
    THREADS = 4,
    STORES_PER_TIDYING = 1000, /* on average; by chance, as a run from cron can keep no count */
    /* The id is thus checked again before any mail is given up (section 5.1). */
    TTL_POLICY = MINUTE,
    TTL_NO_POLICY = HOUR,
};

struct sts {
    struct event_base *loop;
    struct dns *dns;
    const struct config *config;
    struct sts_helper helper;
    enum sts_user user;
    struct workers *workers; /* NULL until they are needed */
    struct list refreshes;   /* lookups that no mail waits for */
};

struct sts_lookup {
    struct sts *sts;
    char *domain;
    sts_callback *callback;
    void *context;
    struct list link; /* among the refreshes */

    struct dns_query *query;
    struct sts_id id; /* that the DNS gives */
    struct sts_fetch fetch;
    bool is_fresh;          /* the policy applies even if its max_age is 0 */
    struct problem trouble; /* with no text if there is none */
    struct sts_result result;

    struct task task;
    bool on_thread; /* which then has the next four fields to itself */
    struct sts_entry entry;
    bool disk_worked;
    bool may_be_cached; /* though it cannot be read */
    struct problem disk_problem;
    bool abandoned; /* freed meanwhile */
};

static void conclude(struct sts_lookup *lookup)
{
    struct sts_entry *entry = &lookup->entry;
    struct sts_result *result = &lookup->result;
    time_t now = clock_now();
    bool applies = lookup->is_fresh || sts_entry_is_valid(entry, now);

    if (applies) {
        result->ttl =
            time_min(result->ttl, time_max(entry->fetched + entry->policy.max_age - now, 0));
    } else {
        sts_policy_free(&entry->policy);
        result->trouble = *lookup->trouble.text ? lookup->trouble.text : NULL;
    }
    if (applies || *lookup->id.text)
        result->ttl = time_min(result->ttl, TTL_POLICY);
    result->policy = &entry->policy;
    lookup->callback(lookup->context, result);
}

static void use_disk(struct sts_lookup *lookup, struct task task)
{
    struct sts *sts = lookup->sts;

    if (!sts->workers)
        sts->workers = workers_new(sts->loop, THREADS);
    lookup->task = task;
    lookup->on_thread = true;
    workers_submit(sts->workers, &lookup->task);
}

/* Returns NULL if nobody waits for the lookup any more. */
static struct sts_lookup *back_from_disk(struct task *task)
{
    struct sts_lookup *lookup = CONTAINER_OF(task, struct sts_lookup, task);

    lookup->on_thread = false;
    if (!lookup->disk_worked && lookup->sts->user != STS_COMMAND)
        log_warning("%s", lookup->disk_problem.text);
    if (!lookup->abandoned)
        return lookup;
    sts_lookup_free(lookup);
    return NULL;
}

static void store(struct task *task)
{
    struct sts_lookup *lookup = CONTAINER_OF(task, struct sts_lookup, task);
    const char *spool = lookup->sts->config->spool;

    lookup->disk_worked =
        sts_cache_store(spool, lookup->domain, &lookup->entry, &lookup->disk_problem);
    if (random_bits() % STORES_PER_TIDYING == 0)
        sts_cache_tidy(spool, clock_now());
}

static void on_stored(struct task *task)
{
    struct sts_lookup *lookup = back_from_disk(task);

    if (lookup)
        conclude(lookup);
}

static void take_policy(struct sts_lookup *lookup)
{
    struct sts_entry *entry = &lookup->entry;
    struct sts_policy policy = lookup->fetch.policy;

    lookup->fetch.policy = entry->policy;
    *entry = (struct sts_entry){policy, lookup->id, clock_now()};
    lookup->is_fresh = true;
    if (lookup->sts->user != STS_COMMAND)
        log_info("fetched the MTA-STS policy of %s: id=%s mode=%s max_age=%s", lookup->domain,
                 entry->id.text, sts_mode_name(policy.mode), duration_text(policy.max_age).text);
}

/* Section 3.3 asks for a warning, except about a domain that has opted out. */
static void note_failure(struct sts_lookup *lookup)
{
    struct sts_entry *entry = &lookup->entry;
    bool is_cached = sts_entry_is_valid(entry, clock_now());

    entry->failed_id = lookup->id;
    entry->failed = clock_now();
    if (!is_cached || entry->policy.mode != STS_MODE_NONE)
        log_warning("cannot fetch the MTA-STS policy of %s, so %s applies: %s", lookup->domain,
                    is_cached ? "the cached one" : "none", lookup->fetch.problem.text);
}

static void on_fetched(struct sts_fetch *fetch, enum sts_frame outcome)
{
    struct sts_lookup *lookup = CONTAINER_OF(fetch, struct sts_lookup, fetch);

    if (outcome == STS_FETCHED) {
        take_policy(lookup);
    } else if (outcome == STS_FAILED && !lookup->disk_worked && lookup->sts->user != STS_COMMAND) {
        lookup->trouble = lookup->disk_problem; /* the cache may have a policy */
    } else if (outcome == STS_FAILED) {
        note_failure(lookup);
    } else {
        lookup->trouble = fetch->problem;
        log_warning("cannot fetch the MTA-STS policy of %s: %s", lookup->domain,
                    fetch->problem.text);
    }
    /* A failure must not overwrite a policy that we could not read. */
    if (lookup->sts->user != STS_COMMAND &&
        (outcome == STS_FETCHED || (outcome == STS_FAILED && lookup->disk_worked)))
        use_disk(lookup, (struct task){store, on_stored});
    else
        conclude(lookup);
}

static bool is_passing(int error)
{
    return error == EMFILE || error == ENFILE || error == ENOMEM;
}

static void load(struct task *task)
{
    struct sts_lookup *lookup = CONTAINER_OF(task, struct sts_lookup, task);
    const char *spool = lookup->sts->config->spool;
    struct problem *problem = &lookup->disk_problem;

    lookup->disk_worked = sts_cache_load(spool, lookup->domain, &lookup->entry, problem);
    /* A folder that stays closed, as after a wrong chown, must not stop every domain's mail. */
    lookup->may_be_cached = !lookup->disk_worked &&
                            (is_passing(problem->number) || sts_cache_has(spool, lookup->domain));
}

static void on_refreshed(void *lookup, const struct sts_result *result)
{
    sts_lookup_free(lookup);
}

static void refresh(struct sts *sts, const char *domain)
{
    list_each (link, &sts->refreshes)
        if (text_equal(CONTAINER_OF(link, struct sts_lookup, link)->domain, domain))
            return;
    struct sts_lookup *lookup = sts_lookup_start(sts, domain, on_refreshed, NULL);

    lookup->context = lookup;
    list_append(&sts->refreshes, &lookup->link);
}

static void on_loaded(struct task *task)
{
    struct sts_lookup *lookup = back_from_disk(task);

    if (!lookup)
        return;
    struct sts *sts = lookup->sts;

    if (lookup->may_be_cached &&
        (sts->user != STS_COMMAND || is_passing(lookup->disk_problem.number)))
        lookup->trouble = lookup->disk_problem;
    if (!sts_entry_wants_fetch(&lookup->entry, &lookup->id, clock_now())) {
        conclude(lookup);
        return;
    }
    if (!*lookup->id.text)
        lookup->id = lookup->entry.id;
    if (sts->user == STS_DAEMON && lookup->callback != on_refreshed &&
        sts_entry_is_valid(&lookup->entry, clock_now()) &&
        text_equal(lookup->id.text, lookup->entry.id.text)) {
        refresh(sts, lookup->domain);
        conclude(lookup);
        return;
    }
    lookup->fetch = (struct sts_fetch){sts->loop, sts->config, sts->helper, on_fetched, sts->dns};
    sts_fetch_start(&lookup->fetch, lookup->domain);
}

static void on_record(void *context, const struct dns_answer *answer)
{
    struct sts_lookup *lookup = context;

    lookup->query = NULL;
    lookup->id = sts_find_id(answer);
    lookup->result.ttl =
        time_min(answer->ttl, dns_answer_failed(answer) ? TTL_POLICY : TTL_NO_POLICY);
    if (answer->status == DNS_NOT_ASKED)
        problem_set(&lookup->trouble, "%s", answer->cause);
    use_disk(lookup, (struct task){load, on_loaded});
}

struct sts_lookup *sts_lookup_start(struct sts *sts, const char *domain, sts_callback *callback,
                                    void *context)
{
    struct sts_lookup *lookup = mem_alloc(sizeof *lookup);
    char *name = mem_format("_mta-sts.%s", domain);

    *lookup = (struct sts_lookup){sts, mem_strdup(domain), callback, context};
    list_init(&lookup->link);
    lookup->query = dns_ask(sts->dns, name, DNS_TXT, on_record, lookup);
    free(name);
    return lookup;
}

void sts_lookup_free(struct sts_lookup *lookup)
{
    if (!lookup)
        return;
    lookup->abandoned = true;
    list_remove(&lookup->link);
    if (lookup->on_thread)
        return;
    dns_cancel(lookup->query);
    sts_fetch_end(&lookup->fetch);
    sts_policy_free(&lookup->entry.policy);
    free(lookup->domain);
    free(lookup);
}

struct sts *sts_new(struct event_base *loop, struct dns *dns, const struct config *config,
                    struct sts_helper helper, enum sts_user user)
{
    struct sts *sts = mem_alloc(sizeof *sts);

    *sts = (struct sts){loop, dns, config, helper, user};
    list_init(&sts->refreshes);
    return sts;
}

void sts_free(struct sts *sts)
{
    list_each (link, &sts->refreshes)
        sts_lookup_free(CONTAINER_OF(link, struct sts_lookup, link));
    if (sts->workers)
        workers_free(sts->workers);
    free(sts);
}

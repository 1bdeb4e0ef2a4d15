#include "route/aliases.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sysexits.h>
#include <unistd.h>

#include "base/checksum.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/text.h"
#include "config/last_writer.h"
#include "route/alias_db.h"
#include "route/alias_text.h"
#include "route/targets.h"
#include "route/version.h"
#include "route/watch.h"

enum {
    WAIT_MS = 3 * VERSION_QUIET_MS, /* for a file that keeps changing; then the old table serves */
};

enum source {
    SOURCE_NONE,
    SOURCE_TEXT,
    SOURCE_DATABASE,
};

struct aliases {
    const char *path;
    unsigned flags;
    struct watch *watch;
    struct last_read copy;  /* without a spool if there is none */
    struct workers *writer; /* of the copy; only the runner has one */
    enum source source;
    struct stat version;    /* of the text as it was last read; zero if the file was missing */
    bool is_current;        /* the source says what that text does; if not, `problem` says why */
    int64_t changing_since; /* these two by the steady clock, while the text is changing */
    int64_t changing_seen;
    struct table entries;
    GDBM_FILE db;
    bool prefers_text; /* at the next reading */
    struct problem problem;
};

static uint64_t checksum_of_text(const struct file_text *text)
{
    return checksum_of(buffer_text(&text->bytes), text->bytes.length, 0);
}

/* A text with NUL bytes fails, as they may have replaced entries, but gives those that are left. */
static bool parse_text(const char *path, unsigned flags, const struct file_text *text,
                       struct table *entries, struct problem *problem)
{
    struct textfile file;
    bool valid = targets_decode(&file, &text->bytes, path, problem);

    alias_text_parse(&file, flags & ALIASES_VIRTUAL, entries);
    textfile_close(&file);
    return valid;
}

static struct aliases_summary check_entries(const char *path, unsigned flags,
                                            const struct table *entries)
{
    struct aliases_summary summary = {entries->count};

    table_each (entry, entries) {
        const struct alias *alias = CONTAINER_OF(entry, struct alias, entry);
        bool is_misplaced = !(flags & ALIASES_VIRTUAL) && strchr(alias->name, '@');
        struct recipients targets = {0};
        struct problem problem;

        if (alias->repeated) {
            log_warning("%s:%u: ignored, because line %u already defines %s", path, alias->repeated,
                        alias->line, alias->name);
            summary.ignored++;
        }
        if (!alias_text_targets(alias->value, &targets, &problem)) {
            log_warning("%s:%u: %s; mail for \"%s\" waits", path, alias->line, problem.text,
                        alias->name);
            summary.mistakes++;
        } else if (is_misplaced) {
            log_warning(
                "%s:%u: \"%s\" is ignored, because a name with a domain belongs in virtual_aliases",
                path, alias->line, alias->name);
            summary.ignored++;
        }
        recipients_free(&targets);
    }
    return summary;
}

struct aliases *aliases_new(const char *path, unsigned flags)
{
    struct aliases *aliases = mem_alloc(sizeof *aliases);
    enum watch_kind kind = flags & ALIASES_GUARDED    ? WATCH_BLOCKING
                           : flags & ALIASES_OPTIONAL ? WATCH_OPTIONAL
                                                      : WATCH_REQUIRED;

    aliases->path = path;
    aliases->flags = flags;
    aliases->watch = path ? watch_new(path, kind) : NULL;
    return aliases;
}

struct aliases *aliases_of_settings(const struct config *config, unsigned flags,
                                    struct workers *writer)
{
    bool is_virtual = flags & ALIASES_VIRTUAL;
    const char *setting = is_virtual ? "virtual_aliases" : "aliases";
    bool is_named = config_is_set(config, setting);
    struct aliases *aliases = aliases_new(is_virtual ? config->virtual_aliases : config->aliases,
                                          flags | (is_named ? 0 : ALIASES_OPTIONAL));

    aliases->copy = (struct last_read){config->spool, setting, aliases->path, .any_path = is_named};
    aliases->writer = writer;
    if (writer && !aliases->path)
        last_writer_submit(writer, &aliases->copy, NULL);
    return aliases;
}

static void unload(struct aliases *aliases)
{
    if (aliases->db)
        (void)gdbm_close(aliases->db);
    aliases->db = NULL;
    alias_text_free(&aliases->entries);
    aliases->source = SOURCE_NONE;
}

void aliases_free(struct aliases *aliases)
{
    if (!aliases)
        return;
    unload(aliases);
    watch_free(aliases->watch);
    free(aliases);
}

/* With a NULL text, any sound database will do. */
static bool use_database(struct aliases *aliases, const struct file_text *text)
{
    struct problem problem;
    uint64_t made_from;

    if ((aliases->flags & ALIASES_GUARDED) || !watch_is_local(aliases->watch))
        return false;
    GDBM_FILE db = alias_db_open(aliases->path, &made_from, &problem);

    if (db && (!text || made_from == checksum_of_text(text))) {
        unload(aliases);
        aliases->db = db;
        aliases->source = SOURCE_DATABASE;
        return true;
    }
    if (db) {
        problem_set(&problem, "%s has changed since it was compiled", aliases->path);
        (void)gdbm_close(db);
    }
    if (text && problem.number != ENOENT)
        log_warning("%s; using the text until newaliases is run", problem.text);
    return false;
}

static bool has_sound_entry(const struct table *entries)
{
    struct recipients targets = {0};
    struct problem unused;
    bool found = false;

    table_each (entry, entries)
        found = found || alias_text_targets(CONTAINER_OF(entry, struct alias, entry)->value,
                                            &targets, &unused);
    recipients_free(&targets);
    return found;
}

/* Fails unless it has the whole text. Keeps the old table if nothing is left of that. */
static bool use_text(struct aliases *aliases, const struct file_text *text)
{
    struct table entries = {0};

    if ((aliases->flags & ALIASES_GUARDED) &&
        !user_controls(geteuid(), aliases->path, &text->status))
        return problem_set(&aliases->problem,
                           "%s may name no command, file or list, because others can write it",
                           aliases->path);
    bool is_whole = parse_text(aliases->path, aliases->flags, text, &entries, &aliases->problem);
    if (!is_whole && !has_sound_entry(&entries)) {
        alias_text_free(&entries);
        return false;
    }
    if (aliases->writer)
        (void)check_entries(aliases->path, aliases->flags, &entries);
    unload(aliases);
    aliases->entries = entries;
    aliases->source = SOURCE_TEXT;
    return is_whole;
}

static bool was_compiled_since(const struct aliases *aliases, time_t since)
{
    char *path = mem_format("%s.gdbm", aliases->path);
    bool is_newer = watch_is_local(aliases->watch) && version_of(path).st_mtime >= since;

    free(path);
    return is_newer;
}

/* Uses the last table that could be read, or else the newer of the database and the copy. */
static void fall_back(struct aliases *aliases)
{
    struct file_text text = {0};
    time_t saved = 0;

    aliases->is_current = false;
    if (aliases->source != SOURCE_NONE)
        return;
    bool has_copy = aliases->copy.spool && last_read_load(&aliases->copy, &text.bytes, &saved);

    if (!(was_compiled_since(aliases, saved) && use_database(aliases, NULL)) && has_copy)
        (void)use_text(aliases, &text); /* it was whole when it was saved */
    buffer_free(&text.bytes);
}

/* Fails, and changes nothing, if the file is no longer at that version. */
static bool load(struct aliases *aliases, const struct stat *version)
{
    struct file_text text = {0};
    bool is_read = watch_read(aliases->watch, &text, &aliases->problem);
    bool is_missing = !is_read && aliases->problem.number == ENOENT;
    bool is_same = !(is_read || is_missing) || version_equal(version, &text.status);

    if (is_same) {
        aliases->version = *version;
        aliases->is_current =
            is_read &&
            ((!aliases->prefers_text && use_database(aliases, &text)) || use_text(aliases, &text));
        aliases->prefers_text = false;
        if (!aliases->is_current)
            fall_back(aliases);
        else if (aliases->writer)
            last_writer_submit(aliases->writer, &aliases->copy, &text.bytes);
    }
    /* Without the file, users still get their mail. Unless it is optional, unknown names wait. */
    if (is_same && is_missing && aliases->source == SOURCE_NONE) {
        aliases->source = SOURCE_TEXT;
        aliases->is_current = aliases->flags & ALIASES_OPTIONAL;
    }
    buffer_free(&text.bytes);
    return is_same;
}

/* Whether the last edit seems to be complete. Some editors remove the file for a moment. */
static bool is_stable(const struct aliases *aliases, const struct stat *version, int64_t seen_ms,
                      int64_t waited)
{
    bool vanished = !version->st_ino && aliases->version.st_ino;

    return vanished ? waited >= VERSION_QUIET_MS : version_is_quiet(version, seen_ms);
}

/* Goes on without the text, until the next lookup. */
static void stop_waiting(struct aliases *aliases, const char *reason)
{
    const struct problem before = aliases->problem;

    problem_set(&aliases->problem, "%s %s", aliases->path, reason);
    aliases->problem.number = EAGAIN;
    if (!text_equal(before.text, aliases->problem.text))
        log_warning("%s", aliases->problem.text);
    fall_back(aliases);
}

/* Returns false if it is worth waiting for the text. */
static bool refresh(struct aliases *aliases)
{
    struct stat version;
    int64_t seen_ms;
    const enum lookup look = watch_look(aliases->watch, &version, &seen_ms);

    if (look == LOOKUP_FAILED)
        stop_waiting(aliases, "cannot be read: its file system does not answer");
    if (look != LOOKUP_FOUND)
        return look == LOOKUP_FAILED;
    bool unchanged = aliases->source != SOURCE_NONE && version_equal(&version, &aliases->version);
    struct problem before = aliases->problem;

    /* A failed system call may work next time; the same text will not. */
    if (unchanged && (aliases->is_current || !aliases->problem.number))
        return true;
    int64_t now = clock_steady_ms();
    if (!aliases->changing_seen || now - aliases->changing_seen > WAIT_MS)
        aliases->changing_since = now;
    int64_t waited = now - aliases->changing_since;

    if (is_stable(aliases, &version, seen_ms, waited) && load(aliases, &version)) {
        aliases->changing_seen = 0;
        if (aliases->is_current)
            aliases->problem = (struct problem){0};
        else if (!text_equal(before.text, aliases->problem.text))
            log_error("%s", aliases->problem.text);
        return true;
    }
    aliases->changing_seen = now;
    if (waited < WAIT_MS)
        watch_expire(aliases->watch);
    else
        stop_waiting(aliases, "is being changed");
    return waited >= WAIT_MS;
}

static bool fetch(struct aliases *aliases, const char *name, char **value, unsigned *line,
                  struct problem *problem)
{
    if (aliases->source == SOURCE_DATABASE) {
        if (alias_db_fetch(aliases->db, name, value, line))
            return true;
        unload(aliases);
        return problem_set(problem, "cannot read %s.gdbm", aliases->path);
    }
    if (aliases->source != SOURCE_TEXT) {
        *problem = aliases->problem;
        return false;
    }
    struct table_entry *entry = table_find(&aliases->entries, name);
    if (entry) {
        const struct alias *alias = CONTAINER_OF(entry, struct alias, entry);

        *value = mem_strdup(alias->value);
        *line = alias->line;
    }
    return true;
}

static enum lookup find(struct aliases *aliases, const char *name, struct recipients *targets,
                        struct problem *problem)
{
    char *value = NULL;
    unsigned line = 0;

    if (!aliases->path)
        return LOOKUP_MISSING;
    if (!refresh(aliases))
        return LOOKUP_PENDING;
    if (!fetch(aliases, name, &value, &line, problem))
        return LOOKUP_FAILED;
    if (!value || text_equal_nocase(value, ALIAS_UNKNOWN)) {
        free(value);
        return LOOKUP_MISSING;
    }
    bool valid = alias_text_targets(value, targets, problem) ||
                 problem_prefix(problem, "%s:%u", aliases->path, line);
    free(value);
    return valid ? LOOKUP_FOUND : LOOKUP_FAILED;
}

enum lookup aliases_find(struct aliases *aliases, const char *name, struct recipients *targets,
                         struct problem *problem)
{
    enum lookup lookup = find(aliases, name, targets, problem);

    if (lookup != LOOKUP_FAILED || aliases->source != SOURCE_DATABASE || !aliases->is_current)
        return lookup;
    /* An older release may have compiled a line that it did not understand. */
    unload(aliases);
    aliases->prefers_text = true;
    return find(aliases, name, targets, problem);
}

enum lookup aliases_has(struct aliases *aliases, const char *name)
{
    char *value = NULL;
    unsigned line;
    struct problem unused;

    if (!aliases->path)
        return LOOKUP_MISSING;
    if (!refresh(aliases))
        return LOOKUP_PENDING;
    if (!fetch(aliases, name, &value, &line, &unused))
        return LOOKUP_FAILED;
    enum lookup lookup = value ? LOOKUP_FOUND : LOOKUP_MISSING;

    free(value);
    return lookup;
}

void aliases_pause(void)
{
    (void)nanosleep(&(struct timespec){.tv_nsec = ALIASES_PAUSE_MS * 1000000L}, NULL);
}

bool aliases_confirm(struct aliases *aliases)
{
    return !aliases->path || watch_confirm(aliases->watch);
}

bool aliases_may_lack_names(const struct aliases *aliases, struct problem *problem)
{
    if (!aliases->path || aliases->is_current)
        return false;
    *problem = aliases->problem;
    return true;
}

int aliases_check(const char *path, unsigned flags, bool compile, struct aliases_summary *summary,
                  struct problem *problem)
{
    struct file_text text = {0};
    struct table entries = {0};
    int status = !file_text_read(path, &text, problem)                ? EX_NOINPUT
                 : !parse_text(path, flags, &text, &entries, problem) ? EX_DATAERR
                                                                      : EX_OK;

    *summary = check_entries(path, flags, &entries);
    if (status == EX_OK && compile &&
        !alias_db_write(path, &text.status, checksum_of_text(&text), &entries, problem))
        status = problem->number == EACCES ? EX_NOPERM : EX_CANTCREAT;
    alias_text_free(&entries);
    buffer_free(&text.bytes);
    return status;
}

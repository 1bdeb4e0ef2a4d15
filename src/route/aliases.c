#include "route/aliases.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sysexits.h>
#include <unistd.h>

#include "base/checksum.h"
#include "base/clock.h"
#include "base/io.h"
#include "base/log.h"
#include "route/alias_db.h"
#include "route/alias_text.h"
#include "route/targets.h"

enum {
    TEXT_SIZE_MAX = 256 << 20,
    QUIET_MS = 200, /* a file that changed more recently may be half written */
};

enum source {
    SOURCE_NONE,
    SOURCE_TEXT,
    SOURCE_DATABASE,
    SOURCE_BROKEN,
};

struct aliases {
    const char *path;
    unsigned flags;
    enum source source;
    struct stat version; /* of the text behind the source; zero if the file was missing */
    bool restless;       /* it changed again while we waited, so waiting is no use */
    struct table entries;
    GDBM_FILE db;
    struct problem problem; /* for SOURCE_BROKEN */
};

struct text {
    struct buffer bytes;
    struct stat status;
    uint64_t checksum;
};

static bool read_text(const char *path, struct text *text, struct problem *problem)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY | O_NONBLOCK);
    bool done =
        fd >= 0 && io_read_all(fd, &text->bytes, TEXT_SIZE_MAX) && fstat(fd, &text->status) == 0;

    io_close(&fd);
    if (!done)
        return problem_errno(problem, "cannot read %s", path);
    text->checksum = checksum_of(buffer_text(&text->bytes), text->bytes.length, 0);
    return true;
}

static bool parse_text(const char *path, unsigned flags, const struct text *text,
                       struct table *entries, struct problem *problem)
{
    struct textfile file;
    bool valid =
        textfile_decode(&file, buffer_text(&text->bytes), text->bytes.length, path, problem) &&
        alias_text_parse(&file, flags & ALIASES_VIRTUAL, entries, problem);

    textfile_close(&file);
    return valid;
}

static bool parse_value(const char *path, unsigned line, const char *value,
                        struct recipients *targets, struct problem *problem)
{
    size_t before = targets->count;

    if (targets_parse(value, targets, problem) &&
        (targets->count > before || problem_set(problem, "the alias has no recipients")))
        return true;
    recipients_truncate(targets, before);
    return problem_prefix(problem, "%s:%u", path, line);
}

struct aliases *aliases_new(const char *path, unsigned flags)
{
    struct aliases *aliases = mem_alloc(sizeof *aliases);

    aliases->path = path;
    aliases->flags = flags;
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
    if (aliases)
        unload(aliases);
    free(aliases);
}

static struct stat version_of(const char *path)
{
    struct stat status;

    return stat(path, &status) == 0 ? status : (struct stat){0};
}

static int64_t changed_ms(const struct stat *version)
{
    return (int64_t)version->st_ctim.tv_sec * 1000 + version->st_ctim.tv_nsec / 1000000;
}

static bool same_version(const struct stat *left, const struct stat *right)
{
    return left->st_dev == right->st_dev && left->st_ino == right->st_ino &&
           left->st_size == right->st_size && changed_ms(left) == changed_ms(right);
}

/* Whether the writer of this version seems to be done. Editors also move a file away for a while.
 */
static bool has_settled(const struct aliases *aliases, const struct stat *version)
{
    bool vanished = !version->st_ino && aliases->version.st_ino;
    int64_t age = vanished ? 0 : clock_now_ms() - changed_ms(version);

    if (age < 0 || age >= QUIET_MS)
        return true;
    if (aliases->restless && !vanished)
        return false;
    struct timespec rest = {.tv_nsec = (long)(QUIET_MS - age) * 1000000};
    while (nanosleep(&rest, &rest) < 0 && errno == EINTR)
        continue;
    struct stat later = version_of(aliases->path);
    return same_version(version, &later);
}

/* With a NULL text, any sound database will do. */
static bool use_database(struct aliases *aliases, const struct text *text)
{
    struct problem problem;
    uint64_t made_from;

    if (aliases->flags & ALIASES_GUARDED)
        return false;
    aliases->db = alias_db_open(aliases->path, &made_from, &problem);
    if (aliases->db && (!text || made_from == text->checksum)) {
        aliases->source = SOURCE_DATABASE;
        return true;
    }
    if (aliases->db)
        problem_set(&problem, "%s has changed since it was compiled", aliases->path);
    if (text && problem.number != ENOENT)
        log_warning("%s; using the text until newaliases is run", problem.text);
    unload(aliases);
    return false;
}

static bool use_text(struct aliases *aliases, const struct text *text)
{
    if ((aliases->flags & ALIASES_GUARDED) &&
        !user_controls(geteuid(), aliases->path, &text->status))
        return problem_set(&aliases->problem,
                           "%s may name no command, file or list, because others can write it",
                           aliases->path);
    return parse_text(aliases->path, aliases->flags, text, &aliases->entries, &aliases->problem);
}

/* Fails, and keeps the old table, if the file is no longer at that version. */
static bool load(struct aliases *aliases, const struct stat *version)
{
    struct text text = {0};
    bool is_read = read_text(aliases->path, &text, &aliases->problem);
    bool is_missing = !is_read && aliases->problem.number == ENOENT;
    bool is_current = !(is_read || is_missing) || same_version(version, &text.status);

    if (is_current) {
        unload(aliases);
        aliases->version = *version;
    }
    if (is_current && !(is_read && use_database(aliases, &text))) {
        bool usable =
            is_read ? use_text(aliases, &text) : is_missing && (aliases->flags & ALIASES_OPTIONAL);

        aliases->source = usable ? SOURCE_TEXT : SOURCE_BROKEN;
    }
    buffer_free(&text.bytes);
    return is_current;
}

static void refresh(struct aliases *aliases)
{
    struct stat version = version_of(aliases->path);
    bool was_broken = aliases->source == SOURCE_BROKEN;
    bool unchanged = aliases->source != SOURCE_NONE && same_version(&version, &aliases->version);

    /* A failed system call may work next time; the same text will not. */
    if (unchanged && !(was_broken && aliases->problem.number))
        return;
    aliases->restless = !has_settled(aliases, &version) || !load(aliases, &version);
    if (aliases->restless && aliases->source == SOURCE_NONE && !use_database(aliases, NULL))
        problem_set(&aliases->problem, "%s is being changed", aliases->path);
    if (aliases->source == SOURCE_BROKEN && !aliases->restless && !(unchanged && was_broken))
        log_error("%s", aliases->problem.text);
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

enum lookup aliases_find(struct aliases *aliases, const char *name, struct recipients *targets,
                         struct problem *problem)
{
    char *value = NULL;
    unsigned line = 0;

    if (!aliases->path)
        return LOOKUP_MISSING;
    refresh(aliases);
    if (!fetch(aliases, name, &value, &line, problem))
        return LOOKUP_FAILED;
    if (!value)
        return LOOKUP_MISSING;
    bool valid = parse_value(aliases->path, line, value, targets, problem);
    free(value);
    return valid ? LOOKUP_FOUND : LOOKUP_FAILED;
}

static bool check_entries(const char *path, unsigned flags, const struct table *entries)
{
    bool valid = true;

    table_each (entry, entries) {
        const struct alias *alias = CONTAINER_OF(entry, struct alias, entry);
        struct recipients targets = {0};
        struct problem problem;

        if (alias->repeated)
            log_warning("%s:%u: ignored, because line %u already defines %s", path, alias->repeated,
                        alias->line, alias->name);
        if (!(flags & ALIASES_VIRTUAL) && strchr(alias->name, '@'))
            log_warning("%s:%u: ignored, because a name with a domain belongs in virtual_aliases",
                        path, alias->line);
        if (!parse_value(path, alias->line, alias->value, &targets, &problem)) {
            log_error("%s", problem.text);
            valid = false;
        }
        recipients_free(&targets);
    }
    return valid;
}

int aliases_compile(const char *path, unsigned flags, size_t *count)
{
    struct text text = {0};
    struct table entries = {0};
    struct problem problem;
    int status = EX_OK;

    if (!read_text(path, &text, &problem)) {
        status = EX_NOINPUT;
    } else if (!parse_text(path, flags, &text, &entries, &problem)) {
        status = EX_DATAERR;
    } else if (!check_entries(path, flags, &entries)) {
        problem_set(&problem, "%s was not compiled", path);
        status = EX_DATAERR;
    } else if (!alias_db_write(path, &text.status, text.checksum, &entries, &problem)) {
        status = problem.number == EACCES ? EX_NOPERM : EX_CANTCREAT;
    }
    if (status != EX_OK)
        log_error("%s", problem.text);
    *count = entries.count;
    alias_text_free(&entries);
    buffer_free(&text.bytes);
    return status;
}

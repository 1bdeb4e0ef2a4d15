#include "route/alias_db.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/checksum.h"
#include "base/io.h"
#include "base/wire.h"
#include "route/alias_text.h"

/* No name holds a newline. The value is the checksum of the text, and the sum over the entries. */
#define SEAL_KEY "\nseal 1"

/* GDBM changes no key, but its type does not say so. */
static datum key_of(const char *name)
{
    return (datum){(char *)(uintptr_t)name, (int)strlen(name) + 1}; /* NOLINT(*-int-to-ptr) */
}

static uint64_t entry_checksum(datum key, datum value)
{
    return checksum_of(value.dptr, (size_t)value.dsize,
                       checksum_of(key.dptr, (size_t)key.dsize, 0));
}

static bool store(GDBM_FILE db, const char *name, struct buffer *record, uint64_t *sum)
{
    datum value = {record->data, (int)record->length};
    bool stored = gdbm_store(db, key_of(name), value, GDBM_INSERT) == 0;

    *sum += entry_checksum(key_of(name), value);
    buffer_free(record);
    return stored;
}

static bool store_all(GDBM_FILE db, const struct table *entries, uint64_t text_checksum)
{
    struct buffer record = {0};
    uint64_t sum = 0;

    table_each (entry, entries) {
        const struct alias *alias = CONTAINER_OF(entry, struct alias, entry);

        wire_add_number(&record, alias->line);
        wire_add_text(&record, alias->value);
        if (!store(db, alias->name, &record, &sum))
            return false;
    }
    wire_add_number(&record, text_checksum);
    wire_add_number(&record, sum);
    return store(db, SEAL_KEY, &record, &sum);
}

/* Takes over `fd`. */
static bool fill(int fd, const char *name, const struct stat *text, uint64_t text_checksum,
                 const struct table *entries)
{
    GDBM_FILE db = gdbm_fd_open(fd, name, 0, GDBM_NEWDB | GDBM_NOLOCK | GDBM_NOMMAP, NULL);

    if (!db) {
        io_close(&fd);
        return false;
    }
    bool done = store_all(db, entries, text_checksum) &&
                (geteuid() != 0 || fchown(fd, text->st_uid, text->st_gid) == 0) &&
                fchmod(fd, text->st_mode & 0644) == 0 && gdbm_sync(db) == 0;
    int cause = errno;
    if (gdbm_close(db) != 0)
        return false;
    errno = cause;
    return done;
}

/* The folder is not synced: an old database that comes back is found to be stale. */
bool alias_db_write(const char *path, const struct stat *text, uint64_t text_checksum,
                    const struct table *entries, struct problem *problem)
{
    char *name = mem_format("%s.gdbm", path);
    char *temporary = mem_format("%s.XXXXXX", name);
    int fd = mkostemp(temporary, O_CLOEXEC);
    bool done = fd >= 0 && fill(fd, temporary, text, text_checksum, entries) &&
                rename(temporary, name) == 0;

    if (!done)
        problem_errno(problem, "cannot write %s", name);
    if (!done && fd >= 0)
        (void)unlink(temporary);
    free(temporary);
    free(name);
    return done;
}

/* Sums all entries but the seal. The limit ends a walk that damage has made circular. */
static uint64_t sum_entries(GDBM_FILE db, off_t limit)
{
    uint64_t sum = 0;
    datum key = gdbm_firstkey(db);

    while (key.dptr && limit-- > 0) {
        datum value = gdbm_fetch(db, key);
        datum next = gdbm_nextkey(db, key);

        if (value.dptr && key.dsize > 0 && key.dptr[0] != SEAL_KEY[0])
            sum += entry_checksum(key, value);
        free(value.dptr);
        free(key.dptr);
        key = next;
    }
    free(key.dptr);
    return sum;
}

static bool is_sound(GDBM_FILE db, uint64_t *text_checksum)
{
    datum seal = gdbm_fetch(db, key_of(SEAL_KEY));
    struct stat status;

    if (!seal.dptr)
        return false;
    struct wire in = wire_over(seal.dptr, (size_t)seal.dsize);
    *text_checksum = wire_number(&in, UINT64_MAX);
    uint64_t sum = wire_number(&in, UINT64_MAX);
    free(seal.dptr);
    return wire_finished(&in) && fstat(gdbm_fdesc(db), &status) == 0 &&
           sum_entries(db, status.st_size) == sum;
}

GDBM_FILE alias_db_open(const char *path, uint64_t *text_checksum, struct problem *problem)
{
    char *name = mem_format("%s.gdbm", path);
    GDBM_FILE db =
        gdbm_open(name, 0, GDBM_READER | GDBM_NOLOCK | GDBM_NOMMAP | GDBM_CLOEXEC, 0, NULL);

    if (!db && gdbm_errno == GDBM_FILE_OPEN_ERROR) {
        problem_errno(problem, "cannot open %s", name);
    } else if (!db || !is_sound(db, text_checksum)) {
        problem_set(problem, "%s is damaged", name);
        if (db)
            (void)gdbm_close(db);
        db = NULL;
    }
    free(name);
    return db;
}

bool alias_db_fetch(GDBM_FILE db, const char *name, char **value, unsigned *line)
{
    datum record = gdbm_fetch(db, key_of(name));

    *value = NULL;
    if (!record.dptr)
        return gdbm_errno == GDBM_ITEM_NOT_FOUND;
    struct wire in = wire_over(record.dptr, (size_t)record.dsize);
    *line = (unsigned)wire_number(&in, UINT32_MAX);
    const char *text = wire_text(&in);
    if (wire_finished(&in))
        *value = mem_strdup(text);
    free(record.dptr);
    return *value != NULL;
}

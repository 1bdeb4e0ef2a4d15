#include "cmd/token/account.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/identity.h"
#include "base/io.h"
#include "base/textfile.h"

enum {
    PATIENCE = 20, /* less than the transport's own, so that it hears the reason */
    CA_SIZE_MAX = 4 << 20,
};

#define FIELD(name) #name, offsetof(struct account, name)

static const struct field {
    const char *name;
    size_t offset;
} fields[] = {
    {FIELD(token_url)}, {FIELD(client_id)},     {FIELD(client_secret)}, {FIELD(scope)},
    {FIELD(grant)},     {FIELD(authorize_url)}, {FIELD(redirect_uri)},  {FIELD(ca_file)},
    {FIELD(proxy)},     {FIELD(timeout)},
};

static char **slot_of(struct account *account, const struct field *field)
{
    return (char **)((char *)account + field->offset);
}

/* No part of a bad line is shown, as it may be a secret. */
static bool add_line(struct account *account, char *line, struct problem *problem)
{
    line = text_trim(textfile_uncomment(line));
    if (!*line)
        return true;
    const char *name = text_trim(strsep(&line, "="));

    for (const struct field *field = fields; line && field < fields + COUNT_OF(fields); field++) {
        if (!text_equal_nocase(name, field->name))
            continue;
        const char *value = text_trim(textfile_unquote(text_trim(line)));

        mem_replace(slot_of(account, field), *value ? value : NULL);
        return true;
    }
    return problem_set(problem, "expected NAME = VALUE, with a name from ringtwice-token(8)");
}

static bool read_lines(struct account *account, int fd, const char *path, struct problem *problem)
{
    struct textfile file;
    bool valid = textfile_read(&file, fd, path, problem);

    for (char *line; valid && (line = textfile_line(&file));)
        valid = add_line(account, line, problem) || textfile_blame(&file, problem);
    textfile_close(&file);
    return valid;
}

static bool read_trusted(struct account *account, const char *account_path, struct problem *problem)
{
    char *path = textfile_path(account_path, account->ca_file);
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
    bool done = (fd >= 0 && io_read_all(fd, &account->trusted, CA_SIZE_MAX)) ||
                problem_errno(problem, "cannot read %s", path);

    io_close(&fd);
    free(path);
    return done;
}

static bool complete(struct account *account, const char *path, mode_t mode,
                     struct problem *problem)
{
    account->has_user = !account->grant || text_equal_nocase(account->grant, "refresh_token");
    account->patience = PATIENCE;
    if (!account->token_url || !account->client_id)
        return problem_set(problem, "it needs a line for %s",
                           account->token_url ? "client_id" : "token_url");
    if (!text_after(account->token_url, "https://"))
        return problem_set(problem, "token_url must start with https://");
    if (!account->has_user && !text_equal_nocase(account->grant, "client_credentials"))
        return problem_set(problem, "grant must be refresh_token or client_credentials");
    if (!account->has_user && !account->client_secret)
        return problem_set(problem, "client_credentials needs client_secret");
    if (account->client_secret && mode & S_IRWXO)
        return problem_set(problem, "it has a secret, and is open to all users: use chmod 600");
    if (account->timeout && !duration_parse(account->timeout, 1, &account->patience, problem))
        return false;
    if (account->patience < 1 || account->patience > MINUTE)
        return problem_set(problem, "timeout must be from 1s to 1m");
    return !account->ca_file || read_trusted(account, path, problem);
}

bool account_load(struct account *account, const char *path, struct problem *problem)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
    struct stat file = {0};
    bool valid =
        (fd >= 0 && fstat(fd, &file) == 0) || problem_errno(problem, "cannot open %s", path);

    *account = (struct account){0};
    if (valid && geteuid() == 0 && file.st_uid != 0)
        valid = identity_assume(file.st_uid, file.st_gid, NULL, problem);
    valid = valid && read_lines(account, fd, path, problem);
    io_close(&fd);
    return valid &&
           (complete(account, path, file.st_mode, problem) || problem_prefix(problem, "%s", path));
}

void account_free(struct account *account)
{
    for (size_t i = 0; i < COUNT_OF(fields); i++)
        free(*slot_of(account, &fields[i]));
    buffer_free(&account->trusted);
}

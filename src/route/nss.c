#include "route/nss.h"

#include <dlfcn.h>
#include <errno.h>
#include <grp.h>
#include <nss.h>
#include <pwd.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/text.h"
#include "base/textfile.h"

enum {
    ENTRY_SIZE_MAX = 64 << 10
};

/* What is asked of each source: a user by name, or else a user or a group by number. */
struct question {
    const char *database;
    const char *function;
    const char *name;
    id_t id;
};

/* With these errors, the C library does without nsswitch.conf. */
static bool is_lasting(int error)
{
    return error == ENOENT || error == EACCES || error == EPERM || error == EISDIR ||
           error == ENOTDIR || error == ELOOP;
}

static void split_sources(const char *at, struct strings *sources)
{
    for (size_t length; (length = strcspn(at += strspn(at, " \t"), " \t[")) > 0;) {
        char *name = mem_strndup(at, length);

        at += length + strspn(at + length, " \t");
        length = *at == '[' ? strcspn(at, "]") : 0;
        char *actions = mem_strndup(at, length);

        at += length + (length > 0 && at[length]);
        strings_add(sources, name);
        strings_add(sources, actions);
        free(name);
        free(actions);
    }
}

bool nss_sources(const char *database, struct strings *sources, struct problem *problem)
{
    struct textfile file;

    if (!textfile_open(&file, "/etc/nsswitch.conf", problem) && !is_lasting(problem->number))
        return false;
    for (char *line; (line = textfile_line(&file));) {
        const char *rest = text_after(text_trim(textfile_uncomment(line)), database);

        if (rest && *rest && strchr(": \t", *rest)) {
            strings_free(sources);
            split_sources(rest + strspn(rest, ": \t"), sources);
        }
    }
    if (sources->count == 0)
        split_sources("files", sources);
    textfile_close(&file);
    return true;
}

/* Whether actions such as "[!UNAVAIL=return" end the search after that status. The last counts. */
static bool ends_search(const char *actions, const char *status)
{
    struct strings words = {0};
    bool ends = false;

    strings_split(&words, actions, "[ \t=");
    for (size_t i = 0; i + 1 < words.count; i += 2) {
        bool negated = words.items[i][0] == '!';

        if (text_equal_nocase(words.items[i] + negated, status) != negated)
            ends = text_equal_nocase(words.items[i + 1], "return");
    }
    strings_free(&words);
    return ends;
}

/* Distributions list sources that nobody has set up, and those are unavailable for ever. */
static bool is_unused(const char *source, int error)
{
    static const char *const of_files[] = {"files",    "compat", "db",           "extrausers",
                                           "altfiles", "cache",  "cache_oslogin"};
    char domain[256];

    if (text_equal(source, "sss"))
        return access("/etc/sssd/sssd.conf", F_OK) < 0 && errno == ENOENT &&
               access("/var/lib/sss/pipes/nss", F_OK) < 0;
    if (text_equal(source, "hesiod"))
        return access("/etc/hesiod.conf", F_OK) < 0 && errno == ENOENT;
    if (text_equal(source, "nis") || text_equal(source, "nisplus"))
        return getdomainname(domain, sizeof domain) == 0 &&
               (!*domain || text_equal(domain, "(none)"));
    for (size_t i = 0; i < COUNT_OF(of_files); i++)
        if (text_equal(source, of_files[i]))
            return error == ENOENT;
    return false;
}

/* Returns NSS_STATUS_RETURN if the module is not installed. Else it stays loaded, as in libc. */
static enum nss_status ask_source(const char *source, const struct question *question, int *error)
{
    char *library = mem_format("libnss_%s.so.2", source);
    char *symbol = mem_format("_nss_%s_%s", source, question->function);
    char *room = mem_resize(NULL, ENTRY_SIZE_MAX, 1);
    void *module = dlopen(library, RTLD_LAZY);
    union {
        void *address;
        nss_getpwnam_r *user_by_name;
        nss_getpwuid_r *user_by_id;
        nss_getgrgid_r *group_by_id;
    } function = {module ? dlsym(module, symbol) : NULL};
    enum nss_status status;
    struct passwd user;
    struct group group;

    errno = 0; /* modules expect to be given errno itself */
    if (!function.address)
        status = NSS_STATUS_RETURN;
    else if (question->name)
        status = function.user_by_name(question->name, &user, room, ENTRY_SIZE_MAX, &errno);
    else if (text_equal(question->database, "passwd"))
        status = function.user_by_id(question->id, &user, room, ENTRY_SIZE_MAX, &errno);
    else
        status = function.group_by_id(question->id, &group, room, ENTRY_SIZE_MAX, &errno);
    *error = errno;
    free(room);
    free(symbol);
    free(library);
    return status == NSS_STATUS_TRYAGAIN && *error == ERANGE ? NSS_STATUS_SUCCESS : status;
}

/* Fails if a source in use gives no answer. Otherwise it says whether any has the entry. */
static enum lookup ask_all(const struct question *question, struct problem *problem)
{
    struct strings sources = {0};
    enum lookup lookup =
        nss_sources(question->database, &sources, problem) ? LOOKUP_MISSING : LOOKUP_FAILED;

    for (size_t i = 0; i < sources.count && lookup != LOOKUP_FAILED; i += 2) {
        int error;
        enum nss_status status = ask_source(sources.items[i], question, &error);

        if (status == NSS_STATUS_SUCCESS) {
            lookup = LOOKUP_FOUND;
        } else if (status < NSS_STATUS_NOTFOUND && !is_unused(sources.items[i], error)) {
            problem_set(problem, "the name service \"%s\" is unavailable", sources.items[i]);
            lookup = LOOKUP_FAILED;
        }
        bool has_answered = status == NSS_STATUS_SUCCESS || status == NSS_STATUS_NOTFOUND;
        if (ends_search(sources.items[i + 1], has_answered ? "NOTFOUND" : "UNAVAIL"))
            break;
    }
    strings_free(&sources);
    return lookup;
}

enum lookup nss_find_user(const char *name, uid_t uid, struct user *user, struct problem *problem)
{
    const struct question question = {"passwd", name ? "getpwnam_r" : "getpwuid_r", name, uid};
    char *room = mem_resize(NULL, ENTRY_SIZE_MAX, 1);
    struct passwd entry;
    struct passwd *found = NULL;
    int error = name ? getpwnam_r(name, &entry, room, ENTRY_SIZE_MAX, &found)
                     : getpwuid_r(uid, &entry, room, ENTRY_SIZE_MAX, &found);

    if (found) {
        mem_replace(&user->name, entry.pw_name);
        mem_replace(&user->home, entry.pw_dir);
        user->uid = entry.pw_uid;
        user->gid = entry.pw_gid;
    }
    free(room);
    if (found)
        return LOOKUP_FOUND;
    enum lookup by_source = ask_all(&question, problem);
    /* The first two are also what a source that is not in use leaves behind. */
    bool is_answer = error == ENOENT || error == ECONNREFUSED || error == ESRCH || error == 0;

    if (by_source == LOOKUP_MISSING && is_answer)
        return LOOKUP_MISSING;
    if (by_source != LOOKUP_FAILED)
        problem_set(problem, "%s", strerror(is_answer ? EAGAIN : error));
    if (name)
        problem_prefix(problem, "cannot look up the user %s", name);
    else
        problem_prefix(problem, "cannot look up the user %u", uid);
    return LOOKUP_FAILED;
}

bool nss_groups_are_up(gid_t gid, struct problem *problem)
{
    return ask_all(&(struct question){"group", "getgrgid_r", .id = gid}, problem) !=
               LOOKUP_FAILED ||
           problem_prefix(problem, "cannot look up groups");
}

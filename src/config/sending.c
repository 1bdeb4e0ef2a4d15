/* The settings that say from which address, and by which account, mail leaves. */
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "config/values.h"

static bool add_source(const struct assignment *a, char *item)
{
    struct ip ip;

    if (!ip_parse(item, &ip))
        return problem_set(a->problem, "\"%s\" is not an IP address", item);
    if (config_source_address(a->config, ip.family))
        return problem_set(a->problem, "%s is a second address of its IP version", item);
    *(struct ip *)SETTING_APPEND(a->config->source_address) = ip;
    return true;
}

static bool add_version(const struct assignment *a, char *item)
{
    static const char *const names[] = {"4", "6", "ipv4", "ipv6", "all", NULL}; /* as in Postfix */
    static const sa_family_t families[] = {AF_INET, AF_INET6, AF_INET, AF_INET6, AF_UNSPEC};
    sa_family_t *chosen = a->field;
    unsigned index;

    if (!setting_choose(item, names, &index, a->problem))
        return false;
    sa_family_t family = families[index];

    *chosen = *chosen == AF_MAX || *chosen == family ? family : AF_UNSPEC;
    return true;
}

static bool parse_versions(const struct assignment *a)
{
    sa_family_t *chosen = a->field;

    *chosen = AF_MAX; /* none so far */
    return setting_parse_list(a) &&
           (*chosen != AF_MAX || problem_set(a->problem, "expected 4, 6 or both"));
}

/* No name service is asked, as it might keep `sendmail` or the runner waiting. */
static bool find_uid(const char *name, uid_t *uid)
{
    uint64_t number = 0;
    bool found = text_number(name, UINT32_MAX - 1, &number);
    FILE *file = found ? NULL : fopen("/etc/passwd", "re");

    *uid = (uid_t)number;
    if (!file)
        return found;
    for (const struct passwd *user; !found && (user = fgetpwent(file));) {
        found = text_equal(user->pw_name, name);
        *uid = user->pw_uid;
    }
    (void)fclose(file); /* a reader has nothing to lose */
    return found;
}

/* A user who has been deleted must not stop the mail of all others. */
static void reserve(const struct assignment *a, const char *users, struct sender_setting *line)
{
    struct strings names = {0};

    line->is_reserved = true;
    strings_split(&names, users, ",");
    for (size_t i = 0; i < names.count; i++) {
        uid_t uid;

        if (find_uid(names.items[i], &uid))
            *(uid_t *)SETTING_APPEND(line->uids) = uid;
        else
            line->unknown_user = setting_copy(a, names.items[i]);
    }
    strings_free(&names);
}

static bool parse_sender_hop(const struct assignment *a, struct sender_setting *line)
{
    if (!setting_expect_words(a, 2, SIZE_MAX, "SENDER HOST[:PORT] [OPTION...], or SENDER direct"))
        return false;
    line->pattern = setting_copy(a, a->words->items[0]);
    const char *at = strrchr(line->pattern, '@');

    if (at && !pattern_check_domain(at + 1, true, a->problem))
        return false;
    if (!text_equal(line->pattern, "<>") && strpbrk(line->pattern, "<>,:"))
        return problem_set(a->problem, "\"%s\" is not a sender such as ann@example.org",
                           line->pattern);
    if (text_equal_nocase(a->words->items[1], "direct"))
        return setting_expect_words(a, 2, 2, "nothing after direct");
    return setting_parse_nexthop(a, 1, &line->nexthop);
}

static bool parse_sender_smarthost(const struct assignment *a)
{
    struct sender_setting *line = SETTING_APPEND(a->config->sender_smarthost);
    struct strings words = {0};
    struct assignment rest = *a;

    for (size_t i = 0; i < a->words->count; i++) {
        const char *users = text_after(a->words->items[i], "users=");

        if (users)
            reserve(a, users, line);
        else
            strings_add(&words, a->words->items[i]);
    }
    rest.words = &words;
    bool valid = parse_sender_hop(&rest, line);

    strings_free(&words);
    return valid;
}

static bool check_login(const struct config *config, const struct nexthop *hop,
                        struct problem *problem)
{
    for (; hop; hop = hop->next)
        if (hop->login && !config_login(config, hop) && !text_equal(hop->login, "none"))
            return problem_set(problem, "%s: no login line is for %s at the SMTP server %s",
                               config->path, hop->login, hop->host);
    return true;
}

/* The first login of a host may well be another sender's. */
static bool check_choice(const struct config *config, const struct sender_setting *line,
                         struct problem *problem)
{
    for (const struct nexthop *hop = &line->nexthop; hop; hop = hop->next) {
        const struct login_setting *chosen = hop->login ? NULL : config_login(config, hop);

        if (chosen && config_login_has_rival(config, chosen))
            return problem_set(problem,
                               "%s: %s has several logins, so the sender_smarthost of %s needs "
                               "login=USER",
                               config->path, hop->host, line->pattern);
    }
    return check_login(config, &line->nexthop, problem);
}

bool config_check_logins(const struct config *config, struct problem *problem)
{
    bool valid = check_login(config, &config->smarthost, problem) &&
                 check_login(config, &config->fallback_relay, problem) &&
                 check_login(config, &config->mailbox_lmtp, problem);

    for (size_t i = 0; valid && i < config->route.count; i++)
        valid = check_login(config, &config->route.items[i].nexthop, problem);
    for (size_t i = 0; valid && i < config->sender_smarthost.count; i++)
        valid = check_choice(config, &config->sender_smarthost.items[i], problem);
    return valid;
}

static void note_change(struct config *config, const char *path)
{
    struct stat file;

    if (stat(path, &file) == 0 && S_ISREG(file.st_mode))
        config->logins_changed = time_max(config->logins_changed, file.st_ctime);
}

void config_date_logins(struct config *config)
{
    for (size_t i = 0; i < config->login.count; i++) {
        const struct login_setting *login = &config->login.items[i];
        struct strings words = {0};

        note_change(config, config->path);
        if (login->password_file)
            note_change(config, login->password_file);
        else
            strings_split(&words, login->token_command, " \t");
        for (size_t word = 0; word < words.count; word++)
            if (words.items[word][0] == '/')
                note_change(config, words.items[word]);
        strings_free(&words);
    }
}

const struct setting_type type_sources = {setting_parse_list, .adds = true, add_source};
const struct setting_type type_ip_versions = {parse_versions, .parse_item = add_version};
const struct setting_type type_sender_smarthost = {parse_sender_smarthost, .adds = true};

/* The types of settings whose value has several fields. Most add a record to a list. */
#include <stdlib.h>
#include <string.h>

#include "config/foreign.h"
#include "config/values.h"

enum {
    LMTP_PORT = 24,
    SMTP_PORT = 25,
    SUBMISSIONS_PORT = 465,
};

static bool parse_domain(const struct assignment *a, bool pattern, char **domain)
{
    *domain = setting_copy(a, a->words->items[0]);
    return setting_check_domain(*domain, pattern, a->problem);
}

static const char *endpoint_of(const struct assignment *a, const char *word)
{
    return setting_keep(a->config, foreign_endpoint(word));
}

static bool parse_endpoint(const char *word, struct ip *ip, uint16_t *port, struct problem *problem)
{
    char *host;

    if (!ip_split_port(word, &host, port, problem))
        return false;
    bool valid = ip_parse(text_equal_nocase(host, "localhost") ? "127.0.0.1" : host, ip);
    free(host);
    return valid ||
           problem_set(problem, "\"%s\" is not an address such as 0.0.0.0:25 or [::]:25", word);
}

static bool check_filter_name(const char *name, struct problem *problem)
{
    if (text_equal_nocase(name, "all") || text_equal_nocase(name, "none") ||
        !pattern_check_domain(name, false, problem))
        return problem_set(
            problem,
            "\"%s\" cannot be the name of a filter; choose a plain word other than all and none",
            name);
    return true;
}

static bool parse_filter_choice(const struct assignment *a, const char *text,
                                struct filter_choice *choice)
{
    struct strings names = {0};
    struct buffer joined = {0};
    bool valid = true;

    if (text_equal_nocase(text, "all")) {
        choice->names = NULL;
        return true;
    }
    if (!text_equal_nocase(text, "none"))
        strings_split(&names, text, ", \t");
    for (size_t i = 0; valid && i < names.count; i++) {
        valid = check_filter_name(names.items[i], a->problem);
        buffer_format(&joined, "%s%s", i > 0 ? "," : "", names.items[i]);
    }
    strings_free(&names);
    choice->names = setting_keep(a->config, buffer_take(&joined));
    return valid;
}

static bool parse_filters(const struct assignment *a)
{
    return parse_filter_choice(a, a->value, a->field);
}

static bool parse_listen_option(const struct assignment *a, const char *word,
                                struct listen_setting *listen)
{
    static const char *const options[] = {"tls",     "submission",     "proxy",
                                          "auth",    "relay_networks", "plaintext_auth",
                                          "old_tls", "filters=NAMES",  NULL};
    bool *const flags[] = {&listen->tls,    &listen->submission,     &listen->proxy,
                           &listen->auth,   &listen->relay_networks, &listen->plaintext_auth,
                           &listen->old_tls};
    const char *filters = text_after(word, "filters=");
    unsigned index;

    if (filters && !*filters)
        return problem_set(a->problem, "filters= needs all, none or names, without spaces");
    if (filters)
        return parse_filter_choice(a, filters, &listen->filters);
    if (!setting_choose(word, options, &index, a->problem) || index >= COUNT_OF(flags))
        return false;
    *flags[index] = true;
    return true;
}

static bool parse_listen(const struct assignment *a)
{
    if (a->words->count == 0 || text_equal_nocase(a->value, "none"))
        return true;
    struct listen_setting *listen = SETTING_APPEND(a->config->listen);

    listen->port = SMTP_PORT;
    if (!parse_endpoint(endpoint_of(a, a->words->items[0]), &listen->ip, &listen->port, a->problem))
        return false;
    for (const struct listen_setting *other = a->config->listen.items; other < listen; other++)
        if (other->port == listen->port && ip_equal(&other->ip, &listen->ip))
            return problem_set(a->problem, "%s is listed twice", a->words->items[0]);
    for (size_t i = 1; i < a->words->count; i++)
        if (!parse_listen_option(a, a->words->items[i], listen))
            return false;
    listen->auth |= listen->submission;
    if (listen->relay_networks && !listen->submission)
        return problem_set(a->problem, "the option relay_networks needs submission");
    return listen->auth || !listen->plaintext_auth ||
           problem_set(a->problem, "plaintext_auth needs auth or submission");
}

const char *const config_tls_names[] = {
    [TLS_NONE] = "none",
    [TLS_MAY] = "may",
    [TLS_DANE] = "dane",
    [TLS_REQUIRED] = "required",
    [TLS_VERIFIED] = "verified",
    [TLS_AUTO] = "auto",
    NULL,
};

static bool parse_tls_word(const char *word, enum tls_policy *policy, struct problem *problem)
{
    unsigned index;

    /* Postfix's words. */
    if (text_equal_nocase(word, "encrypt"))
        word = "required";
    else if (text_equal_nocase(word, "verify") || text_equal_nocase(word, "secure"))
        word = "verified";
    if (!setting_choose(word, config_tls_names + TLS_NONE, &index, problem))
        return false;
    *policy = (enum tls_policy)(TLS_NONE + index);
    return true;
}

static bool parse_nexthop_option(const struct assignment *a, const char *word, struct nexthop *hop)
{
    const char *login = text_after(word, "login=");

    if (text_after(word, "tls="))
        return parse_tls_word(text_after(word, "tls="), &hop->tls, a->problem);
    if (login && *login)
        hop->login = setting_copy(a, login);
    else if (text_equal_nocase(word, "mx"))
        hop->mx = true;
    else if (text_equal_nocase(word, "lmtp"))
        hop->protocol = PROTOCOL_LMTP;
    else if (text_equal_nocase(word, "implicit_tls"))
        hop->implicit_tls = true;
    else
        return problem_set(a->problem,
                           "\"%s\" is not one of: mx, lmtp, implicit_tls, tls=POLICY, login=USER; "
                           "put \"or\" before a further host",
                           word);
    return true;
}

/* The port stays 0 where `smtp_port` decides it, because that may be set further down. */
static bool parse_one_hop(const struct assignment *a, size_t first, size_t end, struct nexthop *hop)
{
    const char *place = endpoint_of(a, foreign_transport(a->words->items[first], hop));
    const char *path = place[0] == '/' ? place : text_after(place, "unix:");
    struct ip ip;

    hop->configured = true;
    for (size_t i = first + 1; i < end; i++)
        if (!parse_nexthop_option(a, a->words->items[i], hop))
            return false;
    if (path) {
        hop->host = setting_copy(a, path);
        return path[0] == '/' ||
               problem_set(a->problem, "the socket \"%s\" needs its full path, from /", path);
    }
    hop->port = hop->protocol == PROTOCOL_LMTP ? LMTP_PORT
                : hop->implicit_tls            ? SUBMISSIONS_PORT
                                               : 0;
    if (!ip_split_port(place, &hop->host, &hop->port, a->problem))
        return false;
    setting_keep(a->config, hop->host);
    hop->implicit_tls |= hop->port == SUBMISSIONS_PORT;
    return ip_parse(hop->host, &ip) || setting_check_domain(hop->host, false, a->problem);
}

bool setting_parse_nexthop(const struct assignment *a, size_t first, struct nexthop *hop)
{
    const struct nexthop *head = hop;
    enum protocol usual = hop->protocol;

    for (size_t count = 1;; count++) {
        size_t end = first + 1;

        while (end < a->words->count && !text_equal_nocase(a->words->items[end], "or"))
            end++;
        if (!parse_one_hop(a, first, end, hop))
            return false;
        if (hop->protocol != head->protocol)
            return problem_set(a->problem, "give the option lmtp to all of the hosts, or to none");
        if (end == a->words->count)
            return true;
        first = end + 1;
        if (first == a->words->count)
            return problem_set(a->problem, "\"or\" needs another host after it");
        if (text_equal_nocase(a->words->items[first], "direct"))
            return problem_set(a->problem, "only a host can follow \"or\", and not \"direct\"");
        if (count == NEXTHOP_LIST_MAX)
            return problem_set(a->problem, "\"%s\" is one host too many; name at most %d",
                               a->words->items[first], NEXTHOP_LIST_MAX);
        hop = hop->next = setting_alloc(a->config, sizeof *hop);
        hop->protocol = usual;
    }
}

static bool parse_nexthop(const struct assignment *a)
{
    *(struct nexthop *)a->field =
        (struct nexthop){.protocol = a->type == &type_lmtp ? PROTOCOL_LMTP : PROTOCOL_SMTP};
    return a->words->count == 0 || setting_parse_nexthop(a, 0, a->field);
}

/* A `direct` route has no host: it exempts its domain from the smarthost. */
static bool parse_route(const struct assignment *a)
{
    struct route_setting *route = SETTING_APPEND(a->config->route);

    if (!setting_expect_words(a, 2, SIZE_MAX,
                              "DOMAIN HOST[:PORT] [OPTION...], or DOMAIN direct|refuse") ||
        !parse_domain(a, true, &route->pattern))
        return false;
    route->is_refused = text_equal_nocase(a->words->items[1], "refuse");
    if (route->is_refused || text_equal_nocase(a->words->items[1], "direct"))
        return setting_expect_words(a, 2, 2, "nothing after direct or refuse");
    return setting_parse_nexthop(a, 1, &route->nexthop);
}

static bool parse_rewrite(const struct assignment *a)
{
    struct rewrite_setting *rewrite = SETTING_APPEND(a->config->rewrite);

    if (!setting_expect_words(a, 2, 2, "SENDER REPLACEMENT, as in: root me@example.org"))
        return false;
    rewrite->pattern = setting_copy(a, a->words->items[0]);
    rewrite->replacement = setting_copy(a, a->words->items[1]);
    const char *at = strrchr(rewrite->replacement, '@');
    if (!at)
        return problem_set(a->problem,
                           "the replacement \"%s\" has no @; write a whole address, or @domain",
                           rewrite->replacement);
    return pattern_check_domain(at + 1, false, a->problem);
}

static bool parse_tls_policy(const struct assignment *a)
{
    struct tls_setting *tls = SETTING_APPEND(a->config->tls_policy);

    return setting_expect_words(a, 2, 2, "DOMAIN POLICY, as in: example.org verified") &&
           parse_domain(a, true, &tls->pattern) &&
           parse_tls_word(a->words->items[1], &tls->policy, a->problem);
}

static bool parse_login(const struct assignment *a)
{
    struct login_setting *login = SETTING_APPEND(a->config->login);
    static const char form[] = "HOST USER password FILE, or HOST USER token COMMAND...";

    if (!setting_expect_words(a, 4, SIZE_MAX, form) || !parse_domain(a, true, &login->host))
        return false;
    login->user = setting_copy(a, a->words->items[1]);
    if (text_equal_nocase(a->words->items[2], "password"))
        login->password_file = setting_path(a->config, setting_words_from(a, 3));
    else if (text_equal_nocase(a->words->items[2], "token"))
        login->token_command = setting_copy(a, setting_words_from(a, 3));
    else /* The word is not shown, in case it is the password itself. */
        return problem_set(a->problem, "expected %s", form);
    config_index_login(a->config);
    return true;
}

static bool parse_mailbox_command(const struct assignment *a)
{
    struct mailbox_command_setting *line = SETTING_APPEND(a->config->mailbox_command_if);

    if (!setting_expect_words(a, 2, SIZE_MAX, "FILE COMMAND, as in .procmailrc /usr/bin/procmail"))
        return false;
    line->file = setting_copy(a, foreign_home_path(a->words->items[0]));
    line->command = setting_copy(a, setting_words_from(a, 1));
    return true;
}

static bool parse_hub(const struct assignment *a)
{
    struct hub_setting *hub = a->field;
    unsigned unused;

    *hub = (struct hub_setting){.takes_all = a->words->count == 2};
    if (a->words->count == 0)
        return true;
    return setting_expect_words(a, 1, 2, "DOMAIN, or DOMAIN all") &&
           parse_domain(a, false, &hub->domain) &&
           (!hub->takes_all ||
            setting_choose(a->words->items[1], (const char *const[]){"all", NULL}, &unused,
                           a->problem));
}

static bool parse_dkim(const struct assignment *a)
{
    struct dkim_setting *dkim = SETTING_APPEND(a->config->dkim);

    if (!setting_expect_words(a, 3, SIZE_MAX, "DOMAIN SELECTOR KEYFILE") ||
        !parse_domain(a, false, &dkim->domain))
        return false;
    dkim->selector = setting_copy(a, a->words->items[1]);
    dkim->key_file = setting_path(a->config, setting_words_from(a, 2));
    return pattern_check_domain(dkim->selector, false, a->problem);
}

static bool parse_milter(const struct assignment *a)
{
    static const char *const actions[] = {[MILTER_DOWN_DEFER] = "defer",
                                          [MILTER_DOWN_ACCEPT] = "accept",
                                          [MILTER_DOWN_REJECT] = "reject",
                                          NULL};
    static const char form[] =
        "ADDRESS:PORT or /SOCKET, then defer, accept or reject, then name=NAME";
    struct milter_setting *milter = SETTING_APPEND(a->config->milter);
    unsigned action = MILTER_DOWN_DEFER;

    if (!setting_expect_words(a, 1, 3, form))
        return false;
    for (size_t i = 1; i < a->words->count; i++) {
        const char *name = text_after(a->words->items[i], "name=");

        if (name ? !check_filter_name(name, a->problem)
                 : !setting_choose(a->words->items[i], actions, &action, a->problem))
            return false;
        if (name)
            milter->name = setting_copy(a, name);
    }
    if (!setting_expect_words(a, 1, milter->name ? 3 : 2, form))
        return false;
    milter->when_down = (enum milter_fallback)action;
    const char *place = endpoint_of(a, a->words->items[0]);
    const char *path = place[0] == '/' ? place : text_after(place, "unix:");
    if (path) {
        milter->path = setting_path(a->config, path);
        return true;
    }
    return parse_endpoint(place, &milter->ip, &milter->port, a->problem) &&
           (milter->port != 0 ||
            problem_set(a->problem, "\"%s\" has no port; write it as in 127.0.0.1:8891", place));
}

static bool parse_precedence(const struct assignment *a)
{
    struct precedence_setting *precedence = SETTING_APPEND(a->config->precedence);
    struct strings words = {0};
    uint64_t size = 0;

    strings_split(&words, a->value, "= \t"); /* sendmail writes NAME=VALUE */
    bool negative = words.count == 2 && words.items[1][0] == '-';
    bool valid = words.count == 2 && text_number(words.items[1] + negative, INT32_MAX, &size);
    if (valid)
        *precedence = (struct precedence_setting){setting_copy(a, words.items[0]),
                                                  negative ? -(int)size : (int)size};
    strings_free(&words);
    return valid || problem_set(a->problem, "expected NAME VALUE, as in: newsletter -50");
}

const struct setting_type type_listen = {parse_listen, .adds = true};
const struct setting_type type_nexthop = {parse_nexthop};
const struct setting_type type_lmtp = {parse_nexthop};
const struct setting_type type_route = {parse_route, .adds = true};
const struct setting_type type_rewrite = {parse_rewrite, .adds = true};
const struct setting_type type_tls_policy = {parse_tls_policy, .adds = true};
const struct setting_type type_login = {parse_login, .adds = true};
const struct setting_type type_dkim = {parse_dkim, .adds = true};
const struct setting_type type_milter = {parse_milter, .adds = true};
const struct setting_type type_filters = {parse_filters};
const struct setting_type type_precedence = {parse_precedence, .adds = true};
const struct setting_type type_mailbox_command = {parse_mailbox_command, .adds = true};
const struct setting_type type_hub = {parse_hub};

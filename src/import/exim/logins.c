/* The authenticators: how Exim logged in to its smarthost, and how clients logged in to it. */
#include <string.h>

#include "import/convert.h"
#include "import/exim/reader.h"

/* The FILE in the first "...search{FILE}" of an expansion, or NULL. */
static const char *searched_file(struct plan *plan, const char *value)
{
    const char *at = strstr(exim_normal(plan, value), "lsearch{/");

    if (!at)
        return NULL;
    at += strlen("lsearch{");
    return plan_text(plan, "%.*s", (int)strcspn(at, "}"), at);
}

static void add_login(struct exim *exim, struct source source, const char *host, const char *user,
                      const char *password)
{
    if (table_add_key(&exim->seen, plan_text(exim->plan, "login %s", host)))
        convert_login(exim->plan, source, host, user, password);
}

/* A file of HOST:USER:PASSWORD lines, of which the first that matches counts. */
static bool login_from_file(struct exim *exim, const char *path, const char *host)
{
    struct plan *plan = exim->plan;
    struct pairs *table = &exim->logins;
    struct problem problem;

    if (table_add_key(&exim->seen, plan_text(plan, "logins in %s", path)) &&
        !pairs_read(plan, path, PAIRS_COLON | PAIRS_OPTIONAL | PAIRS_SECRET, table, &problem))
        plan_omit(plan, (struct source){path, 0}, OMIT_SERIOUS, "the logins are not read: %s",
                  problem.text);
    for (size_t i = 0; i < table->count; i++) {
        const struct pair *entry = &table->items[i];

        if (!exim_name_matches(entry->key, host) || !strchr(entry->value, ':'))
            continue;
        char *password = plan_text(plan, "%s", entry->value);
        const char *user = strsep(&password, ":");

        table_add_key(&exim->seen, plan_text(plan, "login for %s", entry->key));
        add_login(exim, entry->source, host, user, password);
        return true;
    }
    if (!exim->without_login)
        exim->without_login = plan_text(plan, "%s", host);
    return false;
}

/* Exim looks for the name that a CNAME leads to, so any login may have been that of any host. */
void exim_list_logins(struct exim *exim)
{
    struct plan *plan = exim->plan;

    for (size_t i = 0; i < exim->logins.count; i++) {
        const struct pair *entry = &exim->logins.items[i];

        if (table_find(&exim->seen, plan_text(plan, "login for %s", entry->key)))
            continue;
        if (exim->without_login)
            plan_omit(plan, entry->source, OMIT_SERIOUS, "this login is not used for %s; %s",
                      exim->without_login, convert_login_advice(plan, exim->without_login));
        else
            plan_omit(plan, entry->source, OMIT_MINOR,
                      "this login is not used, as each host has another");
    }
}

/* "^USER^PASSWORD" for PLAIN, or ": USER : PASSWORD" for LOGIN. */
static bool login_from_text(struct exim *exim, const struct exim_option *send, const char *host)
{
    struct strings items = {0};

    exim_split(send->value, *send->value == '^' ? '^' : ':', &items);
    bool is_plain = items.count == 3 && !*items.items[0] && !strpbrk(send->value, "$\\");
    if (is_plain)
        add_login(exim, send->source, host, items.items[1], items.items[2]);
    strings_free(&items);
    return is_plain;
}

enum exim_login exim_client_login(struct exim *exim, const char *host)
{
    const struct exim_blocks *all = &exim->config.blocks[EXIM_AUTHENTICATORS];
    const struct exim_block *other = NULL;

    for (size_t i = 0; i < all->count; i++) {
        struct exim_block *block = &all->items[i];
        const struct exim_option *send = exim_take(block, "client_send");
        const char *path = send ? searched_file(exim->plan, send->value) : NULL;
        const char *condition = exim_value(block, "client_condition", "");

        if (path && !login_from_file(exim, path, host))
            return EXIM_NO_LOGIN;
        if (path || (send && login_from_text(exim, send, host)))
            return strstr(send->value, "_cipher") || *condition ? EXIM_LOGIN_UNDER_TLS
                                                                : EXIM_LOGIN_ALWAYS;
        if (send || exim_take(block, "client_name") || exim_take(block, "client_username"))
            other = block;
    }
    if (other)
        plan_omit(exim->plan, other->source, OMIT_SERIOUS,
                  "the login of the authenticator %s is not carried over; add a login line for %s",
                  other->name, host);
    return EXIM_NO_LOGIN;
}

/* A file of USER:HASH[:PASSWORD] lines. */
static bool carry_passwords(struct exim *exim, const char *path, struct source source)
{
    struct plan *plan = exim->plan;
    const char *copy = plan_new_file(plan, "passwords");
    struct pairs table = {0};
    struct problem problem;
    bool has_one = false;

    if (!pairs_read(plan, path, PAIRS_COLON | PAIRS_SECRET, &table, &problem))
        return false;
    for (size_t i = 0; i < table.count; i++) {
        const struct pair *entry = &table.items[i];

        if (*entry->value == '$')
            has_one |= plan_secret(plan, entry->source, copy,
                                   plan_text(plan, "%s:%.*s", entry->key,
                                             (int)strcspn(entry->value, ":"), entry->value));
        else
            plan_omit(plan, entry->source, OMIT_SERIOUS,
                      "the password of %s has no hash that we take; set it anew", entry->key);
    }
    pairs_free(&table);
    return has_one && plan_set(plan, source, "auth_passwords", PLAN_FOLDER "/%s", copy);
}

/* To all clients, or to all that use TLS. */
static bool is_offered_to_all(struct plan *plan, const char *condition)
{
    return text_equal(condition, "*") ||
           exim_match(plan, condition, "${ifeq{$tls_in_cipher}{}{}{*}}", NULL) ||
           exim_match(plan, condition, "${ifeq{$tls_cipher}{}{}{*}}", NULL) ||
           exim_match(plan, condition, "${ifdef:tls_in_cipher}", NULL);
}

enum exim_login exim_server_logins(struct exim *exim)
{
    const struct exim_blocks *all = &exim->config.blocks[EXIM_AUTHENTICATORS];
    enum exim_login result = EXIM_NO_LOGIN;
    const char *offered_to = exim_value(&exim->config.main, "auth_advertise_hosts", "*");
    const char *carried = NULL;

    for (size_t i = 0; i < all->count; i++) {
        struct exim_block *block = &all->items[i];
        const char *condition = exim_value(block, "server_condition", "");
        const char *offer = exim_value(block, "server_advertise_condition", offered_to);
        const char *parts[3] = {"", "", ""};

        if (!*condition && !exim_take(block, "server_secret") &&
            !exim_take(block, "server_set_id") && !exim_take(block, "server_socket"))
            continue;
        /* Any further test in the condition could keep out somebody whom we would let in. */
        bool is_known = exim->logins_relay && is_offered_to_all(exim->plan, offer) &&
                        is_offered_to_all(exim->plan, offered_to) &&
                        exim_match(exim->plan, condition,
                                   "${ifcrypteq{%}{${extract{1}{:}{${lookup{%}lsearch{%}{$value}"
                                   "{*:*}}}}}{1}{0}}",
                                   parts);
        if (is_known && !carried && carry_passwords(exim, parts[2], block->source))
            carried = parts[2];
        if (!carried || !text_equal(carried, parts[2]))
            plan_omit(exim->plan, block->source, carried ? OMIT_MINOR : OMIT_SERIOUS,
                      "clients cannot log in by the authenticator %s; set auth_passwords or "
                      "auth_dovecot, and add auth to the listen lines",
                      block->name);
        else if (result != EXIM_LOGIN_UNDER_TLS)
            result = text_equal(offer, "*") ? EXIM_LOGIN_ALWAYS : EXIM_LOGIN_UNDER_TLS;
    }
    return result;
}

/* Finds the `login` line of a next hop. A host may have one for each of its many senders. */
#include <stdlib.h>
#include <string.h>

#include "config/values.h"

struct login_key {
    struct table_entry entry;
    size_t first;
    bool has_more;
};

/* `user` is NULL for any user. The caller frees the text. */
static char *login_key_text(const char *host, const char *user)
{
    return text_lower(user ? mem_format("%s %s", host, user) : mem_strdup(host));
}

static struct login_key *find_login_key(const struct config *config, const char *host,
                                        const char *user)
{
    char *text = login_key_text(host, user);
    struct table_entry *entry = table_find(&config->login_keys, text);

    free(text);
    return entry ? CONTAINER_OF(entry, struct login_key, entry) : NULL;
}

void config_index_login(struct config *config)
{
    size_t line = config->login.count - 1;
    const char *host = config->login.items[line].host;
    const char *const users[] = {NULL, config->login.items[line].user};

    if (*host == '*' || *host == '.')
        *(size_t *)SETTING_APPEND(config->login_patterns) = line;
    for (size_t i = 0; i < COUNT_OF(users); i++) {
        struct login_key *key = find_login_key(config, host, users[i]);

        if (key) {
            key->has_more = true;
            continue;
        }
        key = setting_alloc(config, sizeof *key);
        key->first = line;
        table_add(&config->login_keys, &key->entry,
                  setting_keep(config, login_key_text(host, users[i])));
    }
}

const struct login_setting *config_login(const struct config *config, const struct nexthop *hop)
{
    if (!hop->configured || hop->protocol != PROTOCOL_SMTP || config->login.count == 0)
        return NULL;
    const struct login_key *exact = find_login_key(config, hop->host, hop->login);

    for (size_t i = 0; i < config->login_patterns.count; i++) {
        size_t line = config->login_patterns.items[i];
        const struct login_setting *login = &config->login.items[line];

        if ((!exact || line < exact->first) && config_domain_matches(login->host, hop->host) &&
            (!hop->login || text_equal_nocase(hop->login, login->user)))
            return login;
    }
    return exact ? &config->login.items[exact->first] : NULL;
}

bool config_login_has_rival(const struct config *config, const struct login_setting *login)
{
    return find_login_key(config, login->host, NULL)->has_more;
}

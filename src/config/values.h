/* The types of the settings' values. */
#pragma once

#include <string.h>

#include "config/config.h"

/* One setting being given a value. */
struct assignment {
    struct config *config;
    const struct setting_type *type;
    void *field;
    const char *value;
    const struct strings *words; /* the value, split at white space */
    struct problem *problem;
};

struct setting_type {
    bool (*parse)(const struct assignment *assignment);
    bool adds; /* a further line adds to the earlier ones */
    bool (*parse_item)(const struct assignment *assignment, char *item); /* for a list */
    unsigned min;                                                        /* for a number */
    unsigned max;
};

/* config/values.c: single values and lists of them. */
extern const struct setting_type type_text, type_address, type_path, type_table, type_home_path,
    type_directory, type_log, type_flag, type_count, type_limit, type_port, type_size, type_time,
    type_timeout, type_domains, type_networks, type_resolvers, type_mailbox_format, type_warn_ages,
    type_return_age;

/* config/records.c: values with several fields. */
extern const struct setting_type type_listen, type_nexthop, type_lmtp, type_route, type_rewrite,
    type_tls_policy, type_login, type_dkim, type_milter, type_filters, type_precedence,
    type_mailbox_command, type_hub;

/* config/names.c: a domain name, or a file that holds one. */
extern const struct setting_type type_hostname;

/* config/access.c: who may send what. */
extern const struct setting_type type_access, type_auth_senders, type_known_recipients;

/* config/pace.c: how fast mail may leave. */
extern const struct setting_type type_pace;

/* config/shared_hints.c */
extern const struct setting_type type_shared_hints;

/* config/sending.c: from which address, and by which account, mail leaves. */
extern const struct setting_type type_sources, type_ip_versions, type_sender_smarthost;
/* Checks that each next hop finds the login that it means. */
bool config_check_logins(const struct config *config, struct problem *problem);
/* Sets `logins_changed`. */
void config_date_logins(struct config *config);

/* Makes the last `login` line known to config_login(). */
void config_index_login(struct config *config);
/* Whether another `login` line has the same host. */
bool config_login_has_rival(const struct config *config, const struct login_setting *login);

/* A new, zeroed record at the end of a CONFIG_LIST. */
#define SETTING_APPEND(list)                                                                       \
    ((list).items = mem_grow((list).items, (list).count, sizeof *(list).items),                    \
     memset(&(list).items[(list).count++], 0, sizeof *(list).items))

/* Hands an allocated text to the settings, which free it with themselves. Returns it. */
char *setting_keep(struct config *config, char *text);
char *setting_copy(const struct assignment *a, const char *text);
/* Zeroed memory that lasts as long as the settings do. */
void *setting_alloc(struct config *config, size_t size);
/* A kept copy of `path`; a relative one starts at the folder of the settings file. */
char *setting_path(struct config *config, const char *path);
/* Finds `word` in `choices`, which ends with NULL. The problem lists them. */
bool setting_choose(const char *word, const char *const *choices, unsigned *index,
                    struct problem *problem);
/* As pattern_check_domain(), after putting the name in lower case and dropping a final dot. */
bool setting_check_domain(char *name, bool pattern, struct problem *problem);
/* Hands each item of a list to the type's `parse_item`. */
bool setting_parse_list(const struct assignment *a);
/* Takes HOST[:PORT] [OPTION...] from word number `first` on. */
bool setting_parse_nexthop(const struct assignment *a, size_t first, struct nexthop *hop);
/* Checks the number of words. The problem says that `form` is expected. */
bool setting_expect_words(const struct assignment *a, size_t min, size_t max, const char *form);
/* The value from its word number `index` on, with its own spacing. */
const char *setting_words_from(const struct assignment *a, size_t index);

/* The parts of the reader of Exim's settings, in the order in which exim.c calls them. */
#pragma once

#include "import/exim/values.h"

struct exim {
    struct exim_config config;
    struct plan *plan;
    struct source source; /* the main file, for what it leaves at Exim's default */
    const char *hostname;
    const char *origin;
    const char *recipient_domain; /* what a recipient without one got */
    const char *bare_domain;      /* the same, if that is not local */
    struct source origin_source;  /* of `recipient_domain` */
    struct pairs local_domains;
    struct pairs logins;       /* the lines of passwd.client */
    const char *without_login; /* the first host that none of them matches */
    struct strings routed;     /* the domains that a router sends on before they can be local */
    struct table rewritten;    /* the senders that have a `rewrite` line */
    struct table seen;         /* transports, logins and keys that have been carried over */
    bool logins_relay;         /* a client that has logged in may relay */
    bool keeps_domain;         /* a bare name in an alias got the domain of that alias instead */
    bool knows_names;          /* a router has taken some local names, as aliases or users */
    bool has_mailboxes;        /* a router has taken the mail of all local users */
    const struct exim_option *root_file; /* where root's mail went without an alias */
    struct source unknown_names;         /* something that is left out may know more local names */
};

/* options.c: the main section. */
void exim_names(struct exim *exim);
void exim_options(struct exim *exim);
/* Appends the domains of a list in our spelling, and lists any other item with that weight. */
void exim_domains(struct exim *exim, const char *list, struct source source, enum weight weight,
                  struct pairs *domains);
bool exim_is_local(const struct exim *exim, const char *domain);

/* rewrite.c */
void exim_rewrite_rule(struct exim *exim, const char *rule, struct source source);

/* routers.c: where mail goes. It calls the next three files. */
void exim_routers(struct exim *exim);

/* smtp.c: the smtp transports. */
/* The next hop for a list of hosts, or "direct" for NULL. NULL if it had to be left out. */
const char *exim_hop(struct exim *exim, struct exim_block *router, const char *hosts,
                     struct source source);
/* Lists the options of a transport that are not taken. Those among the `minor` words weigh less. */
void exim_finish_transport(struct exim *exim, struct exim_block *transport, const char *harmless,
                           const char *minor);

/* logins.c: the authenticators. */
enum exim_login {
    EXIM_NO_LOGIN,
    EXIM_LOGIN_UNDER_TLS,
    EXIM_LOGIN_ALWAYS,
};
enum exim_login exim_client_login(struct exim *exim, const char *host);
/* Lists those that no host got. */
void exim_list_logins(struct exim *exim);
enum exim_login exim_server_logins(struct exim *exim);

/* local.c: the routers for local domains. False if one is not understood. */
bool exim_local_router(struct exim *exim, struct exim_block *router, const char *harmless,
                       struct pairs *alias_files);
bool exim_virtual_router(struct exim *exim, struct exim_block *router, const char *harmless,
                         const struct pairs *domains);
void exim_aliases(struct exim *exim, const struct pairs *alias_files);

/* acl.c: who may send what. */
void exim_acls(struct exim *exim);

/* listen.c: ports, and their certificate. */
void exim_listen(struct exim *exim);

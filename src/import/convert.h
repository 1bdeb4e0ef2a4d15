/* What the three servers have in common, turned into our settings. Each lists what it leaves out.
 */
#pragma once

#include "import/plan.h"

/* "192.0.2", "192.0.2.0/255.255.255.0", "[::1]/128" or "IPv6:2001:db8" in our spelling, or NULL. */
const char *convert_network(struct plan *plan, const char *text);
/* Adds one such network to `relay_networks` or `etrn_networks`. Another word is a serious omission.
 */
bool convert_trust(struct plan *plan, struct source source, const char *setting, const char *text);
/* "host", "[host]:587" or "host:submission" as a next hop. Without brackets it has `mx`. Or NULL.
 */
const char *convert_hop(struct plan *plan, const char *text);
/* Joins next hops that are tried in turn, and frees them. NULL if there are none. */
const char *convert_hop_list(struct plan *plan, struct source source, struct strings *hops);
/* A port's number, or one of the usual names of mail ports. 0 for anything else. */
unsigned convert_port(const char *text);

/* A `login` line, and the file with its password. */
bool convert_login(struct plan *plan, struct source source, const char *host, const char *user,
                   const char *password);
/* What to do about a login that may be meant for `host`, but does not name it. */
const char *convert_login_advice(struct plan *plan, const char *host);
/*
 * Names a certificate, a key or a file of authorities in a setting. One that is in the old server's
 * folder, which a purge removes, is copied. `folder` is that, as in "/etc/postfix".
 */
bool convert_pem(struct plan *plan, struct source source, const char *setting, const char *path,
                 const char *folder);
/* The path that such a setting would name, for one with further words. NULL after an omission. */
const char *convert_pem_path(struct plan *plan, struct source source, const char *setting,
                             const char *path, const char *folder);

/* A word that the old server replaced in a command, and the variable that has its value here. */
struct command_variable {
    const char *word;
    const char *name;
};

/*
 * A command that ran without a shell, as a line for ours. `variables` ends with {0}. NULL if it is
 * empty, or if a word would mean something else to a shell.
 */
const char *convert_command(struct plan *plan, const struct strings *words,
                            const struct command_variable *variables);

/* The alias files, in the order of their use. /etc/aliases alone stays in place; others are copied.
 */
void convert_aliases(struct plan *plan, struct source source, const struct strings *paths);
/* The targets of an alias with that domain added. If none lacks one, it returns `targets` itself.
 */
const char *convert_qualify(struct plan *plan, const char *targets, const char *domain);
/* A virtual alias for "ann@a.test" or "@a.test". The targets are written as in an alias file. */
bool convert_virtual(struct plan *plan, struct source source, const char *name,
                     const char *targets);
/*
 * For a table of recipients that could not be carried over: mail for the names that we do not know
 * in that virtual domain waits, and is not bounced. NULL stands for the local domains. Call it
 * after convert_virtual(), and list the table yourself.
 */
void convert_unknown_recipients(struct plan *plan, struct source source, const char *domain);

/* Decides where a recipient goes next: to a host, to a local delivery, or to other recipients. */
#pragma once

#include "base/table.h"
#include "config/config.h"
#include "mail/envelope.h"
#include "route/accounts.h"
#include "route/remote.h"
#include "route/route.h"
#include "route/srs.h"

struct router;
struct workers;

/* The settings must outlive the router. Alias files are opened when needed, and watched. */
struct router *router_new(const struct config *config);
/*
 * For the runner: has it log the mistakes of each version of an alias file, and save a copy by the
 * `writer` of config/last_writer.h.
 */
void router_keep_aliases(struct router *router, struct workers *writer);
/* Reads them before any mail needs them. If it returns false, ask again after ALIASES_PAUSE_MS. */
bool router_read_virtual_aliases(struct router *router);
/* Hands it the secrets for SRS. Without them, mail for such addresses is deferred. */
void router_take_srs(struct router *router, struct srs *srs);
/* For a command: reads them, if its user may. */
void router_open_srs(struct router *router);
void router_free(struct router *router);

/* Whether mail for the address ends here, in a domain of ours or by SRS. It reads no file. */
bool router_is_ours(const struct config *config, const char *address);
/* Whether it is ours, or a virtual alias may redirect it. If not, see route/remote.h. */
bool router_needs_files(const struct config *config, const char *address);
/*
 * For an address that is not ours: whether the virtual aliases have declared its domain since the
 * settings were read, so that it is ours after all. It can be LOOKUP_PENDING for ALIASES_PAUSE_MS.
 * Unless it is LOOKUP_MISSING, only router_decide() can route the address.
 */
enum lookup router_find_declared(struct router *router, const char *address);
/*
 * Routes any recipient one step, by the alias files and the `answers`, and never waits. If it
 * needs something, supply that and ask again. Pass `targets` through expansion_admit() before use.
 */
enum route_need router_decide(struct router *router, const struct envelope *envelope, size_t index,
                              const struct account_answers *answers, struct route *route);
/*
 * The same for RCPT. The outcome is OUTCOME_NONE if an address of ours exists, as `postmaster`
 * always does.
 */
enum route_need router_verify(struct router *router, const char *address,
                              const struct account_answers *answers, struct route *route);
/* router_decide() for commands. It waits for what it needs, but only for a few seconds. */
void router_route(struct router *router, const struct envelope *envelope, size_t index,
                  struct route *route);

/*
 * An index of one envelope's recipients, which keeps the cost of all its expansions linear. Start
 * with {0}. It is only a cache: free it at any time, and when the settings change.
 */
struct expansion {
    struct table by_key;
    struct expansion_node **nodes; /* one for each recipient seen so far */
    size_t count;

    struct table names; /* these are for expansion_has_twin() */
    struct table repeated_names;
    size_t named_count;
};

/*
 * Makes `targets`, from an alias or from the local transport, ready to be added to the envelope
 * as the children of recipient `index`: sets their parent, passes on the sender and the DSN
 * request, and drops those that the message already has. Fails, with `outcome`, for a loop that
 * would deliver to nobody or for too deep a nesting. No target may be left on success.
 *
 * A command, file or list that is no longer named where it came from expands to no target at all.
 * It gets the address that led to it, which is so routed anew.
 *
 * A request for a report of success passes to a sole target. If no target has NOTIFY_SUCCESS, the
 * expansion itself is to be reported (RFC 3461 section 5.2.7).
 */
bool expansion_admit(struct expansion *expansion, const struct config *config,
                     const struct envelope *envelope, size_t index, struct recipients *targets,
                     struct outcome *outcome);
/* Whether the recipient is an address of ours, and another one differs at most in its spelling. */
bool expansion_has_twin(struct expansion *expansion, const struct config *config,
                        const struct envelope *envelope, size_t index);
void expansion_free(struct expansion *expansion);

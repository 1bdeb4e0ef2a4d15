/* The passwords and tokens of the `login` settings. */
#pragma once

#include "base/list.h"
#include "base/loop.h"
#include "config/config.h"

/* Has the command of login `index` run. Returns the pipe that it writes to, or -1 and errno. */
struct token_source {
    int (*run)(void *context, size_t index);
    void *context;
};

struct secrets;

/* Reads and closes `passwords`, the open file or -1 for each `login`. NULL on failure. */
struct secrets *secrets_new(struct event_base *loop, const struct config *config,
                            const int *passwords, struct token_source source,
                            struct problem *problem);
/* No request may be waiting. Harmless for NULL. */
void secrets_free(struct secrets *secrets);

/* Embed one in the state of the asker. Removing its link withdraws it. */
struct secret_request {
    /* Gets the secret, or NULL and why not. */
    void (*done)(struct secret_request *request, const char *secret, const struct problem *problem);
    struct list link;
};

/* `done` may be called before this returns. Connections that open together share one token. */
void secrets_get(struct secrets *secrets, const struct login_setting *login,
                 struct secret_request *request);
/* After a refusal: the next request runs the token command again. */
void secrets_distrust(struct secrets *secrets, const struct login_setting *login);

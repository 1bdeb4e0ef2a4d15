/* Opens a connection to a next hop as a delivery would, but leaves before the login. */
#include <fcntl.h>
#include <signal.h>

#include "cmd/ringtwice/setup/findings.h"
#include "transport/smtp/sasl.h"
#include "transport/smtp/setup.h"

enum {
    PATIENCE = 10 /* some servers pause before their greeting */
};

struct visit {
    struct check *check;
    const char *setting;
    const struct login_setting *login; /* or NULL */
    struct client *client;
};

static void check_mechanisms(const struct visit *visit, const struct server *server)
{
    bool offers_auth = server->extensions & EXTENSION_AUTH;
    struct sasl sasl = {0};

    if (!offers_auth && visit->check->config->login_optional)
        return;
    if (!sasl_choose(&sasl, visit->login, server->extensions))
        check_warning(visit->check,
                      "%s: %s does not offer AUTH %s, so its mail waits; look at the port and the "
                      "login line",
                      visit->setting, server->place,
                      visit->login->token_command ? "XOAUTH2" : "PLAIN or LOGIN");
    sasl_free(&sasl);
}

static void on_opened(void *context, struct connection *connection, const struct result *result)
{
    const struct visit *visit = context;
    struct buffer why = {0};

    if (connection) {
        if (visit->login)
            check_mechanisms(visit, &connection->server);
        connection_free(connection, true);
    } else {
        outcome_describe(&result->outcome, &why);
        check_warning(visit->check, "%s: %s; its mail waits until that is mended", visit->setting,
                      why.data);
    }
    buffer_free(&why);
    loop_stop(visit->client->loop);
}

static void pay_visit(struct visit *visit, const struct job *job)
{
    struct config hasty = *visit->check->config;
    int ca_file = visit->check->ca_file < 0 ? -1 : fcntl(visit->check->ca_file, F_DUPFD_CLOEXEC, 0);
    struct problem unused; /* only a password can fail */
    struct terms terms;

    terms_decide(&terms, visit->check->config, job);
    visit->login = terms.login;
    terms.login = NULL;
    hasty.login.count = 0;
    hasty.connect_timeout = hasty.reply_timeout = PATIENCE;
    visit->client = mem_check(client_new(&hasty, NULL, ca_file, (struct token_source){0}, &unused));
    struct setup *setup = setup_start(visit->client, &terms, (struct tracer){0}, on_opened, visit);

    loop_run(visit->client->loop);
    setup_free(setup);
    client_free(visit->client);
    terms_free(&terms);
}

void check_tls(struct check *check, const char *setting, const struct nexthop *hop,
               const struct host *host)
{
    struct job job = {.nexthop = *hop, .host = *host};
    struct buffer demands = {0};

    /* check_keys() has told of a file that did not open. */
    if (check->config->tls_ca_file && check->ca_file < 0)
        return;
    if (signal(SIGPIPE, SIG_IGN) == SIG_ERR)
        check_error(check, "cannot ignore SIGPIPE: %m");
    else if (terms_add_demands(check->config, hop, host, &demands))
        pay_visit(&(struct visit){check, setting}, &job);
    buffer_free(&demands);
}

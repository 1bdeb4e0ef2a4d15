/* ringtwice-token: prints an OAuth2 access token, for a `login` line. */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sysexits.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/io.h"
#include "base/log.h"
#include "cmd/token/consent.h"

enum {
    RENEWAL_MARGIN = 5 * MINUTE,
    USE_MARGIN = 30, /* for so long the transport uses what it is given */
};

enum mode {
    MODE_PRINT,
    MODE_RENEW,
    MODE_AUTHORIZE,
    MODE_IMPORT,
    MODE_COUNT,
};

static const char usage[] =
    "usage: ringtwice-token [--renew | --authorize | --import] ACCOUNT-FILE\n"
    "\n"
    "Prints an OAuth2 access token, and keeps it until it has nearly expired.\n"
    "\n"
    "  --renew      ask for a new one in any case\n"
    "  --authorize  get the first refresh token, with the help of a browser\n"
    "  --import     read the first refresh token from standard input\n";

/* A refresh token that has been issued must reach the disk. The request has its own time limit. */
static bool hold_signals(struct problem *problem)
{
    sigset_t all;

    return (sigfillset(&all) == 0 && sigprocmask(SIG_BLOCK, &all, NULL) == 0) ||
           problem_errno(problem, "cannot block signals");
}

static bool renew(const struct account *account, const struct consent *consent, struct state *state,
                  struct problem *problem)
{
    if (account->has_user && !consent && !state->tokens.refresh)
        return problem_set(problem,
                           "%s has no refresh token; get one with `ringtwice-token --authorize`",
                           state->path);
    bool has_room = state_reserve(state, problem);

    /* Without a refresh token, there is nothing to lose. */
    if ((!has_room && account->has_user) || !hold_signals(problem))
        return false;
    char *old = state->tokens.refresh ? mem_strdup(state->tokens.refresh) : NULL;

    if (consent) /* it may be another user's */
        mem_replace(&state->tokens.refresh, NULL);
    bool granted = grant_request(account, consent, &state->tokens, problem);
    const char *refresh = state->tokens.refresh;
    bool rotated = refresh && (!old || !text_equal(old, refresh));

    free(old);
    if (granted && consent && !refresh)
        return problem_set(problem,
                           "the provider gives no refresh token; ask for offline access, with "
                           "offline_access in scope or access_type=offline in authorize_url");
    if (has_room && (granted || rotated) && !state_save(state, problem))
        return granted && !account->has_user;
    return granted;
}

static bool print_token(const struct account *account, bool forced, struct state *state,
                        struct problem *problem)
{
    const struct tokens *tokens = &state->tokens;
    time_t margin =
        time_min(RENEWAL_MARGIN, time_max((tokens->expires - tokens->issued) / 2, USE_MARGIN));

    if ((forced || !grant_is_current(account, tokens, margin)) &&
        !renew(account, NULL, state, problem)) {
        if (forced || !grant_is_current(account, tokens, USE_MARGIN))
            return false;
        log_warning("%s", problem->text);
    }
    return (puts(tokens->access) >= 0 && fflush(stdout) == 0) ||
           problem_errno(problem, "cannot write the token");
}

static bool import(const char *token, struct state *state, struct problem *problem)
{
    mem_replace(&state->tokens.refresh, token);
    mem_replace(&state->tokens.access, NULL);
    return state_reserve(state, problem) && state_save(state, problem);
}

/* The user is asked before the lock is taken, so that mail need not wait for the answer. */
static bool run(enum mode mode, const struct account *account, const char *path,
                struct problem *problem)
{
    struct consent consent = {0};
    struct state state = {.lock = -1, .draft = -1};
    char *token = NULL;
    bool done;

    if (mode >= MODE_AUTHORIZE && !account->has_user)
        return problem_set(problem, "client_credentials needs no refresh token");
    if (mode == MODE_AUTHORIZE)
        done = consent_ask(account, &consent, problem) &&
               state_open(&state, path, account->patience, problem) &&
               renew(account, &consent, &state, problem);
    else if (mode == MODE_IMPORT)
        done = (token = consent_read_token(problem)) &&
               state_open(&state, path, account->patience, problem) &&
               import(token, &state, problem);
    else
        done = state_open(&state, path, account->patience, problem) &&
               print_token(account, mode == MODE_RENEW, &state, problem);
    if (done && mode >= MODE_AUTHORIZE)
        printf("The refresh token is in %s. `ringtwice flush` sends mail that waits for it.\n",
               state.path);
    state_close(&state);
    consent_free(&consent);
    free(token);
    return done;
}

/* The transport reads only standard output. */
static void report(enum mode mode, const struct problem *problem)
{
    struct buffer line = {0};

    log_error("%s", problem->text);
    text_add_printable(&line, problem->text);
    if (mode == MODE_PRINT && !isatty(STDOUT_FILENO))
        printf("error: %s\n", buffer_text(&line));
    buffer_free(&line);
}

static enum mode choose_mode(int argc, char **argv)
{
    static const char *const options[MODE_COUNT] = {
        [MODE_RENEW] = "--renew", [MODE_AUTHORIZE] = "--authorize", [MODE_IMPORT] = "--import"};

    if (argc == 2 && argv[1][0] != '-')
        return MODE_PRINT;
    for (enum mode mode = MODE_RENEW; argc == 3 && mode < MODE_COUNT; mode++)
        if (text_equal(argv[1], options[mode]))
            return mode;
    return MODE_COUNT;
}

int main(int argc, char **argv)
{
    enum mode mode = choose_mode(argc, argv);
    struct account account;
    struct problem problem;

    if (!io_fill_standard_descriptors() || signal(SIGXFSZ, SIG_IGN) == SIG_ERR)
        return EX_OSERR;
    if (argc == 2 && text_equal(argv[1], "--help"))
        return fputs(usage, stdout) < 0 ? EX_IOERR : EX_OK;
    if (mode == MODE_COUNT) {
        (void)fputs(usage, stderr);
        return EX_USAGE;
    }
    int status = !account_load(&account, argv[argc - 1], &problem) ? EX_CONFIG
                 : !run(mode, &account, argv[argc - 1], &problem)  ? EX_TEMPFAIL
                                                                   : EX_OK;

    if (status != EX_OK)
        report(mode, &problem);
    account_free(&account);
    return status;
}

#include "cmd/token/consent.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/random.h"
#include "net/https.h"

enum {
    LINE_SIZE = 16 << 10
};

static char *read_line(void)
{
    char line[LINE_SIZE];

    if (!fgets(line, sizeof line, stdin))
        return mem_strdup("");
    line[strcspn(line, "\r\n")] = '\0';
    return mem_strdup(text_trim(line));
}

static char *random_text(void)
{
    return mem_format("%016" PRIx64 "%016" PRIx64 "%016" PRIx64 "%016" PRIx64, random_bits(),
                      random_bits(), random_bits(), random_bits());
}

static bool invite(const struct account *account, const char *verifier, const char *nonce)
{
    struct buffer query = {0};
    char *challenge = grant_digest(verifier);

    https_add_field(&query, "response_type", "code");
    https_add_field(&query, "client_id", account->client_id);
    https_add_field(&query, "redirect_uri", account->redirect_uri);
    https_add_field(&query, "scope", account->scope);
    https_add_field(&query, "state", nonce);
    https_add_field(&query, "code_challenge", challenge);
    https_add_field(&query, "code_challenge_method", "S256");
    printf("Open this address in a browser, and give your consent:\n\n%s%c%s\n\n"
           "The browser then fails to load a page at %s. Paste its whole address here:\n",
           account->authorize_url, strchr(account->authorize_url, '?') ? '&' : '?', query.data,
           account->redirect_uri);
    free(challenge);
    buffer_free(&query);
    return fflush(stdout) == 0;
}

static bool read_code(struct consent *consent, const char *nonce, struct problem *problem)
{
    char *url = read_line();
    char *echo = https_find_field(url, "state");
    char *error = https_find_field(url, "error");
    bool valid = false;

    consent->code = https_find_field(url, "code");
    if (error)
        problem_set(problem, "the provider says: %s", error);
    else if (!consent->code || !echo)
        problem_set(problem, "that text lacks code= or state=; run this command again, and paste "
                             "the whole address from the browser");
    else if (!text_equal(echo, nonce))
        problem_set(problem, "that address is from another run of this command; run it again, "
                             "and open the address that it then prints");
    else
        valid = true;
    free(error);
    free(echo);
    free(url);
    return valid;
}

bool consent_ask(const struct account *account, struct consent *consent, struct problem *problem)
{
    if (!account->authorize_url || !account->redirect_uri)
        return problem_set(problem, "--authorize needs authorize_url and redirect_uri");
    char *nonce = random_text();

    consent->verifier = random_text();
    bool given = invite(account, consent->verifier, nonce) ? read_code(consent, nonce, problem)
                                                           : problem_errno(problem, "cannot write");

    free(nonce);
    return given;
}

void consent_free(struct consent *consent)
{
    free(consent->code);
    free(consent->verifier);
}

char *consent_read_token(struct problem *problem)
{
    char *token = read_line();

    if (grant_is_token(token))
        return token;
    free(token);
    problem_set(problem, "the first line of the input is not a token");
    return NULL;
}

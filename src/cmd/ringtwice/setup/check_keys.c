/* Loads the certificates, keys and passwords with the code that the daemon loads them with. */
#include <fcntl.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>

#include "base/io.h"
#include "cmd/ringtwice/output.h"
#include "cmd/ringtwice/setup/findings.h"
#include "listener/auth/passwords.h"
#include "listener/certificate.h"
#include "outgoing/keys.h"

enum {
    RENEWAL = 21 * DAY /* automatic renewal, usually 30 days ahead, has failed by then */
};

/* Returns -1 for no path, and after reporting a failure. */
static int open_file(struct check *check, const char *path)
{
    int fd = path ? open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY | O_NONBLOCK) : -1;
    struct problem problem;

    if (path && fd < 0) {
        problem_errno(&problem, "cannot open %s", path);
        check_unusable(check, &problem);
    }
    return fd;
}

static bool names_domain(X509 *certificate, const struct strings *domains)
{
    bool found = false;

    for (size_t i = 0; i < domains->count && !found; i++) {
        const char *domain = domains->items[i] + strspn(domains->items[i], "*.");
        char *below = mem_format(".%s", domain); /* for OpenSSL, any subdomain */

        found = X509_check_host(certificate, domain, 0, 0, NULL) == 1 ||
                X509_check_host(certificate, below, 0, 0, NULL) == 1;
        free(below);
    }
    return found;
}

/* Clients may know us by another name than `hostname`, but hardly in a stranger's domain. */
static void check_name(struct check *check, X509 *certificate, const char *path)
{
    const struct config *config = check->config;

    if (X509_check_host(certificate, config->hostname, 0, 0, NULL) != 1 &&
        !names_domain(certificate, &config->local_domains) &&
        !names_domain(certificate, &config->virtual_domains) &&
        !names_domain(certificate, &config->relay_domains))
        check_warning(check, "%s: the certificate is neither for %s nor for one of our domains",
                      path, config->hostname);
}

static void check_validity(struct check *check, const char *path)
{
    BIO *in = BIO_new_file(path, "r");
    X509 *certificate = in ? PEM_read_bio_X509(in, NULL, NULL, NULL) : NULL;
    int days;
    int seconds;

    if (certificate && ASN1_TIME_diff(&days, &seconds, NULL, X509_get0_notAfter(certificate))) {
        time_t left = (time_t)days * DAY + seconds;

        if (left <= 0)
            check_error(check, "%s: the certificate expired %s ago", path, output_span(-left).text);
        else if (left < RENEWAL)
            check_warning(check, "%s: the certificate expires in %s", path, output_span(left).text);
    }
    if (certificate && X509_cmp_current_time(X509_get0_notBefore(certificate)) > 0)
        check_error(check, "%s: the certificate is not valid yet; is the clock right?", path);
    if (certificate)
        check_name(check, certificate, path);
    X509_free(certificate);
    BIO_free(in);
}

static void check_certificate(struct check *check)
{
    const struct config *config = check->config;
    int chain = open_file(check, config->tls_certificate);
    int key = open_file(check, config->tls_key);
    struct problem problem;

    if (chain >= 0 && (key >= 0 || !config->tls_key)) {
        SSL_CTX *context = certificate_load(config, chain, key, &problem);

        if (!context)
            check_error(check, "%s", problem.text);
        SSL_CTX_free(context);
    }
    if (chain >= 0)
        check_validity(check, config->tls_certificate);
    io_close(&chain);
    io_close(&key);
}

static void check_trust(struct check *check)
{
    const char *path = check->config->tls_ca_file;

    check->ca_file = open_file(check, path);
    if (check->ca_file < 0)
        return;
    X509_STORE *store = mem_check(X509_STORE_new());
    if (!X509_STORE_load_file(store, path))
        check_error(check, "%s: no certificates in PEM", path);
    X509_STORE_free(store);
}

static void check_dkim(struct check *check, struct dkim_setting *setting)
{
    struct config alone = {.dkim = {setting, 1}};
    int fd = open_file(check, setting->key_file);
    struct problem problem;

    if (fd < 0)
        return;
    struct outgoing_keys *keys = outgoing_keys_load(&alone, &fd, &problem);
    if (!keys)
        check_error(check, "%s", problem.text);
    outgoing_keys_free(keys);
    io_close(&fd);
}

static void check_passwords(struct check *check, const char *path)
{
    struct passwords *passwords = NULL;
    struct textfile file;
    struct problem problem;

    if (textfile_open(&file, path, &problem) && (passwords = passwords_parse(&file, &problem)))
        passwords_free(passwords);
    else
        check_unusable(check, &problem);
    textfile_close(&file);
}

static void check_password(struct check *check, const char *path)
{
    struct textfile file;
    struct problem problem;

    if (!textfile_open(&file, path, &problem)) {
        check_unusable(check, &problem);
        return;
    }
    const char *line = textfile_line(&file);

    if (!line || !*line)
        check_error(check, "login: the first line of %s must be the password, but is empty", path);
    textfile_close(&file);
}

static void check_srs(struct check *check)
{
    int fd = open_file(check, check->config->srs_secret);
    struct problem problem;

    if (fd < 0)
        return;
    struct srs *srs = srs_load(check->config, fd, &problem);
    if (!srs)
        check_error(check, "%s", problem.text);
    srs_free(srs);
}

void check_keys(struct check *check)
{
    const struct config *config = check->config;

    check_certificate(check);
    check_trust(check);
    check_srs(check);
    for (size_t i = 0; i < config->dkim.count; i++)
        check_dkim(check, &config->dkim.items[i]);
    if (config->auth_passwords)
        check_passwords(check, config->auth_passwords);
    for (size_t i = 0; i < config->login.count; i++)
        if (config->login.items[i].password_file)
            check_password(check, config->login.items[i].password_file);
}

#include "route/srs.h"

#include <openssl/crypto.h>
#include <openssl/hmac.h>
#include <stdlib.h>
#include <string.h>
#include <sysexits.h>

#include "base/io.h"
#include "base/log.h"
#include "base/textfile.h"
#include "mail/address.h"
#include "mail/scan.h"
#include "route/domain.h"
#include "route/sender.h"

enum {
    PREFIX_LENGTH = sizeof "SRS0=" - 1,
    HASH_LENGTH = 8,
    STAMP_LENGTH = 2,
    PATH_LENGTH_MAX = 254, /* RFC 5321 section 4.5.3.1.3, without the brackets */
};

/* Unlike base64, these survive a change of case, and none is a tag separator. */
static const char digits[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567";
#define RADIX (sizeof digits - 1)

struct srs {
    struct strings secrets; /* the first signs */
};

static bool read_secrets(struct strings *secrets, int fd, const char *path, struct problem *problem)
{
    struct textfile file;

    if (fd < 0)
        return problem_set(problem, "%s is not open", path);
    if (!textfile_read(&file, fd, path, problem))
        return false;
    for (char *line; (line = textfile_line(&file));) {
        line = text_trim(line);
        if (*line && *line != '#')
            strings_add(secrets, line);
    }
    textfile_close(&file);
    return secrets->count > 0 || problem_set(problem, "%s holds no secret", path);
}

struct srs *srs_load(const struct config *config, int fd, struct problem *problem)
{
    struct srs *srs = mem_alloc(sizeof *srs);
    bool loaded = read_secrets(&srs->secrets, fd, config->srs_secret, problem);

    io_close(&fd);
    if (loaded)
        return srs;
    srs_free(srs);
    return NULL;
}

struct srs *srs_load_or_log(const struct config *config, int fd)
{
    struct problem problem;

    if (!config->srs_secret || fd < 0) /* of a file that it cannot open, the supervisor tells */
        return NULL;
    struct srs *srs = srs_load(config, fd, &problem);

    if (!srs)
        log_error("mail that needs SRS waits for a reload: %s", problem.text);
    return srs;
}

void srs_free(struct srs *srs)
{
    if (srs)
        strings_free(&srs->secrets);
    free(srs);
}

static bool ends_here(const struct config *config, const char *domain)
{
    return domain_is_local(config, domain) || domain_is_virtual(config, domain);
}

const char *srs_domain(const struct config *config)
{
    if (config->srs_domain)
        return config->srs_domain;
    return ends_here(config, config->origin) ? config->origin : config->hostname;
}

/* '0' or '1' for a local part in that form, with any of the usual separators; else 0. */
static char form_of(const char *local)
{
    const char *rest = text_after(local, "SRS");

    if (rest && (rest[0] == '0' || rest[0] == '1') && rest[1] && strchr("=+-", rest[1]))
        return rest[0];
    return 0;
}

bool srs_is_ours(const struct config *config, const char *address)
{
    if (!config->srs_secret || !form_of(address + (*address == '"')))
        return false;
    struct domain_name domain = domain_of(address);

    return ends_here(config, domain.text) || text_equal_nocase(domain.text, srs_domain(config));
}

static bool is_outsider(const struct config *config, const char *sender)
{
    struct domain_name domain = domain_of(sender);

    return !ends_here(config, domain.text) && !text_equal_nocase(domain.text, config->origin) &&
           !text_equal_nocase(domain.text, config->hostname) &&
           !text_equal_nocase(domain.text, srs_domain(config));
}

static bool is_relayed_for(const struct config *config, const char *address)
{
    return config_domain_listed(&config->relay_domains, domain_of(address).text);
}

/* As by procmail or Sieve. Mail that was written on this host has no Received field yet. */
static bool is_resubmitted(const struct config *config, const struct envelope *envelope,
                           unsigned traits, size_t index)
{
    return envelope->origin == ORIGIN_LOCAL && traits & TRAIT_TRAVELLED &&
           !is_relayed_for(config, envelope->sender) &&
           !is_relayed_for(config, envelope->recipients.items[index].address);
}

bool srs_applies(const struct config *config, const struct envelope *envelope, unsigned traits,
                 size_t index)
{
    if (!config->srs_secret || envelope->origin == ORIGIN_AUTHENTICATED)
        return false;
    const char *sender = envelope_sender(envelope, index);

    if (!*sender || !is_outsider(config, sender) || address_has_source_route(sender))
        return false;
    const struct sender_setting *account =
        sender_smarthost(config, &(struct sender_facts){sender, .origin = envelope->origin}, "");

    if (envelope->recipients.items[index].parent == RECIPIENT_NO_PARENT)
        return !account && is_resubmitted(config, envelope, traits, index);
    /* A provider takes only the account's own address, and its SPF record has that. */
    return !account || !account->nexthop.host;
}

/* It covers the whole number of the day, so that the SRS1 form, which shows none, expires too. */
static void make_hash(const char *secret, char form, time_t day, const char *rest,
                      char hash[HASH_LENGTH + 1])
{
    char *text = text_lower(mem_format("%c %lld %s", form, (long long)day, rest));
    unsigned char mac[EVP_MAX_MD_SIZE];

    if (!HMAC(EVP_sha256(), secret, (int)strlen(secret), (const unsigned char *)text, strlen(text),
              mac, NULL))
        log_fatal(EX_SOFTWARE, "OpenSSL cannot compute an HMAC");
    for (size_t i = 0; i < HASH_LENGTH; i++)
        hash[i] = digits[mac[i] % RADIX];
    hash[HASH_LENGTH] = '\0';
    free(text);
}

static char *make_address(const char *local, const char *domain)
{
    struct buffer address = {0};
    bool quoted = !*local || *local == '.' || text_ends_nocase(local, ".") || strstr(local, "..");

    for (const char *at = local; *at; at++) {
        quoted |= *at != '.' && !address_is_atom_char(*at);
        if (*at == '"' || *at == '\\')
            buffer_add_char(&address, '\\');
        buffer_add_char(&address, *at);
    }
    char *text = mem_format(quoted ? "\"%s\"@%s" : "%s@%s", buffer_text(&address), domain);

    buffer_free(&address);
    return text;
}

/* Of "SRS1=HASH=first.test==REST", what follows the hash. NULL if it is not in that form. */
static const char *after_foreign_hash(const char *local)
{
    const char *hash_end = strchr(local + PREFIX_LENGTH, '=');
    const char *domain_end = hash_end ? strchr(hash_end + 1, '=') : NULL;

    if (!domain_end || !domain_end[1] || !strchr("=+-", domain_end[1]))
        return NULL;
    char *first = mem_format("a@%.*s", (int)(domain_end - hash_end - 1), hash_end + 1);
    struct problem unused;
    bool sound = address_check(first, &unused);

    free(first);
    return sound ? hash_end + 1 : NULL;
}

/* What follows our hash. After a second forwarder, only the first is named: it does not grow. */
static char *wrap(const char *sender, time_t day, char *form)
{
    char *local = address_local_part(sender);
    struct domain_name domain = domain_of(sender);
    const char *wrapped = form_of(local) == '1' ? after_foreign_hash(local) : NULL;
    char *rest;

    *form = wrapped || form_of(local) == '0' ? '1' : '0';
    if (wrapped)
        rest = mem_strdup(wrapped);
    else if (*form == '1')
        rest = mem_format("%s=%s", domain.text, local + PREFIX_LENGTH - 1);
    else
        rest = mem_format("%c%c=%s=%s", digits[(size_t)day / RADIX % RADIX],
                          digits[(size_t)day % RADIX], domain.text, local);
    free(local);
    return rest;
}

char *srs_forward(const struct srs *srs, const char *sender, const char *domain, time_t now)
{
    char hash[HASH_LENGTH + 1];
    char form;
    char *rest = wrap(sender, now / DAY, &form);

    make_hash(srs->secrets.items[0], form, now / DAY, rest, hash);
    char *local = mem_format("SRS%c=%s=%s", form, hash, rest);
    char *address = make_address(local, domain);

    free(local);
    free(rest);
    if (strlen(address) <= PATH_LENGTH_MAX)
        return address;
    free(address);
    return NULL;
}

/* Tomorrow counts, as another server with the same secret may have a clock that is ahead. */
static bool is_signed(const struct srs *srs, const char *local, const char *rest, time_t today)
{
    char *given = text_lower(mem_strndup(local + PREFIX_LENGTH, HASH_LENGTH));
    char hash[HASH_LENGTH + 1];
    bool found = false;

    for (size_t i = 0; !found && i < srs->secrets.count; i++) {
        for (time_t day = today + 1; !found && day >= today - SRS_DAYS; day--) {
            make_hash(srs->secrets.items[i], form_of(local), day, rest, hash);
            found = CRYPTO_memcmp(text_lower(hash), given, HASH_LENGTH) == 0;
        }
    }
    free(given);
    return found;
}

/* Undoes wrap(). */
static char *unwrap(char form, const char *rest)
{
    const char *start = form == '0' ? rest + strnlen(rest, STAMP_LENGTH + 1) : rest;
    const char *end = strchr(start, '=');

    if (!end)
        return NULL;
    char *domain = mem_strndup(start, (size_t)(end - start));
    char *local = mem_format("%s%s", form == '0' ? "" : "SRS0", end + 1);
    char *address = make_address(local, domain);

    free(local);
    free(domain);
    return address;
}

char *srs_reverse(const struct srs *srs, const char *address, time_t now)
{
    char *local = address_local_part(address);
    const char *hash_end = form_of(local) ? strchr(local + PREFIX_LENGTH, '=') : NULL;
    bool genuine = hash_end && hash_end - local == PREFIX_LENGTH + HASH_LENGTH &&
                   is_signed(srs, local, hash_end + 1, now / DAY);
    char *original = genuine ? unwrap(form_of(local), hash_end + 1) : NULL;

    free(local);
    return original;
}

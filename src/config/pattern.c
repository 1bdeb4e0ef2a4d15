#include "config/pattern.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "base/text.h"

bool pattern_check_domain(const char *name, bool pattern, struct problem *problem)
{
    const char *at = name;
    struct ip literal;

    if (pattern && (text_equal(name, "*") || ip_parse(name, &literal)))
        return true;
    if (pattern)
        at += text_after(at, "*.") ? 2 : *at == '.';
    if (!text_is_ascii(name))
        return problem_set(problem, "\"%s\" is not ASCII: write a domain in its xn-- form", name);
    bool valid = *at && *at != '.' && strlen(at) <= PATTERN_DOMAIN_MAX && !strstr(at, "..");
    for (; valid && *at; at++)
        valid = isalnum((unsigned char)*at) || *at == '-' || *at == '_' || (*at == '.' && at[1]);
    const char *advice = strchr(name, '@')   ? "; give only what follows the @"
                         : strchr(name, ':') ? "; give the name without a port"
                                             : "";

    return valid || problem_set(problem, "\"%s\" is not a domain name%s", name, advice);
}

char *pattern_network_key(struct ip ip, unsigned bits)
{
    for (unsigned i = bits / 8; i < sizeof ip.bytes; i++)
        ip.bytes[i] &= i == bits / 8 ? (uint8_t)(0xFF00 >> bits % 8) : 0;
    return mem_format("%s/%u", ip_text(&ip).text, bits);
}

static char *domain_key(const char *text, struct problem *problem)
{
    if (!pattern_check_domain(text, true, problem))
        return NULL;
    return text_lower(mem_format("%s%s", *text == '.' ? "*" : "", text));
}

/* No domain ends in a number, so "192.0.2" is a faulty network and not a name. */
static bool is_meant_as_network(const char *text)
{
    const char *dot = strrchr(text, '.');
    const char *last = dot ? dot + 1 : text;

    return strpbrk(text, "/:[") || (*last && !last[strspn(last, "0123456789")]);
}

bool pattern_is_host_name(const char *name)
{
    struct problem ignored;

    return pattern_check_domain(name, false, &ignored) && !is_meant_as_network(name);
}

static char *host_key(const char *text, struct problem *problem)
{
    struct ip_network network;

    if (!is_meant_as_network(text))
        return domain_key(text, problem);
    if (!ip_network_parse(text, &network, problem))
        return NULL;
    return pattern_network_key(network.base, network.bits);
}

static bool check_name(const char *name, struct problem *problem)
{
    return text_equal(name, "*") || !strpbrk(name, "*@<>,;:\" \t") ||
           problem_set(problem, "\"%s\" is neither a plain name nor *", name);
}

static char *address_key(const char *name, const char *domain, struct problem *problem)
{
    char *tail = check_name(name, problem) ? domain_key(*domain ? domain : "*", problem) : NULL;
    char *key = tail ? text_lower(mem_format("%s@%s", *name ? name : "*", tail)) : NULL;

    free(tail);
    return key;
}

char *pattern_key(enum pattern_kind kind, const char *text, struct problem *problem)
{
    const char *at = strchr(text, '@');

    if (text_equal(text, "*") || (kind == PATTERN_ADDRESS && text_equal(text, "<>")))
        return mem_strdup(text);
    if (!*text || text_equal(text, "@")) {
        problem_set(problem, "\"%s\" is not a pattern such as *@example.org", text);
        return NULL;
    }
    if (kind == PATTERN_HOST)
        return host_key(text, problem);
    if (!at && kind == PATTERN_NAME)
        return check_name(text, problem) ? text_lower(mem_strdup(text)) : NULL;
    if (!at && !strchr(text, '.')) {
        problem_set(problem, "write %s@* for a name, or *@%s for a domain", text, text);
        return NULL;
    }
    char *name = mem_strndup(text, at ? (size_t)(at - text) : 0);
    char *key = address_key(name, at ? at + 1 : text, problem);

    free(name);
    return key;
}

const char *pattern_file(const char *text)
{
    return text_after(text, "file:");
}

bool pattern_check(enum pattern_kind kind, const char *text, struct problem *problem)
{
    if (pattern_file(text))
        return *pattern_file(text) || problem_set(problem, "file: needs a path, without a space");
    char *key = pattern_key(kind, text, problem);
    bool valid = key != NULL;

    free(key);
    return valid;
}

bool pattern_check_login(const char *login, struct problem *problem)
{
    char *key = pattern_key(PATTERN_NAME, login, problem);
    bool valid = text_equal(login, "*") || (key && !strchr(key, '*'));

    free(key);
    return valid || problem_set(problem, "\"%s\" is neither a login nor *", login);
}

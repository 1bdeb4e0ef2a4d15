#include "cmd/ringtwice/setup/findings.h"

#include <errno.h>
#include <unistd.h>

#include "net/locate.h"

void check_unusable(struct check *check, const struct problem *problem)
{
    if (problem->number == EACCES && geteuid() != 0)
        check_warning(check, "%s; only root can check it", problem->text);
    else
        check_error(check, "%s", problem->text);
}

bool check_is_installed(const struct check *check)
{
    return text_equal(check->config->path, CONFIG_FILE);
}

void check_locate(const struct check *check, const struct nexthop *hop, struct location *location)
{
    struct config alone = *check->config;
    struct nexthop plain = *hop;

    alone.fallback_relay = (struct nexthop){0};
    plain.next = NULL;
    plain.tls = TLS_MAY; /* or else a policy might be fetched */
    locate_now(&alone, &plain, location);
}

#include "cmd/ringtwice/command.h"

#include <sysexits.h>
#include <unistd.h>

#include "base/identity.h"
#include "base/log.h"
#include "spool/spool.h"

void command_misuse(const struct invocation *call, const char *format, ...)
{
    struct buffer text = {0};
    va_list arguments;

    va_start(arguments, format);
    buffer_vformat(&text, format, arguments);
    va_end(arguments);
    log_fatal(EX_USAGE, "%s; see `ringtwice %s --help`", buffer_text(&text), call->command->name);
}

int command_option(const struct invocation *call, const char *letters, const struct option *words)
{
    opterr = 0;
    int option = getopt_long(call->argc, call->argv, letters, words, NULL);

    if (option == '?')
        command_misuse(call, "unknown option, or one without its value: %s",
                       call->argv[optind - 1]);
    return option;
}

void command_become_mail_user(const struct invocation *call)
{
    struct problem problem;
    uid_t owner;
    gid_t group;

    if (!spool_owner(call->config->spool, &owner, &group, &problem))
        log_fatal(EX_CONFIG, "%s", problem.text);
    if (geteuid() != 0 && geteuid() != owner)
        log_fatal(EX_NOPERM, "only root and the spool's owner may use `%s`", call->command->name);
    if (!identity_assume(owner, group, NULL, &problem))
        log_fatal(EX_OSERR, "%s", problem.text);
}

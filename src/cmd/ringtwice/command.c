#include "cmd/ringtwice/command.h"

#include <signal.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sysexits.h>
#include <unistd.h>

#include "base/io.h"
#include "base/log.h"
#include "base/unix.h"
#include "mail/address.h"
#include "spool/mail_user.h"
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
        command_misuse(call, "the option \"%s\" is unknown, or lacks its value",
                       call->argv[optind - 1]);
    return option;
}

bool command_flag(const struct invocation *call, const char *name)
{
    const struct option words[] = {{name, no_argument, NULL, 1}, {0}};
    bool given = false;

    while (command_option(call, "", words) != -1)
        given = true;
    return given;
}

void command_refuse_operands(const struct invocation *call)
{
    if (optind < call->argc)
        command_misuse(call, "unexpected \"%s\"", call->argv[optind]);
}

char *command_sender(const struct config *config, const char *text)
{
    char *bare = address_unbracket(text);
    char *sender = address_qualify(bare, config->origin);

    free(bare);
    return sender;
}

void command_become_mail_user(const struct invocation *call)
{
    struct problem problem;
    uid_t owner;
    gid_t group;

    if (!spool_owner(call->config->spool, &owner, &group, &problem))
        log_fatal(EX_CONFIG, "%s", problem.text);
    if (geteuid() != 0 && geteuid() != owner)
        log_fatal(EX_NOPERM, "only root and the spool's owner may use `%s`; try sudo",
                  call->command->name);
    if (!mail_user_become(owner, group, &problem))
        log_fatal(EX_OSERR, "%s", problem.text);
    config_recall_virtual_domains(call->config);
}

static void send_request(int socket, enum control_frame type, const struct control_request *request)
{
    if (signal(SIGPIPE, SIG_IGN) == SIG_ERR)
        log_fatal(EX_OSERR, "cannot ignore a signal: %m");
    /* If the runner has hung up, the wait finds its reason or its silence. */
    (void)control_send(socket, type, request);
}

struct control_answer command_converse(int socket, enum control_frame type,
                                       const struct control_request *request)
{
    send_request(socket, type, request);
    struct control_answer answer = control_wait(socket);
    io_close(&socket);
    return answer;
}

bool command_ask_runner(const struct config *config, enum control_frame type,
                        const struct control_request *request, struct control_answer *answer)
{
    int socket = unix_connect(config->spool, SPOOL_CONTROL_SOCKET);

    if (socket >= 0)
        *answer = command_converse(socket, type, request);
    return socket >= 0;
}

bool command_fetch(const struct config *config, enum control_frame type,
                   const struct control_request *request, struct control_answer *answer,
                   struct buffer *data)
{
    static const struct timeval patience = {.tv_sec = 10};
    int socket = unix_connect(config->spool, SPOOL_CONTROL_SOCKET);

    if (socket < 0)
        return false;
    if (setsockopt(socket, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience) < 0)
        log_fatal(EX_OSERR, "cannot set a timeout: %m");
    send_request(socket, type, request);
    *answer = control_wait_for_data(socket, data);
    io_close(&socket);
    return true;
}

/* ringtwice reload: has the daemon read its settings again, and tells how that went. */
#include <errno.h>
#include <sysexits.h>

#include "base/io.h"
#include "base/log.h"
#include "base/unix.h"
#include "cmd/ringtwice/command.h"
#include "cmd/ringtwice/output.h"
#include "ipc/loaded.h"
#include "ipc/reload.h"

static int connect_to_daemon(const struct config *config)
{
    int socket = unix_connect(config->spool, RELOAD_SOCKET);

    if (socket >= 0)
        return socket;
    if (errno != ENOENT && errno != ECONNREFUSED)
        log_fatal(errno == EACCES ? EX_NOPERM : EX_OSERR, "cannot reach the daemon on %s: %m",
                  config->spool);
    log_fatal(EX_UNAVAILABLE,
              "no daemon answers on the spool %s; start one. A daemon that uses another spool, or "
              "that was started before an upgrade, needs a restart",
              config->spool);
}

/* The daemon reads only the file that it was started with. */
static void refuse_draft(const struct config *config)
{
    struct strings loaded = {0};

    if (loaded_fetch(config->spool, &loaded) && !loaded_is_from(&loaded, config))
        log_fatal(EX_USAGE,
                  "the daemon was started with other settings than %s; copy that file over them, "
                  "or restart the daemon with it",
                  config->path);
    strings_free(&loaded);
}

static int run(const struct invocation *call)
{
    struct strings lines = {0};

    command_refuse_operands(call);
    if (call->config_path)
        refuse_draft(call->config);
    int socket = connect_to_daemon(call->config);
    int status = reload_await(socket, &lines);

    io_close(&socket);
    for (size_t i = 0; i < lines.count; i++)
        log_print(lines.items[i]);
    if (status == EX_OK)
        output_line("reloaded");
    else if (lines.count == 0)
        log_print(status == EX_NOPERM
                      ? "only root and the user who started the daemon may reload it"
                      : "the old settings stay in force; the log says why");
    strings_free(&lines);
    return status;
}

const struct command command_reload = {
    "reload",
    "have the daemon use the current settings, and report the result",
    "usage: ringtwice reload\n"
    "\n"
    "The daemon reads its settings, retry rules, lists and keys again, changes its ports, and\n"
    "reopens its log. No session is cut. If it cannot use something, it keeps all of the old\n"
    "settings, and this command prints the reason and fails. Only `spool` and `user` need a\n"
    "restart.\n"
    "\n"
    "example: sudo ringtwice reload\n",
    run,
};

#include <sysexits.h>

#include "cmd/ringtwice/command.h"

static int unbuilt(const struct invocation *call)
{
    command_misuse(call, "not built yet");
}
const struct command command_daemon = {"daemon", "not built yet", "", unbuilt};
const struct command command_run = {"run", "not built yet", "", unbuilt};

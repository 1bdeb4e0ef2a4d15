#include <sysexits.h>

#include "cmd/ringtwice/command.h"

static int unbuilt(const struct invocation *call)
{
    command_misuse(call, "not built yet");
}
const struct command command_newaliases = {"newaliases", "not built yet", "", unbuilt};

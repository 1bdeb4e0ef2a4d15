#include <sysexits.h>

#include "cmd/ringtwice/command.h"

static int unbuilt(const struct invocation *call)
{
    command_misuse(call, "not built yet");
}
const struct command command_check = {"check", "not built yet", "", unbuilt};
const struct command command_config = {"config", "not built yet", "", unbuilt};
const struct command command_queue = {"queue", "not built yet", "", unbuilt};
const struct command command_status = {"status", "not built yet", "", unbuilt};
const struct command command_metrics = {"metrics", "not built yet", "", unbuilt};
const struct command command_why = {"why", "not built yet", "", unbuilt};
const struct command command_plan = {"plan", "not built yet", "", unbuilt};
const struct command command_show = {"show", "not built yet", "", unbuilt};
const struct command command_hints = {"hints", "not built yet", "", unbuilt};
const struct command command_flush = {"flush", "not built yet", "", unbuilt};
const struct command command_hold = {"hold", "not built yet", "", unbuilt};
const struct command command_release = {"release", "not built yet", "", unbuilt};
const struct command command_remove = {"remove", "not built yet", "", unbuilt};
const struct command command_bounce = {"bounce", "not built yet", "", unbuilt};

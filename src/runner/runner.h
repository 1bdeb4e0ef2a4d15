/* The queue runner: routes, schedules, applies the retry engine and writes reports. */
#pragma once

#include "ipc/child.h"

int runner_main(const struct runner_start *start);

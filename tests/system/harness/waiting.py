"""Tests wait for conditions, never for time."""
import os
import time

# Seconds after which a wait fails. Only a failing test, or a very busy machine, uses them up.
PATIENCE = float(os.environ.get("RINGTWICE_PATIENCE", 60))


def wait_for(condition, what=None, timeout=PATIENCE):
    """Calls `condition` until its result is true, and returns that."""
    __tracebackhide__ = True
    deadline = time.monotonic() + timeout
    pause = 0.002
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout:g} s for {what or 'a condition'}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.1)
    return result

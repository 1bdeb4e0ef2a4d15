"""Finding the daemon's processes."""
from pathlib import Path

from harness import wait_for
from harness.mta import read_text

LASTING = "listener", "runner", "transport"


def status_of(pid):
    """The fields of /proc/PID/status."""
    lines = read_text(Path(f"/proc/{pid}/status")).splitlines()
    return {name: value.strip() for name, _, value in (line.partition(":") for line in lines)}


def pids_of(mta, role):
    return [pid for pid in mta.children() if status_of(pid).get("Name") == f"rt-{role}"
            and not status_of(pid).get("State", "Z").startswith("Z")]


def pid_of(mta, role):
    """The newest process in that role, once there is one."""
    return wait_for(lambda: pids_of(mta, role), f"a {role}")[-1]

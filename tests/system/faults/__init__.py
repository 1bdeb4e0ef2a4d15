"""Making the disk fail under the real programs, and mail whose wholeness can be checked."""
import hashlib
import os
import re
import struct
from pathlib import Path

from harness import build

# All of the long campaigns, in place of a seeded share.
EXHAUSTIVE = bool(os.environ.get("RINGTWICE_EXHAUSTIVE"))
STATE = struct.Struct("iii244s")


def library():
    def fill(folder):
        build.shell(["cc", "-shared", "-fPIC", "-O", "-D_GNU_SOURCE", "-D_FILE_OFFSET_BITS=64",
                     "-U_FORTIFY_SOURCE", "-o", folder / "preload.so",
                     Path(__file__).with_name("preload.c")])
    return build.once(build.scratch() / "faults", fill) / "preload.so"


def preload(mta, **variables):
    """Every program that `mta` starts from now on has the library."""
    # GDBM 1.23 leaks its handle when it cannot write a new file.
    mta.environment["ASAN_OPTIONS"] += ":verify_asan_link_order=0:detect_leaks=0"
    mta.environment.update(LD_PRELOAD=str(library()), **variables)


class Fault:
    """One change to the disk that goes wrong, counted from arm()."""

    def __init__(self, mta):
        self._state = mta.write("fault", STATE.pack(0, 0, 0, b""))
        preload(mta, FAULT_STATE=str(self._state), FAULT_ROOT=str(mta.folder))

    def arm(self, number, error):
        """`error` is an errno, or 0 for a kill."""
        with self._state.open("r+b") as state:
            state.write(STATE.pack(0, number, error, b""))

    def disarm(self):
        """Returns how many changes there were, and which of them went wrong, if any."""
        count, _, _, victim = STATE.unpack(self._state.read_bytes())
        self.arm(0, 0)
        return count, victim.rstrip(b"\0").decode()


def sealed(label, lines=20):
    """A message whose body follows from its label."""
    body = "".join(hashlib.sha256(f"{label} {line}".encode()).hexdigest() + "\n"
                   for line in range(lines))
    return f"Subject: {label}\nX-Lines: {lines}\n\n{body}"


def label_of(data):
    """The label of a sealed message, or None if it is not whole."""
    text = data.decode(errors="replace").replace("\r\n", "\n")
    label = re.search(r"(?m)^Subject: (.*)\nX-Lines: (\d+)$", text)
    whole = label and text.partition("\n\n")[2].rstrip("\n") == \
        sealed(label[1], int(label[2])).partition("\n\n")[2].rstrip("\n")
    return label[1] if whole else None

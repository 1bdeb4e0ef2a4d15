"""A network of one test's own, with nothing in it but loopback."""
import contextlib
import ctypes
import os

import pytest

from .build import PATH, shell

CLONE_NEWNET = 0x40000000


@contextlib.contextmanager
def private_network():
    """Moves this thread there, and with it the threads and processes that it starts."""
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as outside:
        if os.getuid() != 0 or libc.unshare(CLONE_NEWNET) != 0:
            pytest.skip("needs root and namespaces")
        try:
            shell("ip link set lo up", env={"PATH": PATH})
            yield
        finally:
            if libc.setns(outside.fileno(), CLONE_NEWNET) != 0:
                raise OSError(ctypes.get_errno(), "cannot leave the private network")

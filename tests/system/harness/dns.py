"""A real dnsmasq that knows only what the test tells it. Other .test names do not exist."""
import contextlib
import os
import re
import shutil
import signal
import subprocess

from . import build
from .ports import is_free, listening
from .waiting import wait_for


class Dns(contextlib.ExitStack):
    """Each change restarts the server. Records have a TTL of 0 unless ttl() says otherwise."""

    def __init__(self, port):
        super().__init__()
        self.port = port
        self.address = f"127.0.0.1:{port}"
        self._options = []
        self._process = None
        self._log = self.enter_context(build.public_folder()) / "log"
        self.callback(self.stop)
        self.start()

    def host(self, name, *addresses):
        """Adds A and AAAA records."""
        self.add(*(f"host-record={name},{address}" for address in addresses))

    def mx(self, domain, name, *addresses, preference=10):
        """Adds an MX record, and its host's addresses. The name "." makes a null MX."""
        self.add(f"mx-host={domain},{name},{preference}",
                 *(f"host-record={name},{address}" for address in addresses))

    def domain(self, domain, *addresses):
        """Makes mx.DOMAIN, at these addresses, the domain's mail server."""
        self.mx(domain, f"mx.{domain}", *addresses)

    def cname(self, name, target):
        self.add(f"cname={name},{target}")

    def refuse(self, domain):
        """Answers REFUSED for the names in a domain that have no records."""
        self.add(f"server=/{domain}/#")

    def ttl(self, seconds):
        self.add(f"local-ttl={seconds}")

    def add(self, *options):
        """Adds any of dnsmasq's options, such as "txt-record=a.test,text"."""
        self._options += options
        self.start()

    def clear(self):
        self._options = []
        self.start()

    def queries(self):
        """All that were asked so far, as pairs like ("MX", "a.test")."""
        return re.findall(r"query\[(\w+)\] (\S+) from", self._log.read_text())

    def start(self):
        self.stop()
        # With no-daemon in place of keep-in-foreground, one TCP client would block all others.
        options = ["keep-in-foreground", "pid-file=", "conf-file=/dev/null", "no-resolv",
                   "no-hosts", "log-queries", "log-facility=-", "bind-interfaces",
                   "listen-address=127.0.0.1",
                   f"port={self.port}", "local=/test/", "local=/arpa/", *self._options]
        with self._log.open("a") as log:
            self._process = subprocess.Popen(
                [shutil.which("dnsmasq", path=build.PATH), *(f"--{each}" for each in options)],
                stdin=subprocess.DEVNULL, stdout=log, stderr=log, process_group=0)
        wait_for(self._answers, "dnsmasq")

    def _answers(self):
        assert self._process.poll() is None, self._log.read_text()
        return listening("127.0.0.1", self.port)

    def stop(self):
        if self._process:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
            wait_for(lambda: is_free(self.port, "127.0.0.1"), "dnsmasq's children to end")
            self._process = None

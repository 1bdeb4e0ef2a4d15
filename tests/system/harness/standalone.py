"""The build, run from a temporary folder by one unprivileged user."""
import os
import pwd
import subprocess
from pathlib import Path

from . import build
from .line import as_bytes
from .mta import Mta, read_text


class Standalone(Mta):
    """Everything runs as `user`: whoever runs the tests, or nobody in place of root.

    That user is the one local recipient, and gets the postmaster's mail.
    """

    def __init__(self, ports, **settings):
        super().__init__()
        self._account = pwd.getpwuid(os.getuid()) if os.getuid() else pwd.getpwnam("nobody")
        self.user = self._account.pw_name
        self.address, self.port = "127.0.0.1", ports.take()
        self.config = self.folder / "ringtwice.conf"
        self.retry_file = self.folder / "retry"
        self.aliases_file = self.folder / "aliases"
        self.log_file = self.folder / "log"
        self.spool = self.mkdir("spool")
        self.mailboxes = self.mkdir("mail")
        self._give(self.folder)
        self.settings.update(
            listen=f"{self.address}:{self.port}", spool=self.spool, log=self.log_file,
            aliases=self.aliases_file, mailbox_directory=self.mailboxes,
            forward_file=".forward-of-no-test", resolver=f"127.0.0.1:{ports.dns}",
            smtp_port=ports.smtp)
        self.configure(**{"aliases": f"postmaster: {self.user}\n", **settings})

    def _give(self, path):
        if os.getuid() == 0:
            os.chown(path, self._account.pw_uid, self._account.pw_gid)
        return path

    def mkdir(self, name):
        """Makes a folder of the user's in `folder`, and returns its path."""
        (self.folder / name).mkdir()
        return self._give(self.folder / name)

    def write(self, name, contents, mode=0o644):
        """Replaces a file of the user's in `folder`, atomically, and returns its path."""
        path = self.folder / name
        draft = path.with_name(path.name + ".draft")
        draft.write_bytes(as_bytes(contents))
        self._give(draft).chmod(mode)
        return draft.replace(path)

    def _spawn(self, command, environment, **options):
        if os.getuid() == 0:
            options = {"user": self._account.pw_uid, "group": self._account.pw_gid,
                       "extra_groups": [], **options}
        return subprocess.Popen(command, env={"HOME": str(self.folder), **environment},
                                **{"cwd": self.folder, **options})

    def _program(self, name):
        return [build.programs() / name, "-C", self.config]

    def _daemon_pid(self):
        pid = read_text(self.spool / "daemon.pid").strip()
        ours = pid and str(self.folder) in read_text(Path(f"/proc/{pid}/cmdline"))
        return int(pid) if ours else None

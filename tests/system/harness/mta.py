"""Ringtwice under test: what the `mta` and `host` fixtures have in common."""
import contextlib
import email
import email.policy
import os
import re
import shlex
import signal
import smtplib
import subprocess
from pathlib import Path

from . import build
from .line import Line, as_bytes
from .waiting import PATIENCE, wait_for

QUEUE_ID = r"\b[0-9A-Z]{12}\b"
SANITIZER_REPORT = re.compile(r"ERROR: \w+Sanitizer|runtime error:")
CRASH_SIGNALS = (signal.SIGILL, signal.SIGABRT, signal.SIGBUS, signal.SIGFPE, signal.SIGSEGV,
                 signal.SIGSYS)
CRASHED_CHILD = re.compile(
    rf"ringtwice/supervisor.*signal ({'|'.join(str(each.value) for each in CRASH_SIGNALS)})\b")


def message(subject="test", body="Hello.\n", **headers):
    """A small message. Reply_To="a@x.test" adds a Reply-To header."""
    fields = {"Subject": subject, **headers}
    return "".join(f"{name.replace('_', '-')}: {value}\n" for name, value in fields.items()) \
        + "\n" + body


def read_text(path):
    try:
        return path.read_bytes().decode(errors="replace")
    except (FileNotFoundError, IsADirectoryError, ProcessLookupError):  # the last, in /proc
        return ""


class Mta(contextlib.ExitStack):
    """On closing it stops the daemon, and fails if anything crashed or a sanitizer spoke.

    A subclass gives `address`, `port`, `spool`, `log_file`, `mailboxes`, the names of the three
    files that configure() writes, and write(), _spawn(), _program() and _daemon_pid().
    """

    open = set()  # those whose logs a failing test should show

    def __init__(self, **settings):
        super().__init__()
        self.folder = self.enter_context(build.public_folder())
        self.settings = {"hostname": "mta.test", "relay_networks": "127.0.0.1/32",
                         "spool_free_min": "1M", **settings}
        self.crashes_expected = False
        self.process = None  # the Popen of the daemon
        self._text = ""
        self._console = self.folder / "console"
        self._reports = self.folder / "reports"
        self._reports.mkdir()
        self._reports.chmod(0o1777)
        self.environment = {"PATH": build.PATH, "LC_ALL": "C.UTF-8", "TZ": "UTC",
                            "ASAN_OPTIONS": f"log_path={self._reports}/asan",
                            "UBSAN_OPTIONS": f"log_path={self._reports}/ubsan:print_stacktrace=1"}

    # Files

    def configure(self, text=None, *, retry=None, aliases=None, **settings):
        """Changes settings, and rewrites the files. Returns self.

        A list repeats a setting, and None removes it. `text` ends the settings file; `retry` and
        `aliases` are those files' contents. What is not given stays as it was.
        """
        self.settings.update(settings)
        self._text = self._text if text is None else text
        lines = [f"{name} = {value}\n" for name, values in self.settings.items()
                 for value in (values if isinstance(values, list) else [values])
                 if value is not None]
        self.write(self.config, "".join(lines) + self._text + "\n")
        for path, contents in (self.retry_file, retry), (self.aliases_file, aliases):
            if contents is not None:
                self.write(path, contents)
        return self

    # Commands

    def spawn(self, *command, env=None, **options):
        """Starts a program and returns its Popen. It is killed when the test ends."""
        process = self._spawn([str(word) for word in command], {**self.environment, **(env or {})},
                              start_new_session=True, **options)
        self.callback(self._kill, process)
        return process

    @staticmethod
    def _kill(process):
        if process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def run(self, *command, input="", status=0, timeout=PATIENCE, **options):
        """Runs a program, which must exit with `status` unless that is None. Output is text."""
        __tracebackhide__ = True
        process = self.spawn(*command, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                             stderr=subprocess.PIPE, **options)
        out, errors = (each.decode(errors="surrogateescape")
                       for each in process.communicate(as_bytes(input), timeout))
        story = f"{shlex.join(map(str, command))} exits {process.returncode}:\n{out}{errors}"
        assert not SANITIZER_REPORT.search(errors), story
        assert -process.returncode not in CRASH_SIGNALS, story
        assert status in (None, process.returncode), story + self._sanitizer_reports()
        return subprocess.CompletedProcess(command, process.returncode, out, errors)

    def command(self, name, *arguments):
        """The words that run one of our programs with these settings."""
        return [*self._program(name), *arguments]

    def without_leak_check(self):
        """An `env` for commands that nearly every test runs. The check doubles their time."""
        return {"ASAN_OPTIONS": self.environment["ASAN_OPTIONS"] + ":detect_leaks=0"}

    def sendmail(self, *arguments, input=message(), env=None, **options):
        return self.run(*self.command("sendmail", *arguments), input=input,
                        env={**self.without_leak_check(), **(env or {})}, **options)

    def ringtwice(self, *arguments, **options):
        return self.run(*self.command("ringtwice", *arguments), **options)

    def mailq(self, **options):
        return self.ringtwice("mailq", **options).stdout

    def queue(self):
        """The ids of the queued messages."""
        listing = self.mailq(env=self.without_leak_check())
        return re.findall(rf"^\s*({QUEUE_ID})", listing, re.MULTILINE)

    def _has_live_file(self):
        for file in filter(Path.is_file, self.spool.glob("queue/*")):
            with contextlib.suppress(OSError), file.open("rb") as stream:
                if stream.read(12).endswith(b"LIVE"):
                    return True
        return False

    def wait_for_empty_queue(self):
        """It looks at the files first, which is cheaper than running mailq again and again."""
        wait_for(lambda: not self._has_live_file() and not self.queue(), "an empty queue",
                 progress=self.log)

    # The daemon

    def start(self, *arguments, command=None, wrapper=(), env=None):
        """Starts `ringtwice daemon --foreground ARGUMENTS`, or `command`, and waits until ready.

        `wrapper` goes in front, as in [*FAKETIME, "-f", "+1d"]. Returns self.
        """
        assert not self.process, "the daemon is running"
        command = command or self.command("ringtwice", "daemon", "--foreground", *arguments)
        earlier = len(self._ready_lines())
        with self._console.open("ab") as console:
            self.process = self._spawn(
                [str(word) for word in (*wrapper, *command)], {**self.environment, **(env or {})},
                stdin=subprocess.DEVNULL, stdout=console, stderr=console, start_new_session=True)

        def ready():
            assert self.process.poll() is None, f"the daemon exits {self.process.returncode}"
            return len(self._ready_lines()) > earlier

        wait_for(ready, "the daemon to be ready")
        return self

    def _ready_lines(self):
        return self.log_lines(r"\]: ready\b")

    @property
    def pid(self):
        """The supervisor's, as this process sees it, or None."""
        return self._daemon_pid()

    def children(self):
        """The pids of the supervisor's children."""
        with open(f"/proc/{self.pid}/task/{self.pid}/children") as listing:
            return [int(pid) for pid in listing.read().split()]

    def reload(self):
        earlier = len(self.log_lines("reloaded"))
        os.kill(self.pid, signal.SIGHUP)
        self.wait_for_log("reloaded", earlier + 1)

    def stop(self):
        """Sends SIGTERM, and expects a clean exit."""
        process, self.process = self.process, None
        try:
            if process.poll() is None:
                os.kill(self.pid or process.pid, signal.SIGTERM)
            assert process.wait(PATIENCE) == 0, f"the daemon exits {process.returncode}"
        finally:
            self._kill(process)

    def kill(self):
        """Ends all the daemon's processes with SIGKILL."""
        process, self.process = self.process, None
        pids = [self.pid, *self.children()] if self.pid else []
        for pid in pids:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        self._kill(process)
        wait_for(lambda: not any(map(alive, pids)), "the killed processes to end")

    def restart(self, *arguments, **options):
        self.stop()
        return self.start(*arguments, **options)

    # SMTP

    def connect(self, source=None, port=None, greeted=True):
        """A raw client, as a Line. It has read the 220 into `greeting`, if `greeted`."""
        line = self.enter_context(Line.connect(self.address, port or self.port, source))
        if greeted:
            line.greeting = line.reply()
            assert line.greeting.code == 220, line.greeting
        return line

    def send(self, to, data=message(), sender="sender@client.test", *, mail_options=(),
             rcpt_options=(), source=None):
        """Sends to one address or a list, all of which must be taken. Returns the queue id."""
        with smtplib.SMTP(self.address, self.port, "client.test", PATIENCE,
                          source and (source, 0)) as client:
            client.ehlo()
            replies = [client.mail(sender, mail_options)]
            replies += [client.rcpt(each, rcpt_options)
                        for each in ([to] if isinstance(to, str) else to)]
            assert all(code == 250 for code, _ in replies), replies
            code, text = client.data(re.sub(rb"\r?\n", b"\r\n", as_bytes(data)))
        assert code == 250, (code, text)
        return re.search(QUEUE_ID, text.decode())[0]

    # What happened

    def log(self):
        """The log file, and what the daemon wrote to stdout and stderr."""
        return read_text(self._console) + read_text(self.log_file)

    def log_lines(self, pattern):
        return [line for line in self.log().splitlines() if re.search(pattern, line)]

    def wait_for_log(self, pattern, count=1, timeout=PATIENCE):
        """Waits until `count` lines match a regular expression, and returns the last of those."""
        __tracebackhide__ = True
        return wait_for(lambda: self.log_lines(pattern)[count - 1:count],
                        f"{count} log line(s) with {pattern!r}", timeout, self.log)[0]

    def mailbox(self, user=None):
        """The messages in a user's mbox, parsed."""
        path = self.mailboxes / (user or self.user)
        texts = re.split(rb"(?m)^(?=From )", path.read_bytes() if path.exists() else b"")
        return [email.message_from_bytes(text.removesuffix(b"\n"), policy=email.policy.default)
                for text in texts if text.endswith(b"\n\n")]

    def wait_for_mail(self, user=None, count=1):
        """Waits until the mbox has that many messages, and returns all."""
        __tracebackhide__ = True
        wait_for(lambda: len(self.mailbox(user)) >= count, f"{count} message(s) in the mailbox",
                 progress=self.log)
        return self.mailbox(user)

    def _sanitizer_reports(self):
        return "".join(read_text(path) for path in self._reports.iterdir())

    def output(self):
        return self.log() + self._sanitizer_reports()

    def _finish(self):
        try:
            if self.process:
                self.stop()
            elif pid := self.pid:  # it detached, as with -bd
                os.kill(pid, signal.SIGTERM)
                wait_for(lambda: not alive(pid), "the daemon to stop")
            assert not SANITIZER_REPORT.search(self.output()), "a sanitizer reported an error"
            assert self.crashes_expected or not CRASHED_CHILD.search(self.log()), "a child crashed"
        except Exception:
            print(self.output()[-20000:])
            raise

    def __enter__(self):
        Mta.open.add(self)
        return self

    def __exit__(self, *exception):
        if self in Mta.open:  # a test may close it before its fixture does
            Mta.open.remove(self)
            self.callback(self._finish)
        return super().__exit__(*exception)


def alive(pid):
    """Whether the process exists and is no zombie."""
    try:
        with open(f"/proc/{pid}/stat") as stat:
            return stat.read().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False

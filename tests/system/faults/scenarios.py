"""Short stories of mail, into which a campaign puts one fault.

A scenario prepares on a sound disk, and acts on the faulty one. `promised` is then the deliveries
that were acknowledged.
"""
import os
import shutil
import signal
import smtplib

from harness import FAKETIME, PATIENCE

from . import sealed
from .spares import wait_for_spare
from .tally import Tally

LARGE = 1200  # lines, which fill more than one buffer
QUEUE_RUNS = 4  # enough to show a delivery that each run repeats


def offer(mta, recipients, label, sender="ann@client.test", lines=20):
    """Whether the daemon took the message. A refusal must be a temporary one."""
    try:
        with smtplib.SMTP(mta.address, mta.port, "client.test", PATIENCE) as client:
            client.sendmail(sender, recipients, sealed(label, lines))
            client.close()  # the reply to QUIT is no part of the promise
            return True
    except smtplib.SMTPResponseException as refusal:
        assert not 500 <= refusal.smtp_code < 600
    except smtplib.SMTPRecipientsRefused as refusal:
        assert all(code < 500 for code, _ in refusal.recipients.values())
    except OSError:
        pass
    return False


class Scenario:
    def __init__(self, mta, far):
        self.mta, self.far = mta, far
        self.promised = []
        self.mailboxes = {}  # paths, by recipient

    @staticmethod
    def folders(mta):
        """Those on the faulty disk."""
        return mta.spool, mta.mailboxes

    def offer(self, recipients, label, **options):
        if offer(self.mta, recipients, label, **options):
            self.promised += [(label, to) for to in recipients]

    def submit(self, arguments, label, recipients, lines=20, **options):
        status = self.mta.sendmail(*arguments, input=sealed(label, lines), status=None,
                                   **options).returncode
        assert status in (0, os.EX_TEMPFAIL, os.EX_IOERR, os.EX_CANTCREAT, -signal.SIGKILL)
        if status == 0:
            self.promised += [(label, to) for to in recipients]

    def run_queue(self, times=1):
        for _ in range(times):
            self.mta.sendmail("-qf", status=None)

    def tally(self):
        tally = Tally().add_relayed(self.far.messages)
        for recipient, path in self.mailboxes.items():
            tally.add_mailbox(recipient, path)
        return tally

    def clear_up(self):
        self.far.messages.clear()
        self.far.replies.clear()
        for path in *self.mta.mailboxes.iterdir(), *self.mailboxes.values():
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
        (self.mta.spool / "hints.db").unlink(missing_ok=True)
        self.mta.log_file.write_text("")


class Relaying(Scenario):
    """A reused file, a new one and a large one, with a recipient that has to wait."""

    def prepare(self):
        self.mta.start()
        self.offer(["a@far.test"], "earlier")
        self.mta.wait_for_log(": finished")
        wait_for_spare(self.mta)

    def act(self):
        for label, lines in ("first", 20), ("second", 20), ("large", LARGE):
            self.far.replies["b@far.test"] = ["450 later"] if label == "first" else []
            self.offer(["a@far.test", "b@far.test"], label, lines=lines)
            self.run_queue()


class Dropping(Scenario):
    """With no daemon: drop/, the pickup, an alias, an mbox and a Maildir."""

    def prepare(self):
        mail = self.mta.mailboxes
        self.mailboxes = {"mbox": mail / self.mta.user, "maildir": mail / "Maildir"}
        self.mta.configure(aliases=f"team: {self.mta.user}, {mail}/Maildir/, a@far.test\n")
        self.mta.ringtwice("setup")

    def act(self):
        self.submit(["-odq", "team"], "dropped", ["mbox", "maildir", "a@far.test"])
        self.run_queue(QUEUE_RUNS)


class Backlog(Scenario):
    """More outcomes than a file has room for, and a recipient who keeps it in the queue."""

    def prepare(self):
        everyone = [f"user{number}@far.test" for number in range(400)]
        self.far.replies[everyone[0]] = "450 later"
        self.mta.start()
        self.submit(["-odq", *everyone], "many", everyone)
        self.mta.stop()

    def act(self):
        self.run_queue(QUEUE_RUNS)
        self.far.replies.clear()


class Delivering(Scenario):
    """A daemon run by root: the submit socket, and users who have no mbox or Maildir yet."""

    @staticmethod
    def folders(mta):
        return "/var/spool/ringtwice", "/var/mail", "/home"

    def prepare(self):
        self.mailboxes = {"bob": self.mta.mailboxes / "bob",
                          "pat": self.mta.path("/home/pat/Maildir")}
        self.mta.write("/home/pat/.forward", "/home/pat/Maildir/\n", owner="pat")
        self.mta.environment["TMPDIR"] = "/run/lock"  # keeps dead letters off the real machine
        self.mta.start()

    def act(self):
        for label, lines in ("large", LARGE), ("small", 20):
            self.submit(["bob", "pat"], label, ["bob", "pat"], lines, user="alice")
            self.run_queue(2)


class MboxBatch(Scenario):
    """Messages that wait for one mailbox, and so share a delivery."""

    format = "mbox"

    def prepare(self):
        self.mailboxes = {"user": self.mta.mailboxes / self.mta.user}
        self.mta.configure(mailbox_format=self.format, maildir=self.mta.mailboxes)
        self.mta.ringtwice("setup")
        for label, lines in ("first", 20), ("second", 200), ("third", 20):
            self.submit(["-odq", self.mta.user], label, ["user"], lines)

    @staticmethod
    def folders(mta):
        return [mta.mailboxes]

    def act(self):
        self.run_queue(2)


class MaildirBatch(MboxBatch):
    format = "maildir"


class Bouncing(Scenario):
    def prepare(self):
        self.far.replies["gone@far.test"] = "550 no such user"
        self.mta.start()

    def act(self):
        self.offer(["gone@far.test"], "doomed", sender="ann@far.test")
        self.run_queue(QUEUE_RUNS)


class Warning(Scenario):
    def prepare(self):
        self.far.replies["slow@far.test"] = "450 later"
        self.mta.configure(queue_warn="1s").ringtwice("setup")
        self.submit(["-odq", "-f", "ann@far.test", "slow@far.test"], "late", ["slow@far.test"])

    def act(self):
        for hours in range(1, QUEUE_RUNS):
            self.mta.run(*FAKETIME, "-f", f"+{hours}h", *self.mta.command("sendmail", "-q"),
                         status=None)
        self.far.replies.clear()

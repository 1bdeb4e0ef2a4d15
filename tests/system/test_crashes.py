"""Kills and disk errors at every step: what was acknowledged arrives whole, and seldom twice."""
import collections
import contextlib
import errno
import os
import random
import re
import signal
import smtplib
import threading

import pytest

from faults import EXHAUSTIVE, Fault, label_of, sealed
from harness import wait_for
from harness.mta import read_text
from roles import LASTING, pids_of

ERRORS = {"kill": 0, "ENOSPC": errno.ENOSPC, "EIO": errno.EIO}


def offer(mta, recipients, label, sender="ann@client.test", lines=20):
    """Whether the daemon took the message. A refusal must be a temporary one."""
    try:
        with smtplib.SMTP(mta.address, mta.port, "client.test", 60) as client:
            client.sendmail(sender, recipients, sealed(label, lines))
            client.close()  # the reply to QUIT is no part of the promise
            return True
    except smtplib.SMTPResponseException as refusal:
        assert not 500 <= refusal.smtp_code < 600
    except (smtplib.SMTPServerDisconnected, OSError):
        pass
    return False


def copies(far):
    """How often each label reached each recipient. All that arrived must be whole."""
    labelled = [(label_of(each.data), each) for each in far.messages if each.sender]
    assert all(label for label, _ in labelled), "a damaged message was delivered"
    return collections.Counter((label, to) for label, each in labelled for to in each.recipients)


def reports(far, action):
    return [each for each in far.messages if f"Action: {action}".encode() in each.data]


class Relaying:
    """A new file, a reused one and a large one, with a recipient that has to wait."""

    def __init__(self, mta, far):
        self.mta, self.far = mta, far
        self.everyone = ["a@far.test", "b@far.test"]
        self.taken = []
        mta.start()

    def act(self):
        for label, lines in ("first", 20), ("second", 20), ("large", 1200):
            self.far.replies["b@far.test"] = ["450 later"] if label == "first" else []
            if offer(self.mta, self.everyone, label, lines=lines):
                self.taken.append(label)
            self.mta.sendmail("-qf", status=None)

    def check(self):
        counts = copies(self.far)
        assert all(counts[label, to] >= 1 for label in self.taken for to in self.everyone)
        assert all(count <= 2 for count in counts.values())
        return sum(counts.values()) - len(counts)


class Submitting:
    """With no daemon: the drop folder, the pickup, an alias and a mailbox."""

    def __init__(self, mta, far):
        self.mta, self.far = mta, far
        mta.configure(aliases=f"team: {mta.user}, a@far.test\n").ringtwice("setup")

    def act(self):
        status = self.mta.sendmail("-odq", "team", input=sealed("local"), status=None).returncode
        assert status in (0, os.EX_TEMPFAIL, os.EX_IOERR, os.EX_CANTCREAT, -signal.SIGKILL)
        self.taken = status == 0
        self.mta.sendmail("-q", status=None)

    def check(self):
        mailbox = re.split(r"(?m)^From ", read_text(self.mta.mailboxes / self.mta.user))
        counts = [sum(label_of(each.encode()) == "local" for each in mailbox),
                  copies(self.far)["local", "a@far.test"]]
        assert all(self.taken <= count <= 2 for count in counts)
        return counts.count(2)


class Bouncing:
    def __init__(self, mta, far):
        self.mta, self.far = mta, far
        far.replies["gone@far.test"] = "550 no such user"
        mta.start()

    def act(self):
        self.taken = offer(self.mta, ["gone@far.test"], "doomed", "ann@far.test")
        self.mta.sendmail("-qf", status=None)

    def check(self):
        bounces = reports(self.far, "failed")
        assert self.taken <= len(bounces) <= 2
        assert all(sealed("doomed")[-60:-1].encode() in each.data for each in bounces)
        return len(bounces) // 2


class Warning:
    def __init__(self, mta, far):
        self.mta, self.far = mta, far
        far.replies["slow@far.test"] = "450 later"
        mta.configure(queue_warn="1s").ringtwice("setup")
        mta.sendmail("-odq", "-f", "ann@far.test", "slow@far.test", input=sealed("late"),
                     env={"LD_PRELOAD": ""})

    def act(self):
        self.mta.run("faketime", "-f", "+1h", *self.mta.command("sendmail", "-q"), status=None)
        self.mta.run("faketime", "-f", "+2h", *self.mta.command("sendmail", "-q"), status=None)
        self.far.replies.clear()

    def check(self):
        """Only one warning is ever written, though its delivery can repeat like any other."""
        warnings = [each.message["Message-ID"] for each in reports(self.far, "delayed")]
        assert len(set(warnings)) <= 1
        delivered = copies(self.far)["late", "slow@far.test"]
        duplicates = delivered - 1 + len(warnings[1:])
        assert delivered and duplicates <= 1
        return duplicates


def play(new_mta, far, scenario, number, error):
    """Returns how many changes the scenario made, which went wrong, and the duplicates."""
    far.messages.clear()
    far.replies.clear()
    mta = new_mta(smarthost=far.address)
    fault = Fault(mta)
    story = scenario(mta, far)
    fault.arm(number, error)
    story.act()
    changes, victim = fault.disarm()
    try:
        if mta.process:
            mta.stop()
        wait_for(lambda: mta.sendmail("-qf") and not mta.queue(), "the queue to drain")
        duplicates = story.check()
    except AssertionError as failure:
        raise AssertionError(f"after {victim}:\n{mta.output()}") from failure
    return changes, victim, duplicates


@pytest.mark.parametrize("error", ERRORS)
@pytest.mark.parametrize("scenario", [Relaying, Submitting, Bouncing, Warning])
def test_no_single_fault_loses_mail(new_mta, sink, scenario, error):
    far = sink()
    changes, _, duplicates = play(new_mta, far, scenario, 0, 0)
    assert changes >= 8 and duplicates == 0
    numbers = range(1, changes + 1)
    if not EXHAUSTIVE:
        numbers = random.Random(f"{scenario.__name__} {error}").sample(numbers[:changes // 2], 3)
    results = [play(new_mta, far, scenario, number, ERRORS[error]) for number in numbers]
    injected = sum(bool(victim) for _, victim, _ in results)
    assert injected
    print(f"{scenario.__name__} {error}: {injected} faults, "
          f"{sum(duplicates for _, _, duplicates in results)} duplicates")


def test_random_kills_under_load_lose_nothing(mta, sink):
    kills, connections = 1000 if EXHAUSTIVE else 20, 4
    dice = random.Random(8)
    far = sink()
    everyone = ["a@far.test", "b@far.test"]
    taken, done = [], threading.Event()

    def keep_sending(name):
        for number in range(10 ** 9):
            if done.is_set():
                return
            label, lines = f"{name}-{number}", 1200 if number % 25 == 0 else 20
            # They could outrun the sink by far, and the test would be spent on draining.
            if len(taken) - len(far.messages) < 100 and offer(mta, everyone, label, lines=lines):
                taken.append(label)
            else:
                done.wait(0.01)

    mta.configure(smarthost=far.address, host_connections=connections, retry="* * F,1d,1s\n")
    mta.start()
    senders = [threading.Thread(target=keep_sending, args=[name]) for name in "xyz"]
    for sender in senders:
        sender.start()
    try:
        for kill in range(kills):
            far.replies["b@far.test"] = ["450 later"] * 2
            more, came, went = dice.randrange(1, 12), len(taken), len(far.messages)
            wait_for(lambda: len(taken) >= came + more and len(far.messages) > went,
                     "mail to come and go")
            victims = pids_of(mta, dice.choice(LASTING))
            if kill % 4 == 3 or not victims:
                mta.kill()
                mta.start()
            else:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(victims[0], signal.SIGKILL)
    finally:
        done.set()
        for sender in senders:
            sender.join()
    wait_for(lambda: mta.sendmail("-qf") and not mta.queue(), "the queue to drain")
    counts = copies(far)
    assert not [label for label in taken for to in everyone if not counts[label, to]]
    duplicates = sum(counts.values()) - len(counts)
    assert duplicates <= kills * connections * len(everyone)
    print(f"{kills} kills, {len(taken)} messages acknowledged, {duplicates} duplicate deliveries")

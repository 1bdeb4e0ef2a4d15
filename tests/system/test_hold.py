"""With hold_remote_mail, nothing leaves by SMTP. No kind of hold uses up the retries."""
import json

import pytest

from admin import fields
from harness import wait_for
from picky import Picky
from retrying import DAY, FAR, HOUR, SECOND, SENDER, Cron, Scene, faketime

REASON = "check the smarthost first"
SHOWN = f"remote mail is held: {REASON}"


def test_a_daemon_holds_only_smtp_mail_and_says_why_until_a_reload(mta, dns, sink, far_end):
    Scene(mta, dns, sink, far_end)
    far, store = Picky(), far_end(Picky(), SECOND)
    far_end(far, FAR)
    mta.configure(hold_remote_mail=REASON, route=f"store.test {store.address}:{store.port} lmtp")
    mta.start().send(["a@far.test", "b@nowhere.test", "c@store.test", f"{mta.user}@mta.test"],
                     sender=f"{mta.user}@mta.test")
    mta.wait_for_log(": delivered", 2)
    mta.wait_for_log(f"deferred to=<.*>: {SHOWN}", 2)
    mta.ringtwice("flush")
    mta.sendmail("-q")
    assert far.taken == [] and not mta.log_lines(": failed")

    listing = mta.ringtwice("mailq")
    assert f"(Deferred: {SHOWN})\n" in listing.stdout and SHOWN in listing.stderr
    assert listing.stdout.endswith("\t\tTotal requests: 1\n")
    assert REASON in fields(mta.ringtwice("status").stdout)["Held"][0]
    assert SHOWN in fields(mta.ringtwice("why", "far.test").stdout)["Next try"][0]
    assert "ringtwice_remote_mail_held 1\n" in mta.ringtwice("metrics").stdout
    assert json.loads(mta.ringtwice("queue", "--json").stdout)["recipients"][0] == {
        "address": "a@far.test", "delay_reason": SHOWN, "next_try": None, "gives_up": None}

    mta.configure(hold_remote_mail=None).reload()
    wait_for(lambda: far.taken, "the held message")
    assert "ringtwice_remote_mail_held 0\n" in mta.ringtwice("metrics").stdout


def test_after_a_week_on_hold_mail_gets_all_its_retries(mta, dns, sink, far_end):
    """Its host had failed before the hold, and that clock starts again too."""
    mta.configure(retry="* * F,3h,1h\n", retry_data_expire="30d", **{"queue_return.urgent": "4h"})
    cron = Cron(mta, dns, sink, far_end)
    mta.configure(queue_warn="90m")
    cron.queue(0, "a@far.test")
    cron.queue(1, "b@far.test", Priority="urgent")
    assert cron.moments([10], lambda: len(mta.log_lines("next try in"))) == [10]
    mta.configure(hold_remote_mail=REASON)

    def reports():
        return len(cron.warned()) + len(cron.bounced())

    assert cron.moments([HOUR, 7 * DAY], reports) == []
    mta.configure(hold_remote_mail=None)
    times = [7 * DAY + 100 + step * (HOUR + 100) for step in range(5)]
    assert cron.moments(times, reports) == [times[2], times[2], times[3], times[4]]


def test_what_is_deferred_here_outlasts_the_hold(mta, dns, sink, far_end):
    """The import holds remote mail, and defers the names and mailboxes that it could not take."""
    cron = Cron(mta, dns, sink, far_end)
    mta.configure(hold_remote_mail=REASON, catch_all="not-there", local_domains="mta.test",
                  mailbox_lmtp="not-there.test lmtp", retry="* * F,3h,1h\n")
    cron.send(0, "ann@mta.test", f"{mta.user}@mta.test")
    assert cron.moments([2 * HOUR, DAY, 7 * DAY], lambda: len(mta.log_lines(": failed"))) == []
    waiting = json.loads(mta.ringtwice("queue", "--json").stdout)["recipients"]
    assert [each["gives_up"] for each in waiting] == [None, None]
    mta.configure(hold_remote_mail=None, catch_all="ann@home.test", mailbox_lmtp=None)
    cron.run(7 * DAY + 60)
    assert cron.home.recipients == ["ann@home.test"] and len(mta.log_lines(": delivered")) == 2


@pytest.mark.parametrize("queue_return, released, returned",
                         [(None, 2 * HOUR, 3 * HOUR), ("5h", 4 * HOUR, 5 * HOUR)])
def test_a_release_keeps_the_true_age(mta, dns, sink, far_end, queue_return, released, returned):
    mta.configure(retry="* * F,3h,1h\n", queue_return=queue_return)
    cron = Cron(mta, dns, sink, far_end)
    mta.configure(queue_warn=f"1h, {returned - 60}s")
    cron.send(0, "a@far.test")
    cron.run(HOUR)
    cron.command(HOUR + 10, "ringtwice", "hold", "--all")
    cron.command(released, "ringtwice", "release", "--all")
    assert len(cron.warned()) == 1
    times = [returned - 61, returned - 60, returned - 1, returned]
    assert cron.moments(times, lambda: len(cron.warned()) + len(cron.bounced())) == times[1::2]
    assert cron.bounced() == ["a@far.test"]


def test_mail_that_is_released_late_gets_all_its_retries(mta, dns, sink, far_end):
    """One recipient is greylisted and the other's host is down, before the hold and after it."""
    mta.configure(retry="* * F,3h,1h\n", route=f"down.test {SECOND}")
    cron = Cron(mta, dns, sink, far_end)
    far = cron.sink(FAR, replies={"RCPT": "450 greylisted"})
    cron.send(0, "a@far.test", "b@down.test")
    cron.command(10, "ringtwice", "hold", "--all")
    cron.command(6 * DAY, "ringtwice", "release", "--all")
    cron.run(6 * DAY)
    assert len(mta.log_lines("deferred to=<a@far.test>.*450")) == 2 and cron.bounced() == []
    far.replies.clear()
    times = [6 * DAY + age for age in (HOUR, 2 * HOUR, 3 * HOUR - 1, 3 * HOUR)]
    assert cron.moments(times, lambda: len(cron.bounced())) == times[-1:]
    assert (far.recipients, cron.bounced()) == (["a@far.test"], ["b@down.test"])


def test_a_daemon_remembers_when_mail_was_released(mta, dns, sink, far_end):
    scene = Scene(mta, dns, sink, far_end)
    far = sink(FAR, replies={"RCPT": "450 greylisted"})
    id = mta.configure(retry="* * F,5d,1h\n").start().send("a@far.test", sender=SENDER)
    mta.wait_for_log("450 greylisted; next try")
    mta.ringtwice("hold", id)
    mta.stop()
    later = faketime(mta, "+6d")
    mta.start(wrapper=later).ringtwice("release", id)
    mta.wait_for_log("450 greylisted; next try", 2)
    mta.ringtwice("flush", "--wait", id)  # it was dormant
    mta.stop()
    mta.start(wrapper=later).ringtwice("flush", "--wait", id)
    mta.wait_for_log("450 greylisted; next try", 4)
    far.replies.clear()
    mta.ringtwice("flush", "--wait", id)
    assert (far.wait()[0].recipients, scene.bounced()) == (["a@far.test"], [])

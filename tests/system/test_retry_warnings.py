"""Delay warnings: when, for which class, and for whom. The queue is run as from cron."""
import email.utils

import pytest

from retrying import DAY, EPOCH, FAR, HOUR, Cron


@pytest.fixture
def cron(mta, dns, sink, far_end):
    return Cron(mta, dns, sink, far_end)


def warnings_at(cron, times):
    return cron.moments(times, lambda: len(cron.warned()))


def test_a_list_of_ages_sends_one_warning_at_each(cron):
    cron.mta.configure(queue_warn="4h, 1d, 3d")
    cron.send(0, "a@far.test")
    ages = [4 * HOUR, DAY, 3 * DAY]
    assert warnings_at(cron, [age + offset for age in ages for offset in (-1, 0, 0, 1)]) == ages


def test_one_warning_stands_for_all_that_are_overdue(cron):
    cron.mta.configure(queue_warn="1h, 2h, 3h")
    cron.send(0, "a@far.test")
    assert warnings_at(cron, [2 * HOUR, 2 * HOUR + 1, 3 * HOUR]) == [2 * HOUR, 3 * HOUR]


def test_no_warning_is_repeated_when_the_clock_goes_back_or_the_hints_are_lost(cron):
    cron.mta.configure(queue_warn="4h")
    cron.send(0, "a@far.test")
    assert warnings_at(cron, [4 * HOUR, HOUR, 4 * HOUR]) == [4 * HOUR]
    (cron.mta.spool / "hints.db").unlink()
    assert warnings_at(cron, [5 * HOUR]) == []


def test_queue_warn_0_sends_none(cron):
    cron.mta.configure(queue_warn=0)
    cron.send(0, "a@far.test")
    assert warnings_at(cron, [4 * DAY]) == []


def test_mail_that_goes_out_in_that_run_needs_no_warning(cron):
    cron.mta.configure(queue_warn="4h")
    cron.send(0, "a@far.test")
    far = cron.sink(FAR)
    assert (warnings_at(cron, [5 * HOUR]), far.recipients) == ([], ["a@far.test"])


def test_a_warning_says_what_is_wrong_and_until_when_even_for_untried_mail(cron):
    cron.mta.configure(retry="* * F,3d,1d\n", queue_warn="4h")
    dead = cron.dead()
    cron.send(0, "first@far.test", sender="<>")
    cron.send(100, "untried@far.test")
    assert warnings_at(cron, [4 * HOUR + 99, 4 * HOUR + 100]) == [4 * HOUR + 100]
    [warning] = cron.reports("delayed")
    until = email.utils.parsedate_to_datetime(warning.fields["Will-Retry-Until"])
    assert (dead.connections, until.timestamp()) == (1, EPOCH + 3 * DAY + 100)
    assert "closed for repairs" in warning.text and "4 Jan 2030" in warning.text


def test_each_class_has_its_own_age(cron):
    cron.mta.configure("queue_warn.urgent = 1h\nqueue_warn.normal = 2h\n"
                       "queue_warn.non-urgent = 3h\nqueue_warn.dsn = 4h\nprecedence = rush 10")
    mail = {"special": (1, {"Precedence": "special-delivery"}),
            "named": (1, {"Precedence": "rush"}),
            "priority": (1, {"Priority": "urgent"}),
            "plain": (2, {}),
            "overridden": (2, {"Priority": "normal", "Precedence": "special-delivery"}),
            "slow": (3, {"Priority": "non-urgent"}),
            "report": (4, {"Content_Type": "multipart/report; report-type=delivery-status"})}
    for name, (_, headers) in mail.items():
        cron.queue(0, f"{name}@far.test", **headers)
    for hours in range(5):
        cron.run(hours * HOUR)
        assert cron.warned() == sorted(f"{name}@far.test" for name in mail
                                       if mail[name][0] <= hours)


@pytest.mark.parametrize("text, options", [
    ("OT5d/2h", []), ("O Timeout.queuewarn.urgent=2", []), ("", ["-oT5/2"]),
    ("", ["-O", "Timeout.queuewarn.urgent=2h"]), ("", ["-OTimeout.queuewarn=2"]),
])
def test_sendmails_spellings_set_the_warning(cron, text, options):
    cron.mta.configure(text, queue_warn=None)
    cron.send(0, "a@far.test", Priority="urgent")
    cron.run(2 * HOUR - 1, "-q", *options)
    assert cron.warned() == []
    cron.run(2 * HOUR, "-q", *options)
    assert cron.warned() == ["a@far.test"]


def test_some_mail_gets_no_warning(cron):
    cron.mta.configure(queue_warn="1h", precedence="humble -5")
    for sender in "<>", "owner-dev@home.test", "dev-request@home.test":
        cron.queue(0, "quiet@far.test", sender=sender)
    for precedence in "list", "bulk", "junk", "humble":
        cron.queue(0, "quiet@far.test", Precedence=precedence)
    cron.queue(0, "quiet@far.test", List_Id="<dev.home.test>")
    cron.queue(0, "quiet@far.test", Auto_Submitted="auto-generated")
    cron.queue(0, "quiet@far.test", options=["-N", "failure"])
    cron.queue(0, "asked@far.test", options=["-N", "delay"])
    cron.queue(0, "human@far.test", Auto_Submitted="no")
    cron.run(DAY)
    assert (cron.warned(), cron.mta.mailbox()) == (["asked@far.test", "human@far.test"], [])


def test_only_root_and_the_spools_owner_may_use_sendmails_spellings(host, dns):
    dns.domain("far.test", FAR)
    host.start().sendmail("a@far.test", user="bob")
    host.wait_for_log("deferred to=<a@far.test>")
    assert host.sendmail("-q", "-OTimeout.queuereturn=now", user="alice", status=None).returncode
    assert len(host.queue()) == 1
    host.sendmail("-q", "-OTimeout.queuereturn=now")
    assert "4.4.7" in host.wait_for_mail("bob")[0].as_string()

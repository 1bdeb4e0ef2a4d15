"""The forms of `sendmail -q`, and its selectors."""
import pytest

from retrying import FAR, SENDER, Cron

MAIL = {"ann@far.test": "one@home.test", "bob@far.test": "one@home.test",
        "cat@far.test": "two@home.test"}


@pytest.fixture
def cron(mta, dns, sink, far_end):
    return Cron(mta, dns, sink, far_end)


@pytest.fixture
def far(cron):
    """A host that works again, with MAIL waiting for its retry time."""
    for recipient, sender in MAIL.items():
        cron.queue(0, recipient, sender=sender)
    cron.run(0)
    return cron.sink(FAR)


def names(far):
    return " ".join(sorted(address.split("@")[0] for address in far.recipients))


@pytest.mark.parametrize("arguments, delivered", [
    ("-q", ""), ("-qf", "ann bob cat"), ("-qff", "ann bob cat"),
    ("-qRann", "ann"), ("-qRnobody", ""), ("-qSone@", "ann bob"),
    ("-q!Rann", "bob cat"), ("-q!Sone", "cat"),
    ("-qRann -qRcat", "ann cat"), ("-qRann -qRcat -qStwo", "cat"), ("-qSone -q!Rann", "bob"),
])
def test_before_the_retry_time_a_run_delivers(cron, far, arguments, delivered):
    cron.run(1, *arguments.split())
    assert names(far) == delivered


def test_qi_selects_by_part_of_the_id(cron, far):
    ids = cron.mta.queue()
    cron.run(1, f"-qI{ids[0][1:-1]}")
    assert sorted(cron.mta.queue()) == sorted(ids[1:])
    cron.run(1, f"-q!I{ids[1]}")
    assert cron.mta.queue() == [ids[1]]


def test_q_returns_when_all_that_is_due_is_done(cron, far):
    cron.run(300)
    assert (names(far), cron.mta.queue()) == ("ann bob cat", [])


def test_a_forced_run_makes_one_connection_to_a_dead_host(cron, far):
    far.stop()
    dead = cron.dead()
    cron.run(1, "-qf")
    assert dead.connections == 1


@pytest.mark.parametrize("form, minutes", [("-q15m", 30), ("-q7", 14), ("-qp4m", 8), ("-qp", 20)])
def test_a_repeating_run_stays_and_sets_smails_interval_0(cron, form, minutes):
    mta = cron.mta.configure(retry="* 0/5d\n")
    mta.sendmail(form)
    mta.wait_for_log(r"\]: ready\b")
    mta.sendmail("-f", SENDER, "a@far.test")
    mta.wait_for_log(rf"deferred to=<a@far.test>.*next try in ({minutes}m$|{minutes - 1}m\d+s)")


def test_a_repeating_run_takes_up_mail_that_was_only_queued(cron):
    far = cron.sink(FAR)
    cron.mta.start(command=cron.mta.command("sendmail", "-bD", "-q1s"))
    for count in 1, 2:
        cron.mta.sendmail("-odq", "a@far.test")
        far.wait(count)


def test_a_run_is_passed_to_the_daemon(cron):
    mta = cron.mta.start()
    for recipient in "a@far.test", "b@far.test":
        mta.send(recipient, sender=SENDER)
        mta.wait_for_log(f"deferred to=<{recipient}>")
    mta.sendmail("-qRa@", "-OTimeout.queuereturn=now")
    assert cron.bounced() == ["a@far.test"]
    far = cron.sink(FAR)
    mta.sendmail("-q")
    assert far.recipients == []
    mta.sendmail("-qf")
    assert far.recipients == ["b@far.test"]


def test_queuereturn_now_returns_local_mail_untried(mta, sink):
    back = sink("127.0.0.3")
    mta.sendmail("-odq", "-f", "ann@[127.0.0.3]", f"{mta.user}@mta.test")
    mta.sendmail("-q", "-OTimeout.queuereturn=now")
    assert (mta.mailbox(), len(back.messages)) == ([], 1)

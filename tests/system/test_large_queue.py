"""What makes a large queue cheap to look at: the daemon's own count, and reading on threads."""
import concurrent.futures
import fcntl
import os
import re
import signal
import socket

import pytest

from admin import PATIENT, defer, flood, ids, metrics
from harness import FAKETIME, PATIENCE, message, wait_for
from roles import pid_of


@pytest.fixture(autouse=True)
def dead_domains(mta, dns):
    dns.domain("far.test", "127.0.0.2")
    dns.domain("afar.test", "127.0.0.3")
    mta.configure(retry=PATIENT)


def figures(mta):
    """All that `status` and `metrics` say, but for what the daemon or the passing time changes."""
    counts = metrics(mta)
    assert counts.pop("ringtwice_queue_oldest_message_age_seconds") // 3600 in (0, 5)
    del counts["ringtwice_up"]
    texts = [mta.ringtwice("status", *options).stdout for options in ([], ["--all"])]
    return counts, [re.sub(r"Daemon.*|(\d+[hms])+(?= old| ago| \(\d+ tr|, at )", "", text)
                    for text in texts]


def queue_files(mta):
    return list((mta.spool / "queue").iterdir())


def test_the_daemon_counts_what_a_scan_of_the_spool_counts(mta, dns, sink):
    dns.domain("picky.test", "127.0.0.4")
    sink("127.0.0.4", replies={"no@picky.test": "550 no", "later@picky.test": "450 later"})
    for number in range(11):
        dns.domain(f"d{number}.test", f"127.0.1.{number + 1}")
    mta.configure(aliases=f"postmaster: {mta.user}\nteam: x@far.test, y@afar.test, |exit 75\n"
                          f"one: z@far.test\nbare: {mta.user}\n", mailbox_quota=1)
    options = mta.environment["ASAN_OPTIONS"] + ":verify_asan_link_order=0"
    mta.run(*FAKETIME, "-f", "-5h", *mta.command("sendmail", "-Nnever", "old@far.test"),
            input=message(), env={"ASAN_OPTIONS": options})
    mta.start().wait_for_log("deferred to=<old@far.test>")
    for to in ("a@far.test", "b@FAR.test", '"c@d"@far.test', f"{mta.user}@mta.test",
               ["a@far.test", "b@Far.test", "c@afar.test"], [f"a@d{n}.test" for n in range(11)]):
        defer(mta, to, message(body="x" * len(to)))
    for to, count in (("team@mta.test", 3), ("one@mta.test", 1), ("bare@mta.test", 1),
                      (["yes@picky.test", "later@picky.test"], 1)):
        mta.wait_for_log(mta.send(to) + ": deferred to=", count)
    refused = mta.send(["no@picky.test", "e@far.test"], sender="ann@afar.test")
    mta.wait_for_log(f"{refused}: deferred to=")
    mta.wait_for_log("deferred to=<ann@afar.test>")
    mta.ringtwice("hold", defer(mta, "h@afar.test"), defer(mta, ["h@far.test", "i@far.test"]))
    mta.ringtwice("remove", defer(mta, "gone@far.test"))
    mta.sendmail("-odq", "parked@afar.test")

    # With no file that can be read, the answer can only be the daemon's.
    for file in queue_files(mta):
        file.chmod(0)
    from_memory = figures(mta)
    for file in queue_files(mta):
        file.chmod(0o600)
    assert from_memory[0]["ringtwice_queue_messages"] == 16
    assert from_memory[0]["ringtwice_queue_held_messages"] == 2
    assert re.search(r"(?m)^ +\d+ +\d+ +0 +0 +1 +0 +0  far.test$", from_memory[1][0])
    mta.stop()
    assert from_memory == figures(mta)
    assert from_memory[1][1].split("dead hosts")[0] == \
        figures(mta.start())[1][1].split("dead hosts")[0]


def test_a_recipient_who_is_returned_during_its_delivery_no_longer_waits(mta, far_end):
    go_on = concurrent.futures.Future()
    server = far_end(lambda line: go_on.result())
    id = mta.start().send("a@far.test", rcpt_options=["NOTIFY=NEVER"])
    wait_for(lambda: server.connections)
    assert metrics(mta)["ringtwice_queue_recipients"] == 1
    mta.ringtwice("bounce", id)
    assert metrics(mta)["ringtwice_queue_recipients"] == 0
    go_on.set_result(None)


def test_files_that_the_daemon_has_yet_to_take_are_counted(mta):
    in_use = defer(mta.start(), "a@far.test")
    defer(mta, "b@far.test")
    mta.stop()
    mta.sendmail("-odq", "c@far.test")
    dropped, = (mta.spool / "drop").iterdir()
    with open(mta.spool / "queue" / in_use[:10]) as one, open(dropped) as other:
        fcntl.flock(one, fcntl.LOCK_EX)
        fcntl.flock(other, fcntl.LOCK_EX)
        assert metrics(mta.start())["ringtwice_queue_messages"] == 3


def test_a_file_that_the_daemon_cannot_read_is_named(mta):
    stuck = defer(mta.start(), "a@far.test")[:10]
    defer(mta, "b@far.test")
    mta.stop()
    (mta.spool / "queue" / stuck).chmod(0)
    result = mta.start().ringtwice("status")
    assert "1 file that cannot be read" in result.stdout and "1 message " in result.stdout
    assert stuck in result.stderr


def test_the_queue_is_shown_while_the_runner_hangs(mta):
    defer(mta.start(), "a@far.test")
    runner = pid_of(mta, "runner")
    os.kill(runner, signal.SIGSTOP)
    try:
        assert metrics(mta)["ringtwice_queue_messages"] == 1
    finally:
        os.kill(runner, signal.SIGCONT)


def test_a_daemon_that_does_not_know_the_request_leaves_the_count_to_a_scan(mta):
    defer(mta.start(), "a@far.test")
    mta.stop()
    path = mta.spool / "control"
    path.unlink(missing_ok=True)
    with socket.socket(socket.AF_UNIX) as older, concurrent.futures.ThreadPoolExecutor() as pool:
        older.bind(str(path))
        path.chmod(0o666)
        older.listen()
        older.settimeout(PATIENCE)
        asking = pool.submit(metrics, mta)
        for _ in "count", "save the hints":
            with older.accept()[0] as connection:
                connection.recv(4096)
        assert asking.result()["ringtwice_queue_messages"] == 1


def test_reading_on_several_cores_lists_the_same_in_the_same_order(mta):
    flood(mta.start(), 400)
    mta.wait_for_log("deferred to=", 400)
    mta.stop()
    queued = ids(mta)
    (mta.spool / "queue" / queued.pop()[:10]).chmod(0)
    core = str(min(os.sched_getaffinity(0)))
    listing = mta.mailq()
    assert listing == mta.run("taskset", "-c", core, *mta.command("ringtwice", "mailq")).stdout
    assert set(mta.queue()) == queued and listing.endswith("Total requests: 400\n")
    assert "cannot write" in mta.run("sh", "-c", '"$@" >/dev/full', "sh",
                                     *mta.command("ringtwice", "mailq"), status=74).stderr

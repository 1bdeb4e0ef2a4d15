"""Retrying under the daemon, with rules of a few seconds."""
import contextlib
import ctypes
import itertools
import json
import os
import re
import signal
import smtplib
import struct
import threading
import time

import pytest

from harness import PATIENCE, wait_for
from outbound import stall
from retrying import FAR, SECOND, SENDER, Scene, faketime


@pytest.fixture
def scene(mta, dns, sink, far_end):
    return Scene(mta, dns, sink, far_end)


def defer(mta, recipient="a@far.test"):
    id = mta.send(recipient, sender=SENDER)
    mta.wait_for_log(f"{id}: deferred to=<{recipient}>")
    return id


def defer_many(mta, count):
    with smtplib.SMTP(mta.address, mta.port, "client.test", PATIENCE) as client:
        for number in range(count):
            client.sendmail(SENDER, f"r{number}@far.test", "Subject: backlog\r\n\r\n")
    wait_for(lambda: len(set(re.findall(r"deferred to=<r\d+@", mta.log()))) == count, "deferrals")


def timed_dead_host(scene):
    """A dead host, and the list of the times at which it is called."""
    calls = []

    def script(line):
        calls.append(time.time())
        line.send("421 4.3.2 closed for repairs")
    return scene.far_end(script, FAR), calls


@contextlib.contextmanager
def files_opened_in(folder):
    """Yields a set that is filled, at the end, with the names that inotify saw being opened."""
    in_open, header = 0x20, struct.Struct("iIII")
    libc, names = ctypes.CDLL(None), set()
    with open(libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC), "rb") as watcher:
        assert libc.inotify_add_watch(watcher.fileno(), bytes(folder), in_open) >= 0
        yield names
        events = watcher.read() or b""
    while events:
        end = header.size + header.unpack_from(events)[3]
        names.add(events[header.size:end].rstrip(b"\0"))
        events = events[end:]


def test_retries_the_warning_and_the_bounce_come_unasked_whatever_q_says(scene):
    _, calls = timed_dead_host(scene)
    mta = scene.mta.configure(retry="* * F,1h,2s\n", queue_warn="1s")
    mta.start(command=mta.command("sendmail", "-bD", "-q30m"))
    defer(mta)
    wait_for(lambda: len(calls) >= 3 and scene.warned(), "three tries and a warning")
    assert int(calls[2]) - int(calls[0]) >= 4
    mta.configure(queue_return="6s").reload()
    wait_for(scene.bounced, "the bounce")
    assert scene.warned() == scene.bounced() == ["a@far.test"]


def test_a_thousand_messages_cost_a_dead_host_one_connection_an_interval(scene):
    _, calls = timed_dead_host(scene)
    mta = scene.mta.configure(retry="* * F,1h,2s\n").start()
    defer_many(mta, 1000)
    before = len(calls)
    with files_opened_in(mta.spool / "queue") as opened:
        wait_for(lambda: len(calls) >= before + 2, "two more probes")
    seconds = [int(call) for call in calls]
    assert all(later - earlier >= 2 for earlier, later in zip(seconds, seconds[1:])), seconds
    last_batch = 32  # of journals, which may be synced only now
    assert 0 < len(opened) <= len(calls) - before + 2 + last_batch
    assert len(mta.log_lines("retry time not reached")) >= 1000 - len(calls)


def test_one_connection_probes_and_then_the_backlog_flows(scene):
    mta = scene.mta.configure(retry="* * F,1h,1s\n", host_connections=5).start()
    defer_many(mta, 60)
    may_greet, two_at_once = threading.Event(), threading.Barrier(2, timeout=PATIENCE)
    delivered, early, numbers = [], [], itertools.count(1)

    def script(line):
        early.extend([line] * (not delivered))
        may_greet.wait(PATIENCE)
        line.send("220 far.test")
        while not (command := line.expect("")).startswith("QUIT"):
            if command.startswith("DATA"):
                line.send("354 go on")
                delivered.append(line.read_data())
                if next(numbers) in (2, 3):
                    two_at_once.wait()
            line.send("250 ok")

    far = scene.far_end(script, FAR)
    wait_for(lambda: far.connections, "the probe")
    mta.configure(retry="* * F,5d,1h\n").reload()  # which has every message judged again
    mta.send("control@home.test")
    scene.home.wait()
    may_greet.set()
    mta.wait_for_empty_queue()
    assert (len(early), len(delivered)) == (1, 60)


def test_host_connections_1_is_one_operation_at_a_time(scene):
    mta = scene.mta.configure(retry="* 1h/5d\n", host_connections=1, connection_idle="1m").start()
    defer_many(mta, 20)
    far = scene.sink(FAR)
    mta.sendmail("-qf")
    assert (len(far.messages), far.most_at_once) == (20, 1)


def test_a_success_for_one_domain_frees_the_backlog_of_all_at_that_address(scene):
    scene.dns.domain("twin.test", FAR)
    mta = scene.mta.configure(retry="* * F,5d,1h\n").start()
    defer(mta, "a@far.test")
    defer(mta, "b@twin.test")
    far = scene.sink(FAR)
    mta.sendmail("-qRa@far")
    far.wait(2)


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_the_dead_host_cache_survives_a_restart(scene, end):
    dead = scene.dead()
    mta = scene.mta.configure(retry="* * F,5d,1h\n").start()
    defer(mta)
    if end == "kill":
        wait_for(scene.hints, "the hints to be saved")
    getattr(mta, end)()
    defer(mta.start(), "b@far.test")
    mta.sendmail("-q")
    mta.stop()
    mta.sendmail("-q")
    assert dead.connections == 1


def test_mail_that_was_never_tried_is_warned_of_and_returned(scene):
    dead = scene.dead()
    mta = scene.mta.configure(retry="* * F,5d,1h\n", queue_warn="1s").start()
    defer(mta)
    defer(mta, "untried@far.test")
    wait_for(lambda: len(scene.warned()) == 2, "two warnings")
    mta.configure(queue_return="4s").reload()
    wait_for(lambda: len(scene.bounced()) == 2, "two bounces")
    assert dead.connections == 1


def test_the_ultimate_timeout_wakes_the_daemon(scene):
    dead = scene.dead()
    scene.mta.configure(retry="* * F,2s,1h\n").start().send("a@far.test", sender=SENDER)
    wait_for(scene.bounced, "the bounce")
    assert dead.connections <= 2  # on a slow machine, the first try is also the last


def test_after_a_last_try_the_queue_still_names_the_next_try_of_waiting_mail(scene):
    mta = scene.mta.configure(retry="* * F,5d,1h\n").start()
    id, deferred = defer(mta), time.time()
    mta.stop()
    mta.run(*faketime(mta, "-6d"), *mta.command("sendmail", "-odq", "-f", SENDER, "old@far.test"),
            input="Subject: old\n\n")
    mta.start()
    wait_for(scene.bounced, "the bounce")

    def next_try():
        return json.loads(mta.ringtwice("queue", "--json", id).stdout)["recipients"][0]["next_try"]

    wait_for(lambda: next_try() > deferred + 3000, "a next try in an hour")


def test_no_warning_is_sent_twice_across_restarts(scene):
    mta = scene.mta.configure(retry="* * F,5d,1h\n", queue_warn="1s").start()
    defer(mta)
    wait_for(lambda: scene.warned() and len(mta.queue()) == 1, "the warning to leave")
    for end in mta.kill, mta.stop:
        end()
        mta.start().sendmail("-qf")
    assert scene.warned() == ["a@far.test"]


def test_the_daemon_tidies_expired_hints(scene):
    mta = scene.mta.configure(retry="* *\n").start()
    mta.send("a@far.test", sender=SENDER)
    wait_for(scene.hints, "a hint")
    mta.configure(retry_data_expire="2s").restart()
    wait_for(lambda: not scene.hints(), "the hint to go")


def test_a_broken_file_stops_a_start_and_a_run_and_bounces_nothing(scene):
    mta = scene.mta.configure(retry="\n* * F,1h,300\n")
    mta.sendmail("-odq", "-f", SENDER, "a@far.test")
    for command in mta.command("sendmail", "-bD"), mta.command("sendmail", "-q"):
        errors = mta.run(*command, status=os.EX_CONFIG).stderr
        assert f"{mta.retry_file}:2: " in errors and "needs a unit" in errors
    assert (len(mta.queue()), scene.bounced()) == (1, [])


def test_on_reload_a_broken_file_leaves_the_old_rules_in_force(scene):
    mta = scene.mta.configure(retry="* * F,5d,3h30m\n").start()
    mta.configure(retry="* *\n* * F,1x,1m\n")
    os.kill(mta.pid, signal.SIGHUP)
    mta.wait_for_log("retry:2: unknown unit")
    defer(mta)
    assert mta.log_lines("next try in 3h")


def test_queue_runs_that_start_as_deliveries_end_make_one_copy(scene):
    far = scene.sink(FAR)
    mta = scene.mta
    recipients = [f"r{number:02}@far.test" for number in range(20)]
    runs = []
    for recipient in recipients:
        mta.sendmail("-odq", recipient)
        runs.append(mta.spawn(*mta.command("sendmail", "-qf")))
    assert [run.wait(PATIENCE) for run in runs] == [0] * len(runs)
    assert (sorted(far.recipients), mta.queue()) == (recipients, [])


@pytest.mark.parametrize("postmaster", ["local", "remote"])
def test_a_relay_that_refuses_bounces_too_causes_no_loop(scene, postmaster):
    relay = scene.sink(FAR, replies={"RCPT": "550 5.7.1 no relaying"})
    mta = scene.mta.configure(smarthost=FAR)
    if postmaster == "remote":
        mta.configure(aliases="postmaster: ops@far.test\n")
    mta.start().send("a@far.test", sender=SENDER)
    mta.wait_for_log("finished", 3)
    mta.wait_for_empty_queue()
    [kept] = [*mta.mailboxes.iterdir(), *mta.spool.glob("dead*")]
    assert kept.parent == (mta.mailboxes if postmaster == "local" else mta.spool)
    assert "a@far.test" in kept.read_text()
    assert sum(each.startswith("RCPT") for each in relay.commands) == 2 + (postmaster == "remote")


def test_queued_mail_follows_a_corrected_smarthost(scene):
    right = scene.sink(SECOND)
    mta = scene.mta.configure(retry="* * F,5d,1h\n", smarthost=FAR).start()
    defer(mta)
    mta.configure(smarthost=SECOND).reload()
    assert right.wait()[0].recipients == ["a@far.test"]


@pytest.mark.parametrize("jump", ["-30d", "+2h"], ids=["set back", "suspended"])
def test_when_the_clock_jumps_ids_stay_unique_and_nothing_stalls(scene, jump):
    mta = scene.mta.configure(retry="* * F,5d,1h\n")
    clock = mta.write("clock", "+0\n")
    mta.start(wrapper=[*faketime(mta, "+0"), "env", "-u", "FAKETIME", "FAKETIME_NO_CACHE=1",
                       f"FAKETIME_TIMESTAMP_FILE={clock}"])
    ids = [defer(mta)]
    far = scene.sink(FAR)
    mta.write("clock", f"{jump}\n")
    ids.append(mta.send("b@home.test"))
    far.wait()
    assert len(set(ids)) == 2


def test_a_bounce_that_waits_for_a_delivery_survives_a_kill(scene):
    stalling, mta = scene.far_end(stall, FAR), scene.mta.start()
    id = mta.send("a@far.test", sender=SENDER)
    wait_for(lambda: stalling.connections, "the delivery")
    mta.ringtwice("bounce", id)
    mta.kill()
    far = scene.revive(stalling)
    mta.start().wait_for_empty_queue()
    assert (scene.bounced(), far.messages) == (["a@far.test"], [])

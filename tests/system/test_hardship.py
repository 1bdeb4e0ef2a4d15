"""Hard times: each ends in a 4xx or a deferral, a log line, and recovery without help."""
import os
import smtplib
import threading

import pytest

from faults import label_of, sealed
from harness import FAKETIME, wait_for
from roles import pid_of


@pytest.fixture
def small_disk(host):
    host.environment["ASAN_OPTIONS"] += ":detect_leaks=0"  # GDBM leaks when it cannot write
    host.sh("mount -t tmpfs -o size=1m none /var/spool/ringtwice")
    host.configure(spool_free_min=0, retry="* * F,1d,1h\n").ringtwice("setup")
    return host


def fill_disk(host):
    host.sh("cat /dev/zero >/var/spool/ringtwice/filler", status=1)


def test_a_full_disk_refuses_new_mail_and_still_delivers_the_old(small_disk, sink):
    host, far = small_disk, sink(started=False)
    host.configure(smarthost=far.address, retry="* * F,1d,1s\n")
    old = host.start().send("a@far.test", sealed("old"))
    host.wait_for_log(f"{old}: deferred")
    fill_disk(host)
    with pytest.raises(smtplib.SMTPResponseException) as refusal:
        with smtplib.SMTP(host.address, host.port, "client.test") as client:
            client.sendmail("ann@client.test", "a@far.test", sealed("refused", 400))
    assert refusal.value.smtp_code in (451, 452)
    host.sendmail("a@far.test", input=sealed("refused", 400), user="alice", status=os.EX_TEMPFAIL)
    host.wait_for_log("disk space|No space left on device")
    far.start()
    host.wait_for_log(f"{old}: finished")
    host.sh("rm /var/spool/ringtwice/filler")
    host.send("a@far.test", sealed("new"))
    assert [label_of(each.data) for each in far.wait(2)] == ["old", "new"]


def test_on_a_disk_that_stays_full_no_delivery_starts_that_cannot_be_recorded(small_disk, sink):
    host, far = small_disk, sink()
    host.configure(route=[f"far.test {far.address}", "dead.test 127.0.0.3"])
    people = [f"user{number}@far.test" for number in range(400)]
    host.sendmail("-odq", *people, "a@dead.test")
    host.sendmail("-qRnobody")  # which only picks it up
    fill_disk(host)
    for _ in range(4):
        assert "spool cannot be written" in host.sendmail("-q", status=os.EX_TEMPFAIL).stderr
    host.sh("rm /var/spool/ringtwice/filler")
    host.sendmail("-q")
    assert sorted(far.recipients) == sorted(people)


@pytest.fixture
def hung_homes(host):
    """Twenty users whose homes are on a file system that never answers."""
    if not os.access("/dev/fuse", os.W_OK):
        pytest.skip("needs FUSE")
    users = [f"far{number}" for number in range(20)]
    for number, user in enumerate(users, 62000):
        host.sh(f"echo {user}:x:{number}:{number}::/home/nfs/{user}:/bin/sh >>/etc/passwd")
    host.spawn("sh", "-c", "mkdir /home/nfs && exec 3<>/dev/fuse && mount -ni -t fuse -o "
               "fd=3,rootmode=40000,user_id=0,group_id=0,allow_other hung /home/nfs && "
               "touch /run/mounted && exec sleep infinity")
    wait_for(host.path("/run/mounted").exists, "the mount")
    return users


def test_homes_on_a_hung_mount_hold_up_only_their_own_mail(host, hung_homes):
    host.configure(lock_timeout="1s", retry="* * F,1d,1h\n").start()
    first, second = (host.send([f"{user}@mta.test" for user in hung_homes]) for _ in range(2))
    host.send("alice@mta.test")
    host.wait_for_mail("alice")
    host.wait_for_log(f"{second}: (delayed|deferred) to=<far0@")
    for id in first, second:
        assert "may be hanging" in host.ringtwice("why", id).stdout
    host.sendmail("-q")  # which ends
    host.wait_for_log("deferred to=.*timed out", 40)


def test_a_runner_without_free_descriptors_recovers(mta):
    runner = pid_of(mta.start(), "runner")
    mta.sendmail("-q")
    mta.run("prlimit", "--pid", runner, "--nofile=3:")
    mta.send(f"{mta.user}@mta.test")
    mta.wait_for_log("Too many open files")
    mta.run("prlimit", "--pid", runner, "--nofile=1000:")
    assert len(mta.wait_for_mail()) == 1


def flip(position):
    def damage(data):
        place = position(data)
        return data[:place] + bytes([data[place] ^ 1]) + data[place + 1:]
    return damage


DAMAGE = {
    "foreign": lambda data: b"not mail at all\n" * 10,
    "cut short": lambda data: data[:600],
    "cut in the header": lambda data: data[:20],
    "version": flip(lambda data: 5),
    "state": flip(lambda data: 9),
    "size": flip(lambda data: 24),
    "envelope": flip(lambda data: data.index(b"@far.test")),
    "content": flip(lambda data: data.index(b"X-Lines") + 200),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_file_is_set_aside_and_the_rest_go_out(mta, sink, kind):
    far = sink(started=False)
    mta.configure(smarthost=far.address).start()
    bad = mta.send("b@far.test", sealed("bad"))
    mta.send("a@far.test", sealed("good"))
    mta.sendmail("-q")
    mta.stop()
    path = mta.spool / "queue" / bad[:10]
    damaged = DAMAGE[kind](path.read_bytes())
    path.write_bytes(damaged)
    far.start()
    mta.sendmail("-qf")
    assert [label_of(each.data) for each in far.messages] == ["good"]
    assert [each.read_bytes() for each in (mta.spool / "damaged").iterdir()] == [damaged]
    assert mta.log_lines(f"error: {bad[:10]}: .*set aside") and mta.queue() == []


def test_an_empty_file_is_logged_and_removed(mta):
    mta.ringtwice("setup")
    path = mta.write("spool/queue/AAAAAAAAAA", "")
    mta.sendmail("-q")
    assert mta.log_lines("AAAAAAAAAA: removed a file of 0 bytes") and not path.exists()


def test_strangers_in_the_queue_folder_are_set_aside(mta):
    mta.ringtwice("setup")
    mta.write("spool/queue/notes.txt", "hello")
    mta.mkdir("spool/queue/AAAAAAAAAA")
    os.mkfifo(mta.spool / "queue/BBBBBBBBBB")
    (mta.spool / "drop/CCCCCCCCCC").symlink_to("/etc/passwd")
    mta.sendmail("-q")
    assert len(list((mta.spool / "damaged").iterdir())) == 4


def test_a_copy_of_a_spool_file_is_not_a_second_message(mta, sink):
    far = sink(started=False)
    id = mta.configure(smarthost=far.address).start().send("a@far.test")
    mta.stop()
    mta.write("spool/queue/AAAAAAAAAA", (mta.spool / "queue" / id[:10]).read_bytes())
    far.start()
    mta.sendmail("-qf")
    assert len(far.messages) == 1


@pytest.mark.parametrize("jump", ["+2d", "-2d"])
def test_a_jump_of_the_clock_stalls_nothing(mta, sink, jump):
    far = sink(started=False)
    clock = mta.write("clock", "+0")
    mta.environment["ASAN_OPTIONS"] += ":verify_asan_link_order=0"
    mta.configure(smarthost=far.address, retry="* * F,5d,1d\n").start(
        wrapper=[*FAKETIME, "-m", "--exclude-monotonic", "-f", "+0", "env", "-u", "FAKETIME"],
        env={"FAKETIME_TIMESTAMP_FILE": str(clock), "FAKETIME_NO_CACHE": "1"})
    before = mta.send("a@far.test", sender="")
    mta.wait_for_log(f"{before}: deferred")
    far.start()
    mta.write("clock", jump)
    assert mta.send("b@far.test") != before
    far.wait(2)


def test_reloads_under_load_lose_and_repeat_nothing(mta, sink):
    far = sink()
    mta.configure(smarthost=far.address).start()
    sent, failures, done = [], [], threading.Event()

    def keep_sending(name):
        try:
            while not done.is_set():
                label = f"{name}-{len(sent)}"
                mta.send(["a@far.test", f"{mta.user}@mta.test"], sealed(label))
                sent.append(label)
        except Exception as failure:
            failures.append(failure)

    senders = [threading.Thread(target=keep_sending, args=[name]) for name in "xy"]
    for sender in senders:
        sender.start()
    try:
        for _ in range(8):
            goal = len(sent) + 4
            wait_for(lambda: len(sent) >= goal or failures)
            mta.reload()
    finally:
        done.set()
        for sender in senders:
            sender.join()
    assert not failures
    mta.wait_for_empty_queue()
    assert sorted(label_of(each.data) for each in far.messages) == sorted(sent)
    assert sorted(each["Subject"] for each in mta.mailbox()) == sorted(sent)


def test_mail_that_met_a_full_disk_is_delivered_once(small_disk, sink):
    host, far = small_disk, sink("127.0.0.2", started=False)
    host.sendmail("-odq", "stuck@[127.0.0.9]", *(f"u{each}@[127.0.0.2]" for each in range(400)))
    host.start().wait_for_log("deferred to", 401)
    fill_disk(host)
    far.start()
    host.sendmail("-qf", status=os.EX_TEMPFAIL)
    assert host.log_lines("spool file: No space")
    host.sh("rm /var/spool/ringtwice/filler")
    host.restart().sendmail("-qf")
    assert len(far.recipients) == 400


def test_a_warning_that_met_a_full_disk_is_sent_later(small_disk, sink):
    host, back = small_disk, sink("127.0.0.3")
    host.start().send("stuck@[127.0.0.9]", sender="ann@[127.0.0.3]")
    host.wait_for_log("deferred to")
    fill_disk(host)
    host.configure(queue_warn="1s").reload()
    host.wait_for_log("cannot write a report")
    host.sh("rm /var/spool/ringtwice/filler")
    assert b"Action: delayed" in back.wait()[0].data


def test_a_file_that_cannot_be_ended_is_not_delivered_again(small_disk, sink):
    host, far = small_disk, sink("127.0.0.2", started=False)
    id = host.start().send("a@[127.0.0.2]")
    host.wait_for_log(f"{id}: deferred")
    host.sh("chmod 440 * && chmod 550 .", cwd="/var/spool/ringtwice/queue")
    far.start()
    for _ in range(3):
        host.sendmail("-qf", status=os.EX_TEMPFAIL)
    host.sh("chmod 640 * && chmod 750 .", cwd="/var/spool/ringtwice/queue")
    host.sendmail("-q")
    assert len(far.messages) == 1 and host.queue() == []


def test_a_queue_run_leaves_a_file_that_is_just_being_dropped(host):
    """strace holds the helper before it has set the mode of its new file."""
    host.environment["ASAN_OPTIONS"] += ":detect_leaks=0"  # it cannot work under strace
    submission = host.spawn("sh", "-c", "echo hello | strace -f -o /dev/null -u alice -e "
                            "inject=fchmod:delay_enter=500000:when=1 sendmail -odq bob")
    while submission.poll() is None:
        host.sendmail("-q")
    host.sendmail("-q")
    assert submission.returncode == 0 and len(host.mailbox("bob")) == 1


def test_a_torn_copy_of_dropped_mail_is_replaced_and_not_its_replacement(mta, sink):
    far = sink()
    mta.configure(smarthost=far.address)
    for _ in range(20):
        mta.sendmail("-odq", "a@far.test")
    for dropped in (mta.spool / "drop").iterdir():
        mta.run("sh", "-c", f"head -c 100 {dropped} >{mta.spool}/queue/{dropped.name}")
    mta.environment["ASAN_OPTIONS"] += ":detect_leaks=0"  # it cannot work under strace
    mta.run("strace", "-f", "-o", "/dev/null", "-e", "trace=renameat", "-e",
            "inject=renameat:delay_enter=50000", *mta.command("sendmail", "-q"))
    assert (len(far.messages), len(mta.log_lines("aside"))) == (20, 20)

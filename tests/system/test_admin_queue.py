"""Looking at the queue and changing it: queue, show, status, metrics, hints, hold and the rest."""
import concurrent.futures
import re
import time

import pytest

from admin import CONTROL, PATIENT, defer, flood, ids, listing, metrics, on_terminal
from harness import FAKETIME, message, unpack, wait_for

NO_SUCH_ID = "0" * 12


@pytest.fixture
def far(mta, dns, sink):
    """The mail server of far.test, which is down. `mta` is running."""
    dns.domain("far.test", "127.0.0.2")
    dns.domain("afar.test", "127.0.0.3")
    mta.configure(retry=PATIENT).start()
    return sink("127.0.0.2", started=False)


@pytest.fixture(params=["daemon up", "daemon down"])
def settle(request, mta):
    """Call it when the queue is ready: in one run of the test, it stops the daemon."""
    return mta.stop if request.param == "daemon down" else lambda: None


@pytest.fixture(scope="module")
def prometheus():
    return unpack("prometheus")


def test_queue_json_has_the_fields_of_postqueue(mta, far, settle):
    before = int(time.time())
    tried = defer(mta, ["a@far.test", "b@far.test"])
    untried = defer(mta, "c@far.test", sender="")
    settle()
    queue = listing(mta)
    first = queue[tried]
    assert list(first) == ["queue_name", "queue_id", "arrival_time", "message_size",
                           "forced_expire", "sender", "recipients"]
    assert (first["queue_name"], first["forced_expire"]) == ("deferred", False)
    assert before <= first["arrival_time"] <= time.time()
    assert first["message_size"] == len(mta.ringtwice("show", "--raw", tried).stdout)
    assert [each["address"] for each in first["recipients"]] == ["a@far.test", "b@far.test"]
    assert (first["sender"], queue[untried]["sender"]) == ("sender@client.test", "MAILER-DAEMON")
    for queued in queue.values():
        recipient = queued["recipients"][0]
        assert "Connection refused" in recipient["delay_reason"]
        assert before + 900 <= recipient["next_try"] <= time.time() + 900
        assert recipient["gives_up"] == queued["arrival_time"] + 4 * 86400
    plain = mta.ringtwice("queue").stdout
    assert re.search(rf"{untried} .* from <>\n +to <c@far.test>, next try in 1\dm.*\n.*refused",
                     plain) and plain.endswith("\n2 messages\n")


def test_filters_choose_by_sender_recipient_and_age(mta, far):
    one = defer(mta, "bob@far.test", sender="ann@a.test")
    two = defer(mta, ["bobby@afar.test", "eve@afar.test"], sender="joann@b.test")
    three = defer(mta, "eve@far.test", sender="")
    for arguments, chosen in [
            ("--recipient far.test", {one, three}), ("--recipient @AFAR.test", {two}),
            ("--recipient bob", {one}), ("--recipient bob*@*", {one, two}),
            ("--sender ann@a.test", {one}), ("--sender <>", {three}),
            ("--sender a.test --sender b.test", {one, two}),
            ("--sender b.test --recipient far.test", set()), ("--older 1h", set()),
            ("--newer 1h", {one, two, three}), ("--older 0", {one, two, three}),
            ("--newer 0", set()), ("--held", set()), (f"{one} {two} --recipient eve", {two})]:
        assert ids(mta, *arguments.split()) == chosen, arguments
    assert "unit" in mta.ringtwice("queue", "--older", "5", status=64).stderr


def test_held_mail_stays_until_it_is_released(mta, far, settle):
    held, _ = defer(mta, "a@far.test"), defer(mta, "b@far.test")
    settle()
    assert mta.ringtwice("hold", "--recipient", "a@far.test").stdout == "1 message held\n"
    assert mta.log_lines(rf"{held}: held by uid \d+")
    queued = listing(mta, "--held")[held]
    assert queued["queue_name"] == "hold" and queued["recipients"][0]["next_try"] is None
    far.start()
    mta.ringtwice("flush", "--wait")
    assert [each.recipients for each in far.messages] == [["b@far.test"]]
    assert "is held" in mta.ringtwice("flush", held).stderr
    assert ids(mta) == {held}
    assert mta.ringtwice("release", "--all").stdout == "1 message released\n"
    assert far.wait(2)[1].recipients == ["a@far.test"]
    assert mta.log_lines(f"{held}: released by uid")


def test_remove_tells_nobody_and_bounce_tells_the_sender(mta, far, settle):
    removed, bounced, kept = (defer(mta, f"{name}@far.test", sender=f"{mta.user}@mta.test")
                              for name in ("removed", "bounced", "kept"))
    settle()
    assert mta.ringtwice("remove", removed).stdout == "1 message removed\n"
    assert mta.ringtwice("bounce", bounced).stdout == "1 message bounced\n"
    wait_for(lambda: ids(mta) == {kept})
    [report] = mta.wait_for_mail()
    assert "rfc822; bounced@far.test" in report.as_string()
    assert mta.log_lines(f"{removed}: removed by uid") and mta.log_lines(f"{bounced}: bounced by")


def test_flush_ignores_retry_times_for_what_is_chosen(mta, far, dns, sink, settle):
    defer(mta, "a@far.test")
    other = defer(mta, "b@afar.test")
    settle()
    far.start()
    afar = sink("127.0.0.3")
    assert mta.ringtwice("flush", "--wait", "--recipient", "far.test").stdout == \
        "1 message flushed\n"
    assert len(far.messages) == 1 and afar.connections == 0 and ids(mta) == {other}
    mta.ringtwice("flush")
    afar.wait()


def test_a_change_touches_no_other_mail_that_waits_for_a_queue_run(mta, dns, sink):
    dns.domain("far.test", "127.0.0.2")
    far = sink("127.0.0.2")
    mta.ringtwice("setup")
    for name in "a", "b":
        mta.sendmail("-odq", f"{name}@far.test")
    assert {each["queue_name"] for each in listing(mta).values()} <= {"maildrop", "incoming"}
    mta.ringtwice("hold", "--recipient", "a@far.test")
    assert len(ids(mta, "--held")) == 1 and len(ids(mta)) == 2 and far.connections == 0


@pytest.mark.parametrize("command", ["hold", "release", "remove", "bounce"])
def test_nothing_is_changed_by_accident(mta, far, command):
    id = defer(mta, "a@far.test")
    for arguments in [], ["far.test"], ["--recipient", ""], ["--all", id], ["--wait", id]:
        mta.ringtwice(command, *arguments, status=64)
    assert NO_SUCH_ID in mta.ringtwice(command, NO_SUCH_ID, status=66).stderr
    assert listing(mta)[id]["queue_name"] == "deferred"


def test_an_unknown_id_does_not_stop_the_others(mta, far):
    id = defer(mta, "a@far.test")
    assert mta.ringtwice("remove", NO_SUCH_ID, id, status=66).stdout == "1 message removed\n"
    assert not ids(mta)


def test_long_operations_show_progress_on_a_terminal_only(mta, far):
    flood(mta, 1100)
    status, shown = on_terminal(mta, "hold", "--all")
    assert status == 0 and "reading the queue: 1000" in shown and "hold: 1000 of 1100" in shown
    assert shown.endswith(" \r1100 messages held\r\n")
    result = mta.ringtwice("remove", "--held")
    assert (result.stdout, result.stderr) == ("1100 messages removed\n", "") and not ids(mta)


def test_commands_are_safe_while_deliveries_run(mta, far):
    far.start()
    with concurrent.futures.ThreadPoolExecutor() as pool:
        sending = pool.submit(flood, mta, 400)
        while not sending.done():
            for command in ("hold --all", "queue --json", "why far.test", "status", "flush",
                            "remove --recipient *7@far.test", "release --all", "metrics"):
                mta.ringtwice(*command.split())
        sending.result()
    mta.ringtwice("release", "--all")
    mta.wait_for_empty_queue()
    got = [int(each.message["Subject"]) for each in far.messages]
    assert len(got) == len(set(got))
    assert {number for number in range(400) if number % 10 != 7} <= set(got)
    assert 400 - len(got) <= len(mta.log_lines("removed by uid"))


def test_mail_removed_during_its_delivery_does_not_come_back(mta, far, far_end):
    go_on = concurrent.futures.Future()

    def stall(line):
        go_on.result()
        line.send("421 not now")

    server = far_end(stall)
    id = mta.send("a@far.test")
    wait_for(lambda: server.connections)
    mta.ringtwice("remove", id)
    go_on.set_result(None)
    mta.wait_for_log(f"{id}: finished")
    assert not ids(mta.restart())


def test_show_prints_the_envelope_and_the_text(mta, far, settle):
    body = "é€😀\tx\n" * 20000
    id = defer(mta, "a@far.test", message("look", body))
    settle()
    shown = mta.ringtwice("show", id).stdout
    envelope, text = shown.split("\n\n", 1)
    assert re.search(r"From +<sender@client.test>\nTo +<a@far.test>: waiting\n.*refused", envelope)
    raw = mta.ringtwice("show", "--raw", id).stdout
    assert raw.endswith(body.replace("\n", "\r\n"))
    assert re.sub(r"(?m)^\| ?", "", text) == raw.replace("\r\n", "\n")
    assert mta.ringtwice("show", "--headers", "--recipient", "a").stdout.endswith("@mta.test>\n")
    assert on_terminal(mta, "show", "--raw", id)[0] == 64


def test_text_from_mail_and_from_servers_stays_text(mta, far, far_end):
    hostile = b'\x1b[2J\x07\x08\x9b\xc2\x9b\xff\xe2\x80\xae\xe2\x80\xa8"\\%s%n'
    far_end(lambda line: line.send(b"421-" + hostile + b"\r\n421 Rule      forged"))
    address = '"a\\"b\\\\ $(c)"@far.test'
    id = defer(mta, address, b"Subject: " + hostile + b"\n\n\0" + hostile + b"\nRule      forged\n")
    for command in (f"why {id}", "why far.test", "queue", "queue --json", f"show {id}", "status",
                    "hints"):
        lines = mta.ringtwice(*command.split()).stdout.split("\n")
        assert any("[2J" in line for line in lines), command
        assert not any(CONTROL.search(line) or line.startswith("Rule      forged")
                       for line in lines), command
    [recipient] = listing(mta)[id]["recipients"]
    assert recipient["address"] == address and '"\\%s%n' in recipient["delay_reason"]


def test_status_shows_the_daemon_the_destinations_and_the_dead_hosts(mta, far):
    assert re.match(rf"Daemon +running .* {mta.pid}\nQueue +empty\n\n0 dead hosts\n",
                    mta.ringtwice("status").stdout)
    defer(mta, ["a@far.test", "b@FAR.test", "c@afar.test"])
    mta.ringtwice("hold", defer(mta, "d@far.test"))
    mta.kill()
    shown = mta.ringtwice("status").stdout
    assert "not running" in shown and "2 messages (1 held) for 4 recipients" in shown
    assert re.search(r"Destination\n +2 +2( +0){5}  far.test\n +1 +1( +0){5}  afar.test\n", shown)
    assert "2 dead hosts" in shown and re.search(r"127.0.0.3:\d+  failing for", shown)


def test_status_sorts_messages_by_age(mta, far):
    defer(mta, "a@far.test")
    mta.stop()
    for offset, column in ("+10m", 1), ("+2h", 2), ("+5h", 3), ("+2d", 4), ("+4d", 5):
        options = mta.environment["ASAN_OPTIONS"] + ":verify_asan_link_order=0"
        shown = mta.run(*FAKETIME, "-f", offset, *mta.command("ringtwice", "status"),
                        env={"ASAN_OPTIONS": options}).stdout
        row = re.search(r"(?m)^ +1 (.*)  far.test$", shown)[1].split()
        assert row.index("1") == column


def test_metrics_count_the_queue_and_pass_promtool(prometheus, mta, far, settle):
    mta.wait_for_log(mta.send(f"{mta.user}@mta.test") + ": finished")
    id = defer(mta, ["a@far.test", "b@far.test"])
    size = listing(mta)[id]["message_size"]
    settle()
    figures = metrics(mta)
    assert figures.pop("ringtwice_queue_oldest_message_age_seconds") < 600
    assert {name: value for name, value in figures.items() if value} == {
        "ringtwice_queue_messages": 1, "ringtwice_queue_recipients": 2, "ringtwice_dead_hosts": 1,
        "ringtwice_queue_size_bytes": size, 'ringtwice_outcomes_total{outcome="delivered"}': 1,
        'ringtwice_outcomes_total{outcome="deferred"}': 2,
        **({"ringtwice_up": 1} if mta.process else {})}
    mta.run(prometheus / "usr/bin/promtool", "check", "metrics", env=prometheus.environment,
            input=mta.ringtwice("metrics").stdout)


def hint_keys(mta, *arguments):
    return set(re.findall(r"(?m)^(\S+)  failing", mta.ringtwice("hints", *arguments).stdout))


def test_hints_are_listed_and_found_behind_a_domain_or_an_address(mta, far, dns, sink, smtp_port,
                                                                  settle):
    dns.refuse("lost.test")
    sink("127.0.0.3", replies={"a@afar.test": "450 later", "DATA": "451 not this one"})
    mta.configure(mailbox_quota=1).reload()
    defer(mta, ["a@far.test", "a@afar.test", "a@lost.test", f"{mta.user}@mta.test"])
    id = defer(mta, "b@afar.test")
    settle()
    host = f"host:smtp:127.0.0.2:{smtp_port}"
    of_message = f"message:{id}:smtp:127.0.0.3:{smtp_port}"
    recipient, local = "recipient:a@afar.test:sender@client.test", f"local:{mta.user}@mta.test"
    assert hint_keys(mta) == {host, of_message, recipient, local, "domain:lost.test"}
    for name, keys in [("far.test", {host}), ("afar.test", {of_message, recipient}),
                       ("b@afar.test", {of_message}), ("x@lost.test", {"domain:lost.test"}),
                       (mta.user, {local}), ("mta.test", {local}), (host, {host}),
                       ("other.test", set())]:
        assert hint_keys(mta, "show", name) == keys, name
    assert mta.ringtwice("hints", "forget", "other.test", status=66).stdout == ""


def test_an_edited_hint_moves_the_next_try(mta, far, settle):
    id = defer(mta, "a@far.test")
    settle()
    [key] = hint_keys(mta)
    when = int(time.time()) + 7200
    mta.ringtwice("hints", "edit", key, "next", when)
    mta.ringtwice("hints", "edit", key, "first", "-2d")
    assert listing(mta)[id]["recipients"][0]["next_try"] == when
    assert "failing for 2d " in mta.ringtwice("hints", "far.test").stdout
    mta.ringtwice("hints", "edit", "host:none", "next", "now", status=66)
    for arguments in ["edit", key, "colour", "now"], ["edit", key, "next", "soon"], ["edit"], ["x"]:
        mta.ringtwice("hints", *arguments, status=64)


@pytest.mark.parametrize("name", ["far.test", "--all"])
def test_mail_goes_out_when_its_hint_is_forgotten(mta, far, name):
    defer(mta, "a@far.test")
    far.start()
    assert mta.ringtwice("hints", "forget", name).stdout == "1 hint forgotten\n"
    far.wait()
    assert mta.log_lines("hint host:.* forgotten by uid")


def test_tidy_drops_expired_hints_and_keeps_the_others(mta, far):
    defer(mta, ["a@far.test", "a@afar.test"])
    [old], [fresh] = hint_keys(mta, "far.test"), hint_keys(mta, "afar.test")
    mta.ringtwice("hold", "--all")
    mta.ringtwice("hints", "edit", old, "last", "-8d")
    assert mta.ringtwice("hints", "tidy").stdout == "1 hint tidied away\n"
    assert hint_keys(mta) == {fresh} and old.encode() not in (mta.spool / "hints.db").read_bytes()


def test_only_root_and_the_spools_owner_see_or_change_the_queue(host, dns, sink):
    dns.domain("far.test", "127.0.0.2")
    id = defer(host.start(), "a@far.test", sender="alice@mta.test")
    host.ringtwice("hold", id, user="ringtwice")
    refused = [f"{name} {id}" for name in "why show queue hold release remove bounce flush".split()]
    refused += ["flush", "status", "metrics", "hints", "hints tidy", "hints forget --all",
                "hints edit host:smtp:127.0.0.2:25 next now"]
    for end_of_round in host.stop, lambda: None:
        for command in refused:
            result = host.ringtwice(*command.split(), user="alice", status=77)
            assert not result.stdout and "only root" in result.stderr, command
        for command in "plan far.test", "check", "config":
            assert host.ringtwice(*command.split(), user="alice").stdout
        assert listing(host, user="ringtwice")[id]["queue_name"] == "hold"
        assert "1 try" in host.ringtwice("hints").stdout
        end_of_round()
    host.ringtwice("bounce", "--held")  # with no daemon, only root's rights reach her mailbox
    assert "a@far.test" in host.wait_for_mail("alice")[0].as_string()
    assert "all is well" in host.ringtwice("check").stdout


@pytest.mark.parametrize("up", [True, False], ids=["up", "down"])
def test_showing_and_flushing_are_logged_with_the_uid(mta, up):
    id = mta.start().send("a@[127.0.0.2]")
    if not up:
        mta.stop()
    for words, line in ((["show", id], f"{id}: shown"), (["flush", id], f"{id}: flushed"),
                        (["flush"], "the queue is flushed")):
        mta.ringtwice(*words)
        mta.wait_for_log(rf"{line} by uid \d+")


@pytest.mark.parametrize("to", ["{user}@mta.test", "spam@[127.0.0.2]"])
def test_bouncing_held_mail_does_not_deliver_it(mta, sink, to):
    far, back = sink("127.0.0.2"), sink("127.0.0.3")
    mta.sendmail("-odq", "-f", "ann@[127.0.0.3]", to.format(user=mta.user))
    [id] = mta.queue()
    mta.ringtwice("hold", id)
    mta.start().send("other@[127.0.0.2]")  # so that no lookup comes first
    far.wait()
    mta.ringtwice("bounce", id)
    mta.wait_for_empty_queue()
    assert (far.recipients, mta.mailbox(), len(back.messages)) == (["other@[127.0.0.2]"], [], 1)


def test_mail_that_waits_for_a_queue_run_is_not_called_active(mta):
    mta.start().sendmail("-odq", "bob@far.test")
    assert [each["queue_name"] for each in listing(mta).values()] == ["incoming"]
    assert "in the next queue run" in mta.ringtwice("queue").stdout


def test_show_prints_the_ids_that_are_there(mta):
    mta.start().sendmail("-odq", "bob@far.test")
    [id] = mta.queue()
    done = mta.ringtwice("show", id, "0" * 12, status=66)
    assert id in done.stdout and done.stderr.count("0" * 12) == 1


def test_mailq_names_the_pace_and_not_a_dead_host_that_another_stands_in_for(mta, sink):
    far = sink()
    mta.configure(smarthost=f"127.0.0.3:{far.port} or {far.address}:{far.port}",
                  pace="far.test 1/d").start()
    mta.wait_for_log(f"{mta.send('a@far.test')}: finished")
    mta.wait_for_log(f"{mta.send('b@far.test')}: paced")
    assert "(Deferred: it waits for its pace)" in mta.mailq()

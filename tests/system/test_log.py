"""`ringtwice log` and `ringtwice summary`, on the log of a real daemon and on made-up ones."""
import datetime
import json
import os
import subprocess

import pytest

from harness import unpack, wait_for
from outbound import GREETING, ehlo

A, B, C, D = (letter * 10 + "00" for letter in "ABCD")


def mail(message_id, subject="hello"):
    return f"Message-ID: {message_id}\nSubject: {subject}\n\ntext\n"


def stories(mta, *arguments, **options):
    listing = mta.ringtwice("log", "--json", *arguments, **options).stdout
    return [json.loads(line) for line in listing.splitlines()]


def ids(mta, *arguments, **options):
    return [each["queue_id"] for each in stories(mta, *arguments, status=None, **options)]


def summary(mta, *arguments, **options):
    return json.loads(mta.ringtwice("summary", "--json", *arguments, **options).stdout)


def rows(figures, name):
    return {row["name"]: row["count"] for row in figures[name]}


def log(*texts, stamp="2026-12-20T06:45:00+0000", origin="ringtwice/runner[7]"):
    return "".join(f"{stamp} {origin}: {text}\n" for text in texts)


def received(id, message_id="m@a.test", client="client=192.0.2.1 helo=a", sender="ann@a.test"):
    return (f"{id}: received from=<{sender}> size=100 recipients=1 {client} "
            f"message-id=<{message_id}>")


def test_a_message_is_followed_through_an_alias_into_its_bounce(mta, far):
    far.replies["gone@far.test"] = "550 5.1.1 <gone@far.test> is unknown"
    far.replies["slow@far.test"] = "451 4.3.0 Later"
    mta.configure(aliases="team: bob@far.test, gone@far.test\n").start()
    id = mta.send("team@mta.test", mail("(folded)\n <one@a.test>"), "ann@a.test")
    bounce = mta.wait_for_log(f"{id}: bounce for").split()[-1]
    for each in id, bounce:
        mta.wait_for_log(f"{each}: finished")
    waiting = mta.send("slow@far.test", mail("<two@a.test>"), "joann@a.test")
    mta.wait_for_log(f"{waiting}: deferred")
    client = mta.connect(source="127.0.0.9")
    for command in "HELO x.test", "MAIL FROM:<eve@x.test>", "RCPT TO:<unknown@mta.test>":
        client.command(command)
    mta.wait_for_log("refused client=127.0.0.9")

    first, second = stories(mta, "<one@a.test>")
    assert [first[name] for name in ("queue_id", "sender", "state", "delivered", "failed")] == \
        [id, "ann@a.test", "finished", 1, 1]
    assert [second[name] for name in ("queue_id", "parent", "relation", "delivered")] == \
        [bounce, id, "bounce", 1]
    for pattern in id.lower(), bounce, "ANN@a.test", "team", "gone@", "one@a.test", "g*@far.test":
        assert ids(mta, pattern) == [id, bounce], pattern
    for pasted in f"{id}:", "Message-ID: <one@a.test>", "Ann <ann@a.test>", "from=<ann@a.test>:":
        assert ids(mta, pasted) == [id, bounce], pasted
    assert ids(mta, "far.test") == [id, bounce, waiting]
    assert ids(mta, "@far.test", "joann") == [waiting]
    text = mta.ringtwice("log", "far.test").stdout
    assert [line for line in text.splitlines() if not line.startswith("  2")] == [
        f"{id}: 1 delivered, 1 failed, finished",
        f"{bounce}, a bounce of {id}: 1 delivered, finished", "", f"{waiting}: still waiting"]
    assert "550 5.1.1 <gone@far.test> is unknown" in text
    for pattern in "unknown@mta.test", "127.0.0.9":
        assert [each["state"] for each in stories(mta, pattern)] == ["refused"]
    assert f"matches in {mta.log_file}" in mta.ringtwice("log", "nn@a.test", status=1).stderr

    for order, state in ("hold", "held"), ("remove", "removed"):
        mta.ringtwice(order, waiting)
        mta.wait_for_log(f"{waiting}: {state} by")
        assert stories(mta, waiting)[0]["state"] == state
    figures = summary(mta)
    assert {name: count for name, count in figures["totals"].items()
            if count and not name.startswith("bytes")} == dict(
        received=2, delivered=2, deferred=1, messages_deferred=1, failed=1, refused=1, expanded=1,
        bounces=1, held=1, removed=1, starts=1)
    assert rows(figures, "senders") == {"ann@a.test": 1, "joann@a.test": 1}
    assert rows(figures, "refused_clients") == {"127.0.0.9": 1}
    assert figures["failures"][0]["name"].endswith("refused the recipient: 550 5.1.1 * is unknown")


def test_a_copy_is_followed_from_a_command_and_from_a_filter(mta, far, far_end):
    def content_filter(line):
        line.send("220 filter")
        while line.read() != "DATA":
            line.send("250 ok")
        line.send("354 go")
        text = "".join(each + "\n" for each in iter(line.read, "."))
        line.send(f"250 2.0.0 Ok: queued as {mta.send('clean@far.test', text)}")

    far_end(content_filter, "127.0.0.7")
    resend = " ".join(map(str, mta.command("sendmail", "-i", "away@far.test")))
    mta.configure(aliases=f'piped: "|{resend}"\n', route="filtered.test 127.0.0.7").start()
    for to, copy_to in ("piped@mta.test", "away@far.test"), ("a@filtered.test", "clean@far.test"):
        id = mta.send(to, mail(f"<id.{to}>"))
        mta.wait_for_log(f"{id}: finished")
        mta.wait_for_log(f"delivered to=<{copy_to}>")
        original, copy = stories(mta, to)
        assert (original["queue_id"], copy["parent"], copy["relation"]) == (id, id, "copy")
        assert copy_to in [event["recipient"] for event in copy["events"]]


def test_a_stranger_cannot_forge_a_story_or_reach_the_terminal(mta, far):
    forgery = f"2026-12-20T06:45:00+0000 ringtwice/runner[1]: {A}: delivered to=<victim@v.test>: ok"
    far.replies["RCPT"] = f"550-\x1b[2J\x07{' ' * 80}to=<victim@v.test>\r\n550 {forgery}"
    mta.start()
    client = mta.connect()
    assert client.command(f"HELO {A}:from=<victim@v.test>").code == 250
    client.command(f'MAIL FROM:<"> to=<victim@v.test>: {A}: "@x.test>')
    client.command('RCPT x": 550 to=<victim@v.test>')
    client.command('RCPT TO:<"b>: queued as to=<victim@v.test>"@far.test>')
    client.command("DATA")
    id = client.command("Message-ID: <\x1b[2J\" message-id=<victim@v.test>\r\n\r\n.").split()[-1]
    mta.wait_for_log(f"{id}: finished")
    for pattern in "victim@v.test", "v.test", A:
        assert ids(mta, pattern) == [], pattern
    story = stories(mta, id)[0]
    assert (story["delivered"], story["failed"]) == (0, 1)
    assert story["sender"] == f'"> to=<victim@v.test>: {A}: "@x.test'
    assert story["message_id"] == r"\x1b[2J??message-id=?victim@v.test"
    assert "v.test" not in rows(summary(mta), "recipient_domains")
    # Whoever can write to syslog is not bound by our escapes.
    raw = log(received(B, sender="\x1b[2J\x9b@\u202e"), f"{B}: failed to=<\x07@\x1b>: \r\x1b]0;x",
              "warning: \x1b[1m")
    for command in ["log", "*"], ["log", "--json", "*"], ["summary"], ["summary", "--json"]:
        text = mta.ringtwice(*command, "--file", mta.log_file, "--file", "-", input=raw).stdout
        assert text.replace("\n", "").isprintable() and "\\x1b" in text
        assert " " * 40 not in text or "--json" in command


def test_a_long_reply_makes_no_line_that_a_pipe_would_cut(mta, far_end):
    far_end([GREETING, ehlo(), ("MAIL", "451 " + "\x01" * 500 + "\u20ac" * 5000)])
    mta.start()
    line = mta.wait_for_log(f"{mta.send('a@[127.0.0.2]')}: deferred")
    assert len(line.encode()) < 4096 and line.endswith("\u20ac...")


def test_only_what_this_host_made_of_a_message_counts_as_its_copy(mta):
    piped = f"{A}: delivered to=<x@mta.test>: piped to a command"
    named = f"{A}: delivered to=<x@far.test>: mx [192.0.2.9]:25 took the message: 250 queued as {B}"
    local = received(C, client="uid=1000")
    cases = [
        ([received(A), piped, f"{A}: finished", local], [A, C]),
        ([received(A), local, local.replace(C, D), piped], [A, C, D]),
        ([received(A), received(B), named], [A, B]),
        ([received(A), piped, received(B)], [A]),  # a stranger repeats the Message-ID
        ([received(A), received(B), local, piped], [A]),  # and has it forwarded
        ([received(A), received(B, "other@a.test"), named], [A]),  # a server names another's id
        ([received(B), received(A), named], [A]),
        ([received(A), f"{A}: delivered to=<x@mta.test>: appended to /var/mail/x", local], [A]),
    ]
    for lines, family in cases:
        assert ids(mta, "--file", "-", A, input=log(*lines)) == family, lines


def test_an_id_that_never_reached_the_queue_does_not_join_the_next_message(mta):
    text = log(f"{A}: abandoned client=::1 from=<eve@x.test>: the connection was lost", received(A))
    assert [(each["sender"], each["state"]) for each in stories(mta, "--file=-", A, input=text)] \
        == [("eve@x.test", "abandoned"), ("ann@a.test", "waiting")]


def test_the_bare_target_of_an_alias_is_found_by_its_local_address(mta):
    text = log(received(A), f"{A}: delivered to=<bob>: appended to /var/mail/bob")
    here = "bob@mta.test", "Bob@localhost", "b*@mta.test", "@mta.test", "mta.test", "bob@"
    elsewhere = "bob@far.test", "pat@mta.test", "@far.test", "far.test", "<>"
    assert tuple(pattern for pattern in here + elsewhere
                 if ids(mta, "--file=-", pattern, input=text)) == here


def test_a_story_outlasts_thousands_of_others_and_folds_its_tries(mta):
    others = [text for n in range(5000) for text in (received(f"{n:012}", n), f"{n:012}: finished")]
    tries = [f"{A}: deferred to=<b@far.test>: down; next try in {n}m" for n in range(1, 10)]
    text = log(received(A), f"{A}: warning for <ann@a.test> queued as {B}", f"{B}: finished",
               *others, *tries)
    assert ids(mta, "--file=-", "b@far.test", input=text.replace("\n", "\r\n")) == [A, B]
    short, whole = (mta.ringtwice("log", "--file=-", A, *more, input=text).stdout
                    for more in ([], ["--all"]))
    assert (short.count("deferred"), whole.count("deferred")) == (2, 9)
    assert "(9 times in all) deferred to=<b@far.test>: down; next try in 9m" in short


def test_each_form_of_syslog_is_read_and_other_programs_are_not(mta):
    inner = log(received(A), stamp="2026-12-20T06:45:00+0000").strip()
    path = mta.folder / "mail.log"
    path.write_text("".join([
        log(received(A), stamp="2026-12-20T01:45:00.123456-05:00", origin="h ringtwice/x[7]"),
        log(f"{A}: held by uid 0", stamp="Dec 20 07:45:00", origin="h ringtwice/runner[7]"),
        log(log(f"{A}: released by uid 0").strip(), origin="h ringtwice[1]"),
        "\0\0\0", log(f"message repeated 3 times: [ {A}: deferred to=<b@far.test>: down]"),
        log(inner, origin="h sshd[1]"), log(received(A), origin="sshd[1]: ringtwice/runner[7]"),
        log(received(A), origin="h ringtwice-fake[1]"), " " + inner + "\n", "x" * 3000000, inner,
        "\n", log(f"{A}: finished").strip()]))
    os.utime(path, (0, datetime.datetime(2027, 1, 5).timestamp()))
    [story] = stories(mta, "--file", path, A, env={"TZ": "CET-1"})
    assert [event["event"] for event in story["events"]] == \
        ["received", "held", "released", "deferred", "finished"]
    assert {event["time"] for event in story["events"]} == {1797749100}
    assert summary(mta, "--file", path)["totals"]["deferred"] == 3


def test_rotated_and_compressed_files_are_read_in_order(mta):
    for number, name in enumerate(["-20261101", "-20261201", ".10", ".2", ".1", "", ".bak"]):
        mta.write(f"{mta.log_file}{name}", log(f"{A}: tried to=<{number}@far.test>: down"))
    for packer, name in ("gzip", "-20261101"), ("xz", ".10"), ("gzip", ".2"):
        subprocess.run([packer, f"{mta.log_file}{name}"], check=True)
    mta.write(f"{mta.log_file}.1.gz", "still being written")

    def order(**options):
        return "".join(event["recipient"][0] for event in stories(mta, A, **options)[0]["events"])

    assert order() == "012345"
    os.remove(f"{mta.log_file}.1")
    assert order(status=74) == "01235"
    assert "cannot read all of" in mta.ringtwice("summary", status=74).stderr
    missing = mta.ringtwice("summary", "--file", "/nonexistent", status=66)
    assert "cannot open /nonexistent" in missing.stderr and not missing.stdout


def test_the_summary_counts_one_day_and_knows_older_arrivals(mta):
    reply = "mx [192.0.2.9]:25 refused the recipient: 450 4.2.1 <{}> is busy {}; next try in {}m"
    text = "".join([
        log(received(A), stamp="2026-12-19T23:00:00+0000"),
        log(*(f"{A}: deferred to=<{to}>: " + reply.format(to, f"x{n}-2002a05a.{n}", n)
              for n, to in enumerate(["b@far.test", "c@far.test"])),
            received(B, sender=""), f"{B}: delivered to=<B@Far.test>: ok",
            "warning: login failed client=2001:db8:: user=ann", "error: the disk is full",
            "refused client=2001:db8::: 554 5.7.1 No", stamp="2026-12-20T00:30:00+0000"),
        log(f"{A}: delivered to=<b@far.test>: ok", stamp="2026-12-20T01:00:00+0000"),
        log(received(C), stamp="2026-12-21T00:00:00+0000")])
    figures = summary(mta, "--file=-", "--day=2026-12-20", input=text)
    assert figures["recipient_domains"] == [dict(name="far.test", count=2, bytes=200, deferred=2,
                                                 failed=0, delay_mean=3600, delay_max=7200)]
    assert [rows(figures, name) for name in ("senders", "recipients", "errors", "refusals")] == \
        [{"<>": 1}, {"b@far.test": 2}, {"the disk is full": 1}, {"554 5.7.1 No": 1}]
    assert rows(figures, "failed_logins") == rows(figures, "refused_clients") == {"2001:db8::": 1}
    assert rows(figures, "deferrals") == \
        {"mx [192.0.2.9]:25 refused the recipient: 450 4.2.1 * is busy *": 2}
    assert [hour["delivered"] for hour in figures["hours"][:3]] == [1, 1, 0]
    assert [day["received"] for day in summary(mta, "--file=-", input=text)["days"]] == [1, 1, 1]
    assert ids(mta, "--file=-", "--since=2026-12-20 00:45", "--until=2026-12-21", "*",
               input=text) == [A]
    report = " ".join(mta.ringtwice("summary", "--file=-", "--top=1", input=text).stdout.split())
    for part in ("3 messages received (bytes: 300, senders: 2, domains: 2)",
                 "Senders by messages (the first 1 of 2) 2 200 ann@a.test",
                 "2 deferrals (messages: 1)", "2 200 2 0 1h 2h far.test",
                 "2026-12-20 1 2 2 0 1", "23-24 1 0 0 0 0"):
        assert part in report
    assert not mta.ringtwice("summary", "--file=-", "--quiet", "--day=2026-1-1", input=text).stdout
    for wrong in "--day=2026-02-30", "--since=soon", "--top=-1":
        assert wrong.split("=")[1] in mta.ringtwice("summary", wrong, status=64).stderr


def test_a_list_has_the_largest_rows(mta):
    text = log(*(received(f"{n:012}", sender=f"{n % 40}@a.test")
                 for n in range(1600) if n // 40 <= n % 40))
    for top, count in (0, 0), (3, 3), ("all", 40):
        assert list(rows(summary(mta, "--file=-", f"--top={top}", input=text), "senders").items()) \
            == [(f"{n - 1}@a.test", n) for n in range(40, 40 - count, -1)]


@pytest.mark.slow
def test_the_journal_is_read_and_a_users_lines_in_it_are_not(host):
    if not os.path.exists("/lib/systemd/systemd-journald"):
        pytest.skip("needs systemd-journald")
    host.sh("rm -f /etc/machine-id; echo 0123456789abcdef0123456789abcdef >/etc/machine-id")
    host.write("/etc/systemd/journald.conf", "[Journal]\nStorage=volatile\nReadKMsg=no\nAudit=\n")
    host.spawn("/lib/systemd/systemd-journald")
    for socket in "stdout", "dev-log":
        wait_for(host.path(f"/run/systemd/journal/{socket}").exists, "the journal")
    host.configure(log="stderr")
    host.sendmail("-odq", "alice", user="bob")
    host.sh("systemd-cat -t ringtwice ringtwice run")

    def logger(id, user):
        host.run("logger", "-u", "/run/systemd/journal/dev-log", "-p", "mail.info", "-i", "-t",
                 "ringtwice/runner", f"{id}: delivered to=<alice@mta.test>: ok", user=user)

    logger(A, "bob")
    logger(B, "ringtwice")
    wait_for(lambda: A in host.run("journalctl").stdout and B in ids(host, "alice") and
             stories(host, "bob@", status=None)[-1:] and
             stories(host, "bob@")[0]["state"] == "finished", "the lines")
    host.configure(log="syslog")
    assert [each["delivered"] for each in stories(host, "--since=1h", "alice")] == [1, 1]
    assert ids(host, A) == []
    host.write("/var/log/mail.log", log(received(C), origin="h ringtwice/listener[7]"), 0o640)
    assert ids(host, "*") == [C] and B in ids(host, "--journal", "*")
    assert "as root" in host.ringtwice("log", "*", user="bob", status=77).stderr


@pytest.fixture(scope="module")
def logwatch():
    return unpack("logwatch")


@pytest.mark.slow
def test_logwatch_shows_the_summary_of_its_range(logwatch, host):
    host.add_tree(logwatch.root)
    # At noon, wherever that is now, no day ends during the test.
    now = datetime.datetime.now(datetime.timezone.utc)
    zone = {"TZ": f"NOON{now.hour - 12:+}"}
    host.write("/var/log/mail.log", "".join(
        log(received(id, sender=f"{name}@a.test"),
            stamp=f"{now - datetime.timedelta(days=age):%FT%T%z}")
        for id, name, age in [(A, "old", 2), (B, "yesterday", 1), (C, "today", 0)]))

    def senders(*options):
        report = host.run("logwatch", "--service", "ringtwice", "--output", "stdout", *options,
                          env=zone).stdout
        assert not report or "-- Ringtwice Begin --" in report
        return [name for name in ("old", "yesterday", "today") if f"{name}@a.test" in report]

    assert senders() == ["yesterday"]
    assert senders("--range", "today") == ["today"]
    assert senders("--range", "all") == ["old", "yesterday", "today"]
    host.write("/var/log/mail.log", "")
    assert not host.run("logwatch", "--service", "ringtwice", "--output", "stdout").stdout

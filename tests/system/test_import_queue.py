"""`ringtwice import --queue`, on queue files that the tests write and on real servers' queues."""
import collections
import fcntl
import json
import os
import re
import shutil
import smtplib
import time
from pathlib import Path

import pytest

from faults import label_of, sealed, trace
from faults.injection import FAULTS, FaultyDisk
from harness import build, message, wait_for
from harness.waiting import PATIENCE
from old_queues import WRITERS, exim, lines, postfix, record, records, sendmail

DAY = 86400
each_server = pytest.mark.parametrize("server", WRITERS)


class OldDisk:
    """The old host's files, for --root. They belong to the user who runs `mta`."""

    def __init__(self, mta):
        self.mta, self.root = mta, mta.mkdir("old")
        self.spool = self.root / "var/spool"

    def add(self, *messages, mode=0o700):
        for files in messages:
            for name, data in files.items():
                path = self.spool / name
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(data)
                path.chmod(mode)
        owner = self.root.stat()
        for path in self.root.rglob("*"):
            os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)
        return self

    def files(self, pattern="*"):
        return {str(path.relative_to(self.spool)): path.read_bytes()
                for path in self.spool.glob(f"{pattern}/**/*") if path.is_file()}

    def command(self, server, *options):
        return self.mta.command("ringtwice", "import", server, "--queue", "--root", self.root,
                                *options)

    def take(self, server, status=0):
        return self.mta.run(*self.command(server, "--write"), status=status).stdout


def set_aside(files):
    return {name.replace("/", ".imported/", 1): data for name, data in files.items()}


def wire(text):
    return text.replace("\n", "\r\n").encode()


@pytest.fixture
def old(mta):
    return OldDisk(mta)


@pytest.fixture
def far(mta, sink):
    server = sink(extensions=("DSN",), enable_SMTPUTF8=True)
    mta.configure(smarthost=f"{server.address}:{server.port}")
    return server


def delivered(mta, far):
    """Runs the queue, and returns the recipients of each subject."""
    mta.ringtwice("run")
    found = collections.defaultdict(list)
    for each in far.messages:
        found[each.message["Subject"]] += each.recipients
    return {subject: sorted(recipients) for subject, recipients in found.items()}


RICH = "Subject: Álvaro\n folded\nX-Tight:text\n\n.dot\nFrom here\n" + "é" * 400 + "\n\n"
RICH_MESSAGES = {
    "postfix": lambda arrived: postfix(
        "A1", ["b c@far.test"], RICH, arrived=arrived, options=3,
        envelope=["Aenvelope_id=a+b", "Aret_flags=2", "Aencoding=8bit", "Anotify_flags=2",
                  "Ddone@far.test", "Anotify_flags=6", "Adsn_orig_rcpt=rfc822;x+y@o.test",
                  "Ox@o.test", "Ra@far.test", "/removed@far.test", "Anotify_flags=1"]),
    "exim": lambda arrived: exim(
        "A1", ["a@far.test rfc822;x+2By@o.test 19,12  0,-1#3", "done@FAR.test", "late@far.test",
               '"b c"@far.test  0,2  0,-1#3'], "*To: deleted\n" + RICH, arrived=arrived,
        options="--(mysql)aclm _x 10\n-frozen\nXX\n--helo_name h\n-smtputf8\n-dsn_envid a+2Bb\n"
                "-dsn_ret 2\n", done=["done@far.test", "other@far.test"], queue="input/1")
    | {"exim4/input/1/A1-J": b"late@far.test\na@far.test"},
    "sendmail": lambda arrived: {name: data.replace(b"\xc3\x81", b"\xc3\xff\x81")
                                 for name, data in sendmail(
        "A1", [], "?P?Return-Path: <g>\n?x?Full-Name: S\n?${unset}?X-No: 1\nBcc: z\n?D?" + RICH,
        arrived=arrived, envelope="B8BITMIME\nF8dne\n$_c [192.0.2.7]\n$rESMTP\nZa+2Bb\n"
        'Qrfc822;x+2By@o.test\nRPNSF:<a@far.test>\nMDeferred\nRPN:<"b c"@far.test>\n').items()},
}


@each_server
def test_a_message_keeps_its_waiting_recipients_text_time_and_options(mta, old, far, server):
    arrived = int(time.time()) - DAY
    files = RICH_MESSAGES[server](arrived)
    shown = mta.run(*old.add(files).command(server)).stdout
    assert "Would import 1 message for 2 recipients" in shown
    assert old.files() == files and mta.queue() == []

    assert "Imported 1 message for 2 recipients" in old.take(server)
    assert "Imported" not in old.take(server).replace("Imported 0", "")
    assert old.files() == set_aside(files)
    assert time.strftime("%a %b %e %H:%M", time.gmtime(arrived)) in mta.mailq()
    mta.ringtwice("run")
    assert [each.data for each in far.messages] == [wire(RICH)]
    mail, *rcpts = far.commands
    assert {"FROM:<s@client.test>", "BODY=8BITMIME", "RET=HDRS", "ENVID=a+2Bb"} <= set(mail.split())
    assert ("SMTPUTF8" in mail) == (server != "exim")
    assert rcpts[0] == "RCPT TO:<a@far.test> NOTIFY=SUCCESS,FAILURE ORCPT=rfc822;x+2By@o.test"
    assert len(rcpts) == 2 and rcpts[1].startswith('RCPT TO:<"b c"@far.test> NOTIFY=NEVER')
    assert mta.queue() == []


def test_postfix_records_that_change_a_message_are_obeyed(mta, old, far):
    def pointer(offset):
        return record("p", f"{offset:15}")

    def edited(end=0, back=0):
        start = records("C0", f"T{int(time.time())}", "Sold@client.test", "Ra@far.test", "M",
                        "NSubject: milter")
        rest = records("N", "Lone ", "Nline", "X") + pointer(0) + record("E")
        return (start + pointer(end) + record("N", "X-Deleted: 1") + rest,
                record("N", "X-Added: 1") + record("w", "pad") + pointer(back), rest)

    main, _, rest = edited()
    old.add({"postfix/active/A1": b"".join(edited(len(main), len(main) - len(rest))[:2])},
            postfix("A2", text=message("redirect"), envelope=["Rb@far.test", ">else@far.test"]),
            postfix("A3", text=message("verp"), envelope=["V+="]),
            postfix("A4", text=message("probe"), envelope=["Atrace_flags=256"]),
            postfix("A5", [], message("done"), envelope=["Da@far.test"]),
            postfix("A6", [], message("unreported"), envelope=["Da@far.test", "Db@far.test"]),
            {"postfix/bounce/A/A6": b"\n<b@far.test>: no\nrecipient=b@far.test\noffset=9\n"})
    old.take("postfix")
    assert delivered(mta, far) == {"milter": ["a@far.test"], "redirect": ["else@far.test"],
                                   "verp": ["a@far.test"], "unreported": ["b@far.test"]}
    by_subject = {each.message["Subject"]: each for each in far.messages}
    assert by_subject["milter"].data == wire("Subject: milter\nX-Added: 1\n\none line\n")
    assert by_subject["verp"].sender == "s+a=far.test@client.test"
    assert old.files("postfix") == {}


def test_held_mail_stays_held_and_unfiltered_mail_is_held(mta, old, far):
    old.add(postfix("A1", queue="hold"), postfix("A2", envelope=["Lscan:[127.0.0.1]:10024"]),
            exim("A3", options="-frozen 5\n"), exim("A4", queue="Finput"),
            exim("A5", queue="suspect/input"), sendmail("A6", kind="hf", envelope="qvirus\n"),
            exim("A7", options="-N\n"), postfix("A8", options=32),
            postfix("B1", text=message("TLS-Required: no"), options=16))
    old.add(postfix("A9"), mode=0o710)
    report = old.take("postfix", status=1) + old.take("exim", status=1) + old.take("sendmail")
    for id, reason in [("A2", "content filter"), ("A5", "named queue"), ("A7", "with -N"),
                       ("A8", "REQUIRETLS"), ("A9", "postsuper -e")]:
        assert re.search(f"{id}(-H)?: .* HELD because .*{reason}", report)
    assert report.count("still held") == 4
    assert delivered(mta, far) == {"TLS-Required: no": ["a@far.test"]}
    far.messages.clear()
    mta.ringtwice("release", *mta.queue())
    assert delivered(mta, far) == {"test": ["a@far.test"] * 9}


def test_other_layouts_are_found(mta, old, far):
    grouped = {f"mqueue/group/{Path(name).name[:2]}/{Path(name).name}": data
               for name, data in sendmail("A1", text=message("group")).items()}
    old.add(grouped, exim("A2", text="Subject: wire\n\n.a\r\nb\r\n",
                          options="-spool_file_wireformat\n"))
    old.take("sendmail"), old.take("exim")
    assert delivered(mta, far) == {"group": ["a@far.test"], "wire": ["a@far.test"]}
    assert wire("Subject: wire\n\n.a\nb\n") in [each.data for each in far.messages]


def test_submissions_are_tidied_as_the_old_server_would_have(mta, old, far):
    text = "To: ann\nBcc: b@far.test\nSubject: {}\n\nHello.\n"
    old.add({"postfix/maildrop/A1": records(
        f"T{int(time.time())} 1", "FAl Ice", "Salice", "M", *lines(text.format("postfix")), "X",
        "Rb@far.test", "E")},
        sendmail("A2", ["b@far.test"], text.format("sendmail"), sender="alice", envelope="",
                 queue="mqueue-client"))
    old.take("postfix"), old.take("sendmail")
    assert len(list(mta.spool.glob("drop/*"))) == 2, "where the filters see them"
    assert delivered(mta, far) == {"postfix": ["b@far.test"], "sendmail": ["b@far.test"]}
    for each in far.messages:
        parsed = each.message
        assert (each.sender, parsed["To"]) == ("alice@mta.test", "ann@mta.test")
        assert "Bcc" not in parsed
        assert "alice@mta.test" in parsed["From"] and parsed["Date"] and parsed["Message-ID"]


def test_a_submission_to_sendmail_meets_the_aliases(mta, old, far):
    """In that queue a C line stands before each recipient, though no alias has led to it."""
    mta.configure(aliases=f"{mta.user}: a@far.test\n")
    old.add(sendmail("A1", [], envelope=f"C:{mta.user}\nRPFD:{mta.user}\nC:b c@far.test\n"
                     "RPFD:b c@far.test\n", queue="mqueue-client")).take("sendmail")
    assert len(list(mta.spool.glob("drop/*"))) == 1, "where the filters see it"
    assert delivered(mta, far) == {"test": ['"b c"@far.test', "a@far.test"]}


def test_a_submission_that_cannot_pass_the_filters_is_held(mta, old, far):
    mta.configure(milter=f"unix:{mta.folder}/filter", sendmail_filters="all")
    old.add({"postfix/maildrop/A1": records(f"T{int(time.time())}", "Salice", "V+=", "M",
                                            *lines(message("verp")), "X", "Ra@far.test", "E")})
    assert re.search("A1: .* HELD because .* filters", old.take("postfix", status=1))


@each_server
def test_an_invalid_address_costs_no_other_recipient_the_message(mta, old, far, server):
    write = WRITERS[server]
    old.add(write("A1", ["a@far.test", '"b\rRSET"@far.test', "b@far\x1b.test"], message("to")),
            write("A2", ["c@far.test"], message("from"), sender="s" * 3000 + "@client.test"))
    assert "Invalid addresses: 3." in old.take(server, status=1)
    assert delivered(mta, far) == {"to": ["a@far.test"], "from": ["c@far.test"],
                                   "Undelivered mail: returned to sender": ["s@client.test"]}
    bounce, = (each.data for each in far.messages if not each.sender)
    assert bounce.count(b"Status: 5.1.3") == 2 and b"x0dRSET" in bounce and b"x1b.test" in bounce
    assert mta.queue() == []


class Lenient:
    """A smarthost without SMTPUTF8 that takes any bytes. `replies` is by the start of a command."""

    def __init__(self, mta, far_end):
        self.commands, self.texts, self.replies = [], [], {}
        server = far_end(self.serve)
        mta.configure(smarthost=f"{server.address}:{server.port}")

    def serve(self, line):
        line.send("220 far.test")
        while (command := line.read()) != "QUIT":
            self.commands.append(command)
            if command == "DATA":
                line.send("354 go on")
                self.texts.append(line.read_data())
            line.send(next((reply for start, reply in self.replies.items()
                            if command.startswith(start)),
                           "250-far.test\r\n250 DSN" if command.startswith("EHLO") else "250 OK"))
        line.send("221 bye")

    def paths(self, verb):
        return sorted(re.search("<(.*)>", each)[1] for each in self.commands
                      if each.startswith(verb))


@pytest.fixture
def lenient(mta, far_end):
    return Lenient(mta, far_end)


LATIN = "caf\udce9@far.test"
# As they are in the old queue, and as they are sent. Debian's servers relay each of them.
UNCHANGED = [LATIN, "café@far.test", "x" * 600 + "@far.test", "a@-far.test", "a@[tag:x]",
             "a@caf\udce9.test", "a%b.test@far.test"]
QUOTED = ['"a\x01b"@far.test', '"a\tb"@far.test', '""@far.test']
ODD = {each: each for each in UNCHANGED} | {"dot@far.test.": "dot@far.test"}
ODD_QUOTED = ODD | {each: each for each in QUOTED} | {
    "a\\ b@far.test": '"a b"@far.test', '"a b".c@far.test': '"a b.c"@far.test'}
ODD_ADDRESSES = {"exim": ODD_QUOTED, "sendmail": ODD_QUOTED,
                 "postfix": ODD | {each.replace('"', ""): each for each in QUOTED}}


@each_server
def test_odd_addresses_are_relayed_as_the_old_server_would(mta, old, lenient, server):
    odd = ODD_ADDRESSES[server]
    old.add(*(WRITERS[server](f"A{number}", [each], sender=each)
              for number, each in enumerate(odd)))
    assert "INVALID" not in old.take(server)
    mta.ringtwice("run")
    assert lenient.paths("RCPT") == lenient.paths("MAIL") == sorted(odd.values())
    assert len(lenient.texts) == len(odd) and mta.queue() == []


def test_odd_addresses_are_shown_and_reported_safely(mta, old, lenient):
    sender, control = "zo\udceb@client.test", "a\x1bb@far.test"
    old.add(postfix("A1", [LATIN, control], sender=sender,
                    envelope=["Adsn_orig_rcpt=rfc822;\udce9@o.test"]))
    shown = [old.take("postfix")]
    lenient.replies["RCPT"] = "451 later"
    mta.ringtwice("run")
    assert f"RCPT TO:<{LATIN}> ORCPT=rfc822;+E9@o.test" in lenient.commands
    id, = mta.queue()
    listed = json.loads(mta.ringtwice("queue", "--json").stdout)
    assert listed["sender"] == r"zo\xeb@client.test"
    assert [each["address"] for each in listed["recipients"]] == [r"caf\xe9@far.test",
                                                                  r'"a\x1bb"@far.test']
    shown += [mta.mailq(), mta.ringtwice("show", id).stdout, mta.ringtwice("why", id).stdout]

    lenient.replies = {"RCPT TO:<zo": "250 OK", "RCPT": "550 no"}
    mta.ringtwice("bounce", id), mta.ringtwice("run")
    assert sender in lenient.paths("RCPT") and mta.queue() == []
    bounce, = (each.decode() for each in lenient.texts)
    assert r"Final-Recipient: rfc822; caf\xe9@far.test" in bounce
    for text in *shown, bounce, mta.log(), mta.ringtwice("log", "--json", id).stdout:
        assert "xeb@client.test" in text and text.isascii() and "\x1b" not in text


def test_a_submission_with_an_odd_address_is_delivered_too(mta, old, lenient):
    odd = [LATIN, '"a\x01b"@far.test']
    old.add(*(sendmail(f"A{number}", [each], queue="mqueue-client")
              for number, each in enumerate(odd))).take("sendmail")
    mta.ringtwice("run")
    assert lenient.paths("RCPT") == sorted(odd) and mta.queue() == []


def test_mail_needs_smtputf8_only_if_the_old_server_insisted(mta, old, lenient):
    old.add(postfix("A1", ["latin@far.test"], "Subject: \udce9\n\n", options=1),
            postfix("A2", ["needs@far.test"], "Subject: é\n\n", options=3),
            exim("A3", ["exim@far.test"], "Subject: é\n\n", options="-smtputf8\n"))
    old.take("postfix"), old.take("exim")
    mta.ringtwice("run")
    assert lenient.paths("RCPT") == ["exim@far.test", "latin@far.test", "s@client.test"]


def test_a_route_in_a_local_part_is_followed_only_for_clients_that_may_relay(mta, old, far):
    old.add(postfix("A1", ["a%far.test@mta.test", "far.test!b", "c@far.test@mta.test"],
                    message("postfix")),
            sendmail("A2", ["mta.test!d%far.test@mta.test"], message("sendmail"), envelope=""),
            sendmail("A3", ["e%far.test@mta.test"], message("stranger")),
            exim("A4", ["f%far.test@mta.test"], message("exim")))
    for server in WRITERS:
        old.take(server)
    assert delivered(mta, far) == {"postfix": ["a@far.test", "b@far.test", "c@far.test"],
                                   "sendmail": ["d@far.test"],
                                   "Undelivered mail: returned to sender": ["s@client.test"] * 2}


def test_new_mail_may_have_latin_1_addresses_too(mta, lenient):
    client = mta.start().connect()
    for command in "EHLO client.test", f"MAIL FROM:<{LATIN}>", "RCPT TO:<café@far.test>":
        client.command(command, 250)
    client.command("DATA", 354), client.command("\r\n.", 250)
    mta.sendmail("-f", LATIN, LATIN, input="Subject: \udce9\n\n")
    wait_for(lambda: len(lenient.texts) == 2, "both messages")
    assert lenient.paths("MAIL") == [LATIN] * 2
    assert lenient.paths("RCPT") == ["café@far.test", LATIN]


@each_server
def test_the_log_finds_imported_mail_by_sender_and_ids(mta, old, far, server):
    text = "Message-ID: <1@client.test>\n" + message("found")
    old.add(WRITERS[server]("A1", text=text), WRITERS[server]("A2", sender="x@client.test"))
    old.take(server)
    mta.ringtwice("run")
    for pattern in "s@client.test", "<1@client.test>", "A1":
        story = json.loads(mta.ringtwice("log", "--json", pattern).stdout)
        assert [each["event"] for each in story["events"]] == ["imported", "received", "delivered",
                                                               "finished"]
    assert mta.log_lines(f"received from=<s@client.test> size={len(wire(text))} recipients=1 ")


def test_no_alias_reaches_those_again_who_have_the_message(mta, old, far):
    ran = mta.folder / "ran"
    mta.configure(aliases=f"team: a@far.test, b@far.test, inner\n"
                          f"{mta.user}: {mta.user}, c@far.test\n"
                          f'inner: d@far.test, "|echo one >>{ran}", "|echo two >>{ran}"\n')
    old.add(exim("A1", ["team@mta.test", f"{mta.user}@mta.test"], message("exim"),
                 done=["a@far.test", f"{mta.user}@mta.test/mail_spool",
                       f"|echo one >>{ran}:inner@mta.test"]),
            postfix("A2", [f"{mta.user}@mta.test"], message("postfix"), envelope=["Dc@far.test"]))
    old.take("exim"), old.take("postfix")
    assert delivered(mta, far) == {"exim": ["b@far.test", "c@far.test", "d@far.test"]}
    assert [each["Subject"] for each in mta.mailbox()] == ["postfix"]
    assert ran.read_text() == "two\n" and mta.queue() == []


def test_no_list_forward_or_virtual_alias_repeats_what_is_done(mta, old, far):
    ran, user = mta.folder / "ran", mta.user
    command = f"|echo again >>{ran}"
    members = mta.write("members", f'"{command}"\n{ran}\na@far.test\n')
    mta.configure(forward_file=mta.mkdir("forward"))
    mta.write(f"forward/{user}", f'{user}, "{command}", b@far.test\n')
    mta.configure(aliases=f"team: :include:{members}\n", virtual_aliases=mta.write(
        "virtual", "shop.test anything\nsales@shop.test c@far.test, d@far.test\n"))
    old.add(exim("A1", ["Team@mta.test"], message("list"),
                 done=[f"{command}:Team@mta.test", f"{ran}:Team@mta.test"]),
            exim("A2", [f"{user}+tag@mta.test"], message("tag"),
                 done=[f"{command}:{user}+tag@mta.test"]),
            exim("A3", ["sales@shop.test"], message("virtual"), done=["c@far.test"]),
            sendmail("A4", [], message("self"),
                     envelope=f"C{user}:7:7:<{user}@mta.test>\nRFD:\\{user}\n"))
    old.take("exim"), old.take("sendmail")
    assert delivered(mta, far) == {"list": ["a@far.test"], "tag": ["b@far.test"],
                                   "virtual": ["d@far.test"]}
    assert not ran.exists()
    assert sorted(each["Subject"] for each in mta.mailbox()) == ["self", "tag"]
    assert mta.queue() == []


def test_a_command_runs_only_if_an_alias_still_names_it(mta, old, far):
    ran = mta.folder / "ran"
    members = mta.write("members", f'"|echo listed >>{ran}"\ne@far.test\n')
    mta.configure(aliases=f'team: a@far.test, "|echo named >>{ran}", :include:{members}\n'
                          f"changed: b@far.test\n{mta.user}: {mta.user}, c@far.test\n")
    forged = f'"|echo forged >>{ran}"'
    old.add(sendmail("A1", [], message("named"), envelope=(
                f'Cteam:1:0:<team@mta.test>\nRFDA:"|echo named >>{ran}"\n'
                f'C::include:{members}\nrRFC822; team@mta.test\nRFD:"|echo listed >>{ran}"\n'
                f"C:{mta.user}\nRFDA:{mta.user}\n")),
            sendmail("A2", [], message("changed"), envelope=f"Croot:0:0:changed\nRFDA:{forged}\n"),
            sendmail("A3", [], message("orphan"), envelope=f"RPFD:{forged}\n"))
    assert re.search("qfA3: LEFT: .*which alias.*echo forged", old.take("sendmail", status=1))
    assert delivered(mta, far) == {"changed": ["b@far.test"]}
    assert sorted(ran.read_text().split()) == ["listed", "named"]
    assert [each["Subject"] for each in mta.mailbox()] == ["named"]


def test_old_mail_is_tried_though_the_daemon_knows_its_host_as_dead(mta, old, far):
    far.stop()
    mta.configure(queue_return="2d").start()
    mta.wait_for_log(f"{mta.send('first@far.test')}: deferred")
    far.start()
    old.add(postfix("A1", arrived=int(time.time()) - 30 * DAY)).take("postfix")
    mta.wait_for_empty_queue()
    assert sorted(far.recipients) == ["a@far.test", "first@far.test"]


@pytest.mark.parametrize("queue_return, days", [(None, 5), ("3d", 3)])
def test_old_mail_keeps_a_day_and_held_mail_all_its_time(mta, old, far, queue_return, days):
    now = int(time.time())
    mta.configure(queue_return=queue_return)
    far.replies["a@far.test"] = "451 later"
    arrived = {"young": now - DAY, "old": now - 8 * DAY, "held": now - 30 * DAY}
    for name, when in arrived.items():
        old.add(postfix(name, sender=name, arrived=when, queue="hold" * (name == "held")))
    old.add(sendmail("A1", sender="submitted", arrived=now - 8 * DAY, queue="mqueue-client"))
    old.take("postfix"), old.take("sendmail")
    mta.ringtwice("release", "--held")
    mta.ringtwice("run")
    queued = {each["sender"].partition("@")[0]: each
              for each in map(json.loads, mta.ringtwice("queue", "--json").stdout.splitlines())}
    days_left = {name: round((each["recipients"][0]["gives_up"] - now) / DAY)
                 for name, each in queued.items()}
    assert days_left == {"young": days - 1, "old": 1, "held": days, "submitted": 1}
    assert all(queued[name]["arrival_time"] == when for name, when in arrived.items())
    assert mta.log_lines(": deferred to=<a@far.test>") and not mta.log_lines("bounce")


def test_warnings_that_were_due_before_the_import_are_not_sent(mta, old, far):
    far.replies["a@far.test"] = "451 later"
    old.add(postfix("A1", arrived=int(time.time()) - DAY - 600)).take("postfix")
    assert delivered(mta, far) == {} and len(mta.queue()) == 1


def changed(files, old_text, new_text):
    assert any(old_text in data for data in files.values())
    return {name: data.replace(old_text, new_text) for name, data in files.items()}


def cut(files):
    (name, data), *others = files.items()
    return {name: data[:-2], **dict(others)}


BROKEN = {
    "postfix": [("cut short", cut(postfix("B1"))), ("corrupt", postfix("B2", queue="corrupt")),
                ("loop", {"postfix/active/B3": records("T1", "p3")}),
                ("NUL byte", postfix("B4", ["a@far.test\0"])),
                ("type 63", postfix("B5", envelope=["?"]))],
    "exim": [("header", cut(exim("B1"))), ("-D file", changed(exim("B2"), b"B2-D", b"C2-D")),
             ("list of recipients", exim("B3", ["a@far.test 900,1#1"])),
             ("own name", changed(exim("B4"), b"B4-H", b"\x1b[2J")),
             ("tree", changed(exim("B5"), b"\nXX\n", b"\nYY a@far.test\n"))],
    "sendmail": [("cut short", cut(sendmail("B1"))), ("lost", sendmail("B2", kind="Qf")),
                 ("df file", dict([*sendmail("B3").items()][:1])),
                 ("last line", changed(sendmail("B4"), b"test\n.\n", b"test\n.\nRPFD:b@c.test\n")),
                 ("version", changed(sendmail("B5"), b"V8", b"V9"))],
}


@each_server
def test_a_broken_file_is_left_listed_and_kept_from_a_purge(mta, old, far, server):
    broken = {name: data for _, files in BROKEN[server] for name, data in files.items()}
    good = WRITERS[server]("A1") | WRITERS[server]("C1")
    report = old.add(broken, good).take(server, status=1)
    for number, (reason, _) in enumerate(BROKEN[server], 1):
        assert re.search(f"B{number}(-H)?: LEFT: .*{reason}", report)
    assert "\x1b" not in report
    assert old.files() == broken | set_aside(good) | {
        name.replace("/", ".left/", 1): data for name, data in broken.items()}
    assert delivered(mta, far) == {"test": ["a@far.test"] * 2}


def test_a_message_that_was_never_accepted_is_skipped(mta, old):
    old.add(postfix("A1", queue="incoming"), mode=0o600)
    assert "A1: skipped" in old.take("postfix")
    assert mta.queue() == [] and list(old.files()) == ["postfix/incoming/A1"]


def test_links_fifos_and_locked_files_are_left(mta, old, far):
    old.add(*(sendmail(f"A{number}") for number in range(1, 5)), sendmail("A5", queue="outside"))
    queue = old.spool / "mqueue"
    (queue / "dfA1").unlink(), (queue / "dfA1").symlink_to(mta.config)
    (queue / "qfA2").unlink(), os.mkfifo(queue / "qfA2")
    (queue / "group").symlink_to("../outside")
    with (queue / "qfA3").open("r+") as file:
        fcntl.lockf(file, fcntl.LOCK_EX)
        report = old.take("sendmail", status=1)
    for line in ("dfA1 is not a regular", "qfA2 is not a regular", "qfA3: LEFT: another process",
                 "group/: cannot search this folder: it is a symbolic link", "Imported 1 message"):
        assert line in report
    assert "Imported 1 message" in old.take("sendmail", status=1)
    assert not (old.spool / "mqueue.left/qfA3").exists()
    assert delivered(mta, far) == {"test": ["a@far.test"] * 2}


def test_more_messages_than_one_batch_reach_a_running_daemon(mta, old, far):
    mta.start()
    old.add(*(postfix(f"A{number}", [f"{number}@far.test"]) for number in range(260)))
    assert "and 210 more" in old.take("postfix")
    mta.wait_for_empty_queue()
    assert sorted(far.recipients) == sorted(f"{number}@far.test" for number in range(260))


@pytest.mark.parametrize("fault", ["kill", "ENOSPC-for-new-space", "EIO-once"])
def test_no_fault_at_any_step_loses_or_repeats_a_message(mta, old, far, fault):
    """The daemon runs throughout, and delivers whatever it is given between the two imports."""
    mta.start()
    disk = FaultyDisk(mta, mta.spool, old.root)
    labels = []

    def play(call="", number=0):
        shutil.rmtree(old.spool, ignore_errors=True)
        labels.extend(f"{call}-{number}-{each}" for each in "ab")
        files = exim("A1", text=sealed(labels[-2])) | exim("A2", text=sealed(labels[-1]))
        old.add(files)
        disk.arm(FAULTS[fault], call, number)
        first = mta.run(*old.command("exim", "--write"), status=None)
        changes, victim = disk.mend()
        assert bool(victim) == bool(call)
        assert first.returncode != 0 or not old.files("exim4"), victim
        mta.ringtwice("run", env=mta.without_leak_check())
        old.take("exim")
        assert old.files() == set_aside(files), victim
        assert not list(mta.spool.glob("import*")), victim
        return changes

    changes = play()
    assert {"syncfs", "rename", "mkdir"} <= {call for call, _ in changes}
    for change in changes:
        play(*change)
    mta.wait_for_empty_queue()
    assert sorted(label_of(each.data) for each in far.messages) == sorted(labels)


def interrupt(mta, old, rename):
    disk = FaultyDisk(mta, mta.spool, old.root)
    disk.arm(FAULTS["kill"], "rename", rename)
    old.add(postfix("A1")).take("postfix", status=-9)
    disk.mend()


def test_a_waiting_copy_is_dropped_if_the_old_server_has_sent_the_original(mta, old, far):
    interrupt(mta, old, rename=1)
    (old.spool / "postfix/deferred/A/A1").unlink()
    old.take("postfix")
    assert delivered(mta, far) == {}


@pytest.mark.parametrize("rename", [1, 2])
def test_a_waiting_copy_is_queued_after_a_purge(mta, old, far, rename):
    interrupt(mta, old, rename)
    shutil.rmtree(old.spool / "postfix")
    assert "Queued 1 message that an interrupted import had copied" in old.take("postfix")
    assert mta.log_lines("imported old-id=A1 server=postfix")
    assert delivered(mta, far) == {"test": ["a@far.test"]}


def steps(calls):
    """What a trace did to the disks, without repeats."""
    found = []
    for call in calls:
        where = " ".join(call.paths)
        name = call.texts[0].decode(errors="replace") if call.texts else ""
        step = None
        if call.name == "syncfs":
            step = "sync " + ("ours" if "/import." in where else
                              "aside" if ".imported" in where else "old")
        elif "write" in call.name and re.search(r"/import\.|\.imported", where):
            step = "write " + ("ours" if "/import." in where else "aside")
        elif call.name.startswith(("rename", "unlink")) and re.match("[qd]f", name):
            step = f"{call.name[:6]} {name[:2]}"
        elif call.name.startswith("rename"):
            step = "publish"
        if step and step not in found[-1:]:
            found.append(step)
    return ", ".join(found)


@pytest.mark.parametrize("own_disk, expected", [
    (False, "rename qf, sync aside, rename df, sync aside"),
    (True, "write aside, sync aside, unlink qf, sync old, "
           "write aside, sync aside, unlink df, sync old")])
def test_each_step_is_synced_before_the_next_and_root_reads_nothing(host, own_disk, expected):
    host.sh("mkdir /var/spool/mqueue" + own_disk * " && mount -t tmpfs queue /var/spool/mqueue")
    files = sendmail("A1") | sendmail("A2")
    for name, data in files.items():
        host.write(f"/var/spool/{name}", data, 0o600)
    command = "ringtwice", "import", "sendmail", "--queue"
    unchecked = {"env": host.without_leak_check()}
    log = host.folder / "trace"

    host.run("strace", "-f", "-y", "-e", "read,setresuid", "-o", log, *command, **unchecked)
    text = log.read_text()
    readers = set(re.findall(r"(?m)^(\d+) +read\(\d+</var/spool/mqueue/", text))
    assert readers and readers <= set(re.findall(r"(?m)^(\d+) +setresuid\([1-9]", text))

    host.run(*trace.tracer(log), *command, "--write", **unchecked)
    assert steps(trace.calls(log)) == f"write ours, sync ours, {expected}, publish, sync ours"
    for name, data in set_aside(files).items():
        assert host.path(f"/var/spool/{name}").read_bytes() == data
    owner = host.spool.stat().st_uid
    assert [path.stat().st_uid for path in host.spool.glob("queue/*")] == [owner] * 2


@pytest.mark.parametrize("owner", ["alice:root", "root:alice"])
def test_root_does_not_mail_another_users_file_through_a_hard_link(host, owner):
    for name, data in sendmail("A1").items():
        host.write(f"/var/spool/{name}", data, 0o600)
    host.sh("cd /var/spool && chown $2 mqueue/qfA1 && ln -f $1 mqueue/dfA1",
            host.write("/var/spool/secret", "x\n", 0o600), owner)
    report = host.ringtwice("import", "sendmail", "--queue", "--write", status=1).stdout
    assert "hard link to another user's file" in report and host.queue() == []


@pytest.mark.slow
@each_server
def test_the_queue_of_a_real_server_moves_over(old_server, dns, sink, server):
    for domain in "far.test", "client.test":
        dns.domain(domain, "127.0.0.2")
    waiting = [f"{name}@far.test" for name in ("late", "forwarded", "held", "submitted")]
    far = sink(replies={each: "451 4.2.0 later" for each in waiting}, extensions=("DSN",))
    old = old_server(server)
    host = old.host
    if server == "postfix":
        old.configure(relayhost="[127.0.0.2]")
    elif server == "exim":
        old.configure("dsn_advertise_hosts = *\n", dc_eximconfig_configtype="smarthost",
                      dc_smarthost="127.0.0.2", dc_local_interfaces="127.0.0.1")
    else:
        old.configure("define(`SMART_HOST', `esmtp:[127.0.0.2]')dnl\n")
    host.write("/home/alice/.forward", "\\alice, copy@far.test, forwarded@far.test\n",
               owner="alice")
    old.start()

    def send(to, subject, tries):
        with smtplib.SMTP("127.0.0.1", 25, "client.test", PATIENCE) as client:
            client.sendmail("s@client.test", to, wire(message(subject, ".dot\nFrom x\n\u00c1\n")),
                            ["BODY=8BITMIME", "RET=HDRS", "ENVID=a+2Bb"], ["NOTIFY=FAILURE"])
        wait_for(lambda: all(each in " ".join(far.commands) for each in tries) and old.is_idle(),
                 "the old server's tries")

    send(["held@far.test"], "held", ["held@"])
    old.hold(*old.queue())
    send(["early@far.test", "late@far.test", "alice@mta.test"], "mixed",
         ["early@", "late@", "copy@", "forwarded@"])
    assert sorted(far.recipients) == ["copy@far.test", "early@far.test"]
    host.configure()
    refusal = host.run(build.programs() / "ringtwice-import", server, "--queue", "--write",
                       status=75)
    assert "still running" in refusal.stderr
    old.stop()
    host.run("/usr/sbin/sendmail", "-odq", "-t", user="bob",
             input=message("submitted", Bcc="bob"))
    old.remove()

    host.install_build()
    host.configure(smarthost="127.0.0.2")
    host.ringtwice("import", server, "--queue", "--write")
    originals = sorted(host.path("/var/spool").glob("*.imported/**/*"))
    old.purge()
    assert originals and originals == sorted(host.path("/var/spool").glob("*.imported/**/*"))
    host.install_build()
    host.write("/etc/aliases", "bob: submitted@far.test\n")
    far.replies.clear(), far.commands.clear()
    host.start()
    wait_for(lambda: len(host.queue()) == 1 and len(far.recipients) >= 5, "all but the held mail")
    assert "held@far.test" not in far.recipients
    host.ringtwice("release", *host.queue())
    host.wait_for_empty_queue()
    assert sorted(far.recipients) == sorted(["copy@far.test", "early@far.test", *waiting])
    assert len(host.mailbox("alice")) == 1
    copies = {to: each for each in far.messages for to in each.recipients}
    assert copies["late@far.test"].data == copies["early@far.test"].data
    submitted = copies["submitted@far.test"]
    assert submitted.sender == "bob@mta.test" and not submitted.message["Bcc"]
    assert any(re.match("RCPT TO:<late@far.test> NOTIFY=FAILURE", each) for each in far.commands)
    assert any("RET=HDRS" in each and "ENVID=a+2Bb" in each for each in far.commands)


def test_the_readers_are_not_in_the_daemon():
    text = b"sendmail had given up on it"
    assert text in (build.programs() / "ringtwice-import").read_bytes()
    assert text not in (build.programs() / "ringtwice").read_bytes()

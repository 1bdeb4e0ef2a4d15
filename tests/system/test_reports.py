"""What bounces, warnings and receipts hold, and where they go when they fail in turn."""
import flufl.bounce
import pytest

from harness import message, wait_for

SENDER = "s@home.test"
GONE = "550 5.1.1 No such user"


@pytest.fixture
def far(dns, sink):
    dns.domain("far.test", "127.0.0.2")
    return sink("127.0.0.2", replies={"gone@far.test": GONE})


@pytest.fixture
def home(dns, sink):
    """The sender's server."""
    dns.domain("home.test", "127.0.0.3")
    return sink("127.0.0.3", enable_SMTPUTF8=True)


class Report:
    """A report as Python's email package reads it."""

    def __init__(self, mail):
        assert mail.get_content_type() == "multipart/report"
        assert not [defect for part in mail.walk() for defect in part.defects]
        notice, status, self.returned = mail.get_payload()
        assert status.get_content_type() == "message/" + mail.get_param("report-type")
        self.mail = mail
        self.words = notice.get_content()
        self.fields, *self.recipients = status.get_payload()

    def column(self, name):
        return [each[name] for each in self.recipients]


def only_report(mta, home):
    home.wait()
    mta.wait_for_empty_queue()
    (received,) = home.messages
    assert (received.sender, received.recipients) == ("", [SENDER])
    return Report(received.message)


def test_a_bounce_holds_the_whole_reply_and_outside_parsers_read_it(mta, far, home):
    lines = ["550-5.1.1 No such user.", "550-5.1.1 Action: delivered", "550 5.1.1 Look again."]
    far.replies["gone@far.test"] = "\r\n".join(lines)
    id = mta.start().send(["ok@far.test", "gone@far.test"], message("lost", ".body\n"), SENDER)
    report = only_report(mta, home)
    assert flufl.bounce.all_failures(report.mail) == (set(), {b"gone@far.test"})
    assert report.words.startswith("Your message could not be delivered") and id in report.words
    assert all(line in report.words for line in lines)
    assert report.mail["Auto-Submitted"] == "auto-replied" and report.mail["To"] == SENDER
    assert report.fields["Reporting-MTA"] == "dns; mta.test"
    assert "Original-Envelope-Id" not in report.fields
    (fields,) = report.recipients
    assert fields["Remote-MTA"].endswith("far.test") and "Original-Recipient" not in fields
    assert (fields["Action"], fields["Status"]) == ("failed", "5.1.1")
    assert fields["Diagnostic-Code"] == "smtp; " + " ".join(lines)
    assert report.returned.get_content()["Subject"] == "lost"
    assert report.returned.get_content().get_content() == ".body\r\n"


def test_recipients_that_fail_together_share_one_report(mta, far, home):
    addresses = [f"gone{number}@far.test" for number in range(5)]
    far.replies["RCPT"] = GONE
    mta.start().send(addresses, sender=SENDER)
    report = only_report(mta, home)
    assert report.column("Final-Recipient") == [f"rfc822; {each}" for each in addresses]


def test_envid_and_orcpt_come_back_decoded_and_ret_hdrs_leaves_out_the_body(mta, far, home):
    mta.start().send("gone@far.test", message("lost", "private\n"), SENDER,
                     mail_options=["RET=HDRS", "ENVID=a+2Bb+3Dc"],
                     rcpt_options=["ORCPT=rfc822;old+2Btag@x.test"])
    report = only_report(mta, home)
    assert report.fields["Original-Envelope-Id"] == "a+b=c"
    assert report.column("Original-Recipient") == ["rfc822;old+tag@x.test"]
    assert report.returned.get_content_type() == "text/rfc822-headers"
    assert b"Subject: lost" in home.messages[0].data and b"private" not in home.messages[0].data


def test_a_large_message_is_returned_as_its_headers(mta, far, home):
    mta.configure(return_size_max="2K").start()
    mta.send("gone@far.test", message(body="bulk\n" * 500), SENDER, mail_options=["RET=FULL"])
    report = only_report(mta, home)
    assert "too large" in report.words and b"bulk" not in home.messages[0].data


@pytest.mark.parametrize("address, notify", [
    ("gone@far.test", "NEVER"), ("gone@far.test", "SUCCESS,DELAY"), ("ok@far.test", "FAILURE")])
def test_notify_withholds_what_was_not_asked_for(mta, far, home, address, notify):
    mta.start().send(address, sender=SENDER, rcpt_options=[f"NOTIFY={notify}"])
    mta.wait_for_empty_queue()
    assert f"RCPT TO:<{address}>" in far.commands
    assert not home.connections


@pytest.mark.parametrize("address, action", [
    ("{}@mta.test", "delivered"), ("ok@far.test", "relayed"), ("list@mta.test", "expanded")])
def test_notify_success_brings_a_receipt_without_the_body(mta, far, home, address, action):
    address = address.format(mta.user)
    mta.configure(aliases="list: a@far.test, b@far.test\n").start()
    mta.send(address, message(body="private\n"), SENDER, mail_options=["RET=FULL"],
             rcpt_options=["NOTIFY=SUCCESS"])
    report = only_report(mta, home)
    assert report.column("Action") == [action]
    assert report.column("Final-Recipient") == [f"rfc822; {address}"]
    assert report.column("Status")[0].startswith("2.")
    assert b"private" not in home.messages[0].data
    assert flufl.bounce.all_failures(report.mail) == (set(), set())


def test_a_server_with_dsn_takes_over_the_request(mta, far, home):
    far.extensions = ["DSN"]
    mta.start().send("ok@far.test", sender=SENDER, mail_options=["RET=HDRS", "ENVID=a+2Bb"],
                     rcpt_options=["NOTIFY=SUCCESS,FAILURE", "ORCPT=rfc822;o+2Bt@x.test"])
    far.wait()
    mta.wait_for_empty_queue()
    mail, rcpt = (set(command.split()) for command in far.commands)
    assert {"RET=HDRS", "ENVID=a+2Bb"} <= mail
    assert {"NOTIFY=SUCCESS,FAILURE", "ORCPT=rfc822;o+2Bt@x.test"} <= rcpt
    assert not home.connections


def test_a_warning_says_what_is_wrong_and_until_when_we_try(mta, far, home):
    far.replies["RCPT"] = "451 4.3.0 Come back later"
    mta.configure(queue_warn="1s").start().send("slow@far.test", sender=SENDER)
    report = Report(home.wait()[0].message)
    assert flufl.bounce.all_failures(report.mail) == ({b"slow@far.test"}, set())
    assert report.column("Action") == ["delayed"] and "Come back later" in report.words
    assert f"until {report.column('Will-Retry-Until')[0]}." in report.words
    assert report.returned.get_content_type() == "text/rfc822-headers"


def test_a_report_shows_a_commands_output_but_no_command_or_path(mta, home):
    script = mta.folder / "secret-script"
    mta.write(script, r"printf 'no room\n\n--x\rStatus: 2.0.0\n\033[2J%03000d\n' 0; exit 69")
    mta.configure(aliases=f'robot: "|sh {script}", /secret/file, :include:/secret/list\n',
                  queue_warn="1s").start()
    mta.send("robot@mta.test", sender=SENDER)
    for text in b"no room", b"(a file)":
        wait_for(lambda: any(text in each.data for each in home.messages), f"a report with {text}")
    for received in home.messages:
        report = Report(received.message)
        assert set(report.column("Final-Recipient")) == {"rfc822; robot@mta.test"}
        assert all(len(fields.get_all("Status")) == 1 for fields in report.recipients)
        assert b"secret" not in received.data and b"\x1b" not in received.data


def test_a_failed_member_is_named_with_the_alias_that_led_to_it(mta, far, home):
    mta.configure(aliases="list: gone@far.test, ok@far.test\n").start()
    mta.send("list@mta.test", sender=SENDER, rcpt_options=["ORCPT=rfc822;list@mta.test"])
    report = only_report(mta, home)
    assert report.column("Final-Recipient") == ["rfc822; gone@far.test"]
    assert report.column("Original-Recipient") == ["rfc822;list@mta.test"]
    assert "reached through list@mta.test" in report.words


def test_utf8_addresses_are_reported_in_the_global_forms(mta, far, home):
    far.replies["RCPT"] = GONE
    client = mta.start().connect()
    for command in ("EHLO client.test", "MAIL FROM:<zoë@home.test> SMTPUTF8",
                    "RCPT TO:<andré@far.test>", "DATA", "Subject: Grüße\r\n\r\nb\r\n."):
        client.send(command)
        assert client.reply().code in (250, 354)
    data = home.wait()[0].data.decode()
    assert home.commands[0].startswith("MAIL FROM:<>") and "SMTPUTF8" in home.commands[0]
    for line in ("To: <zoë@home.test>", "Content-Type: message/global-delivery-status",
                 "Final-Recipient: utf-8; andré@far.test", "Content-Type: message/global"):
        assert f"\r\n{line}\r\n" in data


def test_a_bounce_that_fails_goes_to_the_postmaster(mta, far, home):
    home.replies["RCPT"] = "550 5.1.1 Nor is the sender here"
    mta.configure(aliases=f"postmaster: {mta.user}\n").start()
    mta.send("gone@far.test", message(body="precious\n"), SENDER)
    mta.wait_for_mail()
    mta.wait_for_empty_queue()
    (mail,) = mta.mailbox()
    report = Report(mail)
    assert "as the postmaster" in report.words and "Nor is the sender here" in report.words
    assert "precious" in Report(report.returned.get_content()).returned.as_string()


def test_the_chain_ends_in_dead_letter_if_the_remote_postmaster_fails(mta, far, home):
    far.replies["RCPT"] = home.replies["RCPT"] = GONE
    mta.configure(aliases="postmaster: boss@far.test\n").start()
    mta.send("gone@far.test", message(body="precious\n"), SENDER)
    wait_for((mta.spool / "dead.letter").exists, "the dead letter")
    mta.wait_for_empty_queue()
    assert (mta.spool / "dead.letter").read_text().count("precious") == 1
    asked = [each.split()[1] for each in far.commands + home.commands if each.startswith("RCPT")]
    assert asked == ["TO:<gone@far.test>", "TO:<boss@far.test>", f"TO:<{SENDER}>"]


def test_mail_that_nothing_takes_is_an_emergency_and_stays_queued(mta, far, home):
    far.replies["RCPT"] = home.replies["RCPT"] = GONE
    dead_letter = mta.spool / "dead.letter"
    dead_letter.mkdir()
    mta.configure(aliases="postmaster: boss@far.test\n").start()
    mta.send("gone@far.test", message(body="precious\n"), SENDER)
    mta.wait_for_log("emergency")
    wait_for(lambda: len(mta.queue()) == 1, "only the postmaster's report to be left")
    mta.restart()
    assert len(mta.queue()) == 1
    dead_letter.rmdir()
    wait_for(lambda: mta.sendmail("-qf") and not mta.queue(), "the report to leave the queue")
    assert dead_letter.read_text().count("precious") == 1

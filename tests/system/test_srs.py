"""SRS: forwarded mail gets our sender, and only a genuine address leads back."""
import re
import smtplib

import pytest

from harness import listening, message, unpack, wait_for
from retrying import faketime
from test_client_peers import start_postfix

STRANGER = "127.0.0.9"
OURS = r"SRS0=[A-Z2-7]{8}=[A-Z2-7]{2}=out\.test=%s@mta\.test"


@pytest.fixture
def forwarder(mta, far):
    return mta.configure(
        srs_secret=mta.write("srs", "first secret\n", 0o600), relay_domains="backup.test",
        virtual_domains="v.test", virtual_aliases=mta.write("virtual", "info@v.test v@far.test\n"),
        aliases=f"postmaster: {mta.user}\nfwd: bob@far.test\n"
                "list: member@far.test\nowner-list: postmaster\n")


def forward(mta, far, sender="Ann@out.test", to="fwd@mta.test"):
    """Returns what the next host gets."""
    count = len(far.messages)
    mta.send(to, sender=sender, source=STRANGER)
    return far.wait(count + 1)[-1]


def rcpt(mta, address):
    with smtplib.SMTP(mta.address, mta.port, "client.test", source_address=(STRANGER, 0)) as client:
        client.ehlo()
        client.mail("")
        return client.rcpt(address)[0]


def test_only_forwarded_mail_of_outsiders_is_rewritten(forwarder, far):
    mta = forwarder.start()
    for to in "fwd@mta.test", "info@v.test":
        assert re.fullmatch(OURS % "Ann", forward(mta, far, to=to).sender)
    for sender in "", "ann@mta.test", "ann@v.test", "ann%elsewhere.test@backup.test":
        assert forward(mta, far, sender).sender == sender
    assert forward(mta, far, to="list@mta.test").sender == "owner-list@mta.test"
    assert forward(mta, far, to="cy@backup.test").sender == "Ann@out.test"


def test_one_message_can_need_both_senders(forwarder, far):
    forwarder.start().send(["cy@backup.test", "fwd@mta.test", "di@backup.test"],
                           sender="Ann@out.test", source=STRANGER)
    forwarder.wait_for_empty_queue()
    senders = {to: each.sender for each in far.messages for to in each.recipients}
    assert re.fullmatch(OURS % "Ann", senders.pop("bob@far.test"))
    assert senders == {"cy@backup.test": "Ann@out.test", "di@backup.test": "Ann@out.test"}
    assert len(far.recipients) == 3


def test_a_bounce_finds_its_way_back(forwarder, far):
    mta = forwarder.configure(tag_separator="+-=", known_recipients="mta.test fwd@mta.test").start()
    for sender in "ann+tag-x=y@out.test", "a" * 64 + "@out.test", "SRS0=hash=tt=a.test=b@out.test":
        ours = forward(mta, far, sender).sender
        assert ours.startswith("SRS1=" if sender.startswith("SRS0") else "SRS0=")
        for spelling in ours, ours.lower():
            bounce = forward(mta, far, "", spelling)
            assert (bounce.sender, bounce.recipients) == ("", [sender])
        assert f"{ours}: SRS\n  {sender}: " in mta.ringtwice("route", ours).stdout


def test_a_forged_or_old_address_relays_nothing(forwarder, far):
    mta = forwarder.configure(catch_all=forwarder.user).start()
    ours = forward(mta, far).sender
    forged = ours.replace("Ann", "victim")
    assert [rcpt(mta, each) for each in (ours, forged, "SRS1=x@mta.test")] == [250, 550, 550]
    mta.sendmail(forged)
    assert "forged or too old" in mta.wait_for_mail()[0].as_string()
    mta.restart(wrapper=faketime(mta, "+23d"))
    assert rcpt(mta, ours) == 550
    assert far.recipients == ["bob@far.test"]


def test_our_own_bounce_goes_straight_to_the_sender(forwarder, far):
    far.replies["bob@far.test"] = "550 5.1.1 gone"
    bounce = forward(forwarder.start(), far)
    assert (bounce.sender, bounce.recipients) == ("", ["Ann@out.test"])


def test_a_domain_for_srs_alone_takes_no_other_mail(forwarder, far):
    mta = forwarder.configure(srs_domain="srs.test").start()
    ours = forward(mta, far).sender
    assert ours.endswith("@srs.test") and rcpt(mta, "fwd@srs.test") == 554
    assert forward(mta, far, "", ours).recipients == ["Ann@out.test"]


def test_a_change_of_secret(forwarder, far):
    mta = forwarder.start()
    old = forward(mta, far).sender
    mta.write("srs", "second secret\nfirst secret\n", 0o600)
    mta.reload()
    new = forward(mta, far).sender
    assert forward(mta, far, "", old).recipients == ["Ann@out.test"]
    mta.write("srs", "second secret\n", 0o600)
    mta.reload()
    assert rcpt(mta, old) == 550
    assert forward(mta, far, "", new).recipients == ["Ann@out.test"]


@pytest.mark.parametrize("contents, mode", [("first secret\n", 0), ("\n", 0o600)])
def test_an_unreadable_secret_bounces_nothing_and_stops_no_other_mail(forwarder, far, contents,
                                                                      mode):
    mta = forwarder.configure(retry="* *\n").start()  # any failure that counted would bounce
    ours = forward(mta, far).sender
    mta.write("srs", contents, mode)
    mta.restart()
    assert "/srs" in mta.ringtwice("check", status=None).stderr
    assert rcpt(mta, ours) == 451
    id = mta.send(["fwd@mta.test", "cy@backup.test"], sender="Ann@out.test", source=STRANGER)
    mta.wait_for_log(f"{id}: deferred to=<bob@far.test>.*srs_secret cannot be read")
    assert far.wait(2)[1].recipients == ["cy@backup.test"]
    mta.write("srs", "first secret\n", 0o600)
    mta.reload()
    mta.sendmail("-qf")
    assert re.fullmatch(OURS % "Ann", far.wait(3)[2].sender)


def test_the_secret_may_be_roots_alone_also_from_cron(host, far):
    host.sh("umask 77; echo secret >/etc/ringtwice/srs")
    host.sh("echo bob@far.test >~/.forward", user="alice")
    host.configure(srs_secret="srs")
    host.sendmail("-odq", "-f", "Ann@out.test", "alice")
    host.sendmail("-q")
    ours = far.wait()[0].sender
    assert re.fullmatch(OURS % "Ann", ours)
    assert forward(host.start(), far, "", ours).recipients == ["Ann@out.test"]


def test_a_host_that_refuses_a_long_address_gets_the_original_sender(forwarder, far):
    mta, long = forwarder.start(), "a" * 50 + "@out.test"
    far.replies["MAIL"] = ["501 5.1.7 Path too long"]
    assert forward(mta, far, long).sender == long
    assert forward(mta, far, long).sender.startswith("SRS0=")
    # With these, another sender would not help, or has been tried.
    for sender, replies in [("ann@out.test", ["501 No"]), (long, ["550 5.7.1 No"]),
                            (long, ["501 No"] * 2)]:
        mta.restart()
        far.replies["MAIL"] = replies
        bounce = forward(mta, far, sender)
        assert (bounce.sender, bounce.recipients) == ("", [sender])


def test_a_sender_with_an_account_of_its_own_keeps_its_address(forwarder, far):
    mta = forwarder.configure(sender_smarthost=f"Ann@out.test {far.address}:{far.port}").start()
    mta.sendmail("-f", "Ann@out.test", "fwd")
    assert far.wait()[0].sender == "Ann@out.test"
    assert re.fullmatch(OURS % "Ann", forward(mta, far).sender)


def test_what_a_program_forwards_with_sendmail_is_rewritten(host, far):
    host.write("/home/alice/.forward", '"|/usr/sbin/sendmail -oi -f $SENDER bob@far.test"\n',
               owner="alice")
    host.configure(srs_secret=host.write("/etc/ringtwice/srs", "secret\n", 0o600)).start()
    ours = forward(host, far, to="alice@mta.test").sender
    assert re.fullmatch(OURS % "Ann", ours)
    assert forward(host, far, "", ours).recipients == ["Ann@out.test"]


def test_other_mail_from_sendmail_keeps_its_sender(forwarder, far):
    old = message(Received="by mta.test; Thu, 1 Jan 2026 00:00:00 +0000")
    mta = forwarder.configure(
        sender_smarthost=[f"me@work.test {far.address}:{far.port}", "me@home.test direct"],
        route=f"*.test {far.address}:{far.port}")
    kept = [("shop@brand.test", "a@far.test", message()), ("Ann@out.test", "b@backup.test", old),
            ("me@work.test", "c@far.test", old), ("me@home.test", "d@far.test", old),
            ("cy@backup.test", "e@far.test", old), ("ann@v.test", "f@far.test", old)]
    for sender, to, text in *kept, ("Ann@out.test", "forwarded@far.test", old):
        mta.sendmail("-odq", "-f", sender, to, input=text)
    mta.sendmail("-q")
    senders = {each.recipients[0]: each.sender for each in far.messages}
    assert re.fullmatch(OURS % "Ann", senders.pop("forwarded@far.test"))
    assert senders == {to: sender for sender, to, _ in kept}
    mta.start().send("g@far.test", old, "Ann@out.test")  # from a client that may relay
    assert far.wait(8)[7].sender == "Ann@out.test"


@pytest.fixture(scope="module")
def postfix_with_srs():
    return unpack("postfix", "postsrsd")


@pytest.mark.slow
def test_bounces_come_back_through_postfix_and_postsrsd(postfix_with_srs, host, dns, ca, sink):
    """Postfix is far.test. It forwards `on` to end.test, and `back` to us."""
    out, end = sink("127.0.0.3"), sink("127.0.0.4")
    for domain, address in ("far.test", 2), ("out.test", 3), ("end.test", 4):
        dns.domain(domain, f"127.0.0.{address}")
    host.configure(srs_secret=host.write("/etc/ringtwice/srs", "secret\n", 0o600),
                   aliases="gone: gone@far.test\non: on@far.test\nround: back@far.test\n"
                           "last: bob@end.test\n").start()
    host.add_tree(postfix_with_srs.root)
    host.spawn("postsrsd", "-4", "-dfar.test", "-s" + host.write("/etc/srs", "their secret" * 3))
    start_postfix(host, ca.issue("mx.far.test"), """
smtpd_tls_security_level = may
smtp_tls_security_level = may
relayhost =
mynetworks = 127.0.0.0/8
local_recipient_maps =
recipient_delimiter = +
transport_maps = inline:{mta.test=smtp:[127.0.0.1], end.test=smtp:[127.0.0.4],
    out.test=smtp:[127.0.0.3]}
virtual_alias_maps = inline:{on@far.test=bob@end.test, back@far.test=last@mta.test}
sender_canonical_maps = tcp:127.0.0.1:10001
sender_canonical_classes = envelope_sender
recipient_canonical_maps = tcp:127.0.0.1:10002
recipient_canonical_classes = envelope_recipient
""")
    wait_for(lambda: listening("127.0.0.2", 25) and listening("127.0.0.1", 10002), "Postfix")

    def bounce(address):
        with smtplib.SMTP("127.0.0.2", 25, "end.test") as client:
            client.sendmail("", f"<{address}>", message())

    def returned(sender):
        [report] = out.wait()
        out.messages.clear()
        assert (report.sender, report.recipients) == ("", [sender])
        return report.data

    for sender in "Ann@out.test", "ann+x=y@out.test", "a" * 64 + "@out.test":
        host.send("gone@mta.test", sender=sender, source=STRANGER)
        assert b"unknown user" in returned(sender)
    bounce(forward(host, end, '<"a b"@out.test>', "last@mta.test").sender)  # postsrsd garbles it
    returned('"a b"@out.test')
    for sender in "Ann@out.test", "a" * 64 + "@out.test":
        for to, forwarder in ("on@mta.test", "far.test"), ("round@mta.test", "mta.test"):
            last = forward(host, end, sender, to).sender
            assert re.fullmatch(rf"SRS1=[^=]+=mta\.test==.*={sender[:-9]}@{forwarder}", last)
            for spelling in last, last.lower():
                bounce(spelling)
                returned(sender if spelling == last else sender.lower())
    # With Postfix as the first forwarder, the way back leads through it.
    with smtplib.SMTP("127.0.0.2", 25, "out.test") as client:
        client.sendmail("Ann@out.test", "back@far.test", message())
    last = end.wait(6)[5].sender
    assert re.fullmatch(r"SRS1=\w{8}=far\.test==.*=Ann@mta\.test", last)
    bounce(last.lower())
    returned("ann@out.test")

"""The SMTP dialogue: its order, its extensions, who may relay, and what is stored."""
import re
import socket

import pytest

from harness import Line, message, wait_for
from harness.mta import alive
from inbound import (FAR, STRANGER, address, after_trace, begin_data, ehlo, hello, listener_pid,
                     transmit, visit)


def test_swaks_mail_is_acknowledged_logged_and_traced(mta, sink):
    far = sink()
    mta.start()
    talk = mta.run("swaks", "--server", f"{mta.address}:{mta.port}", "--helo", "client.test",
                   "--from", "ann@client.test", "--to", FAR, "--pipeline").stdout
    id = re.search(r"250 2\.0\.0 Ok: queued as (\w+)", talk)[1]
    received = far.wait()[0]
    assert mta.log_lines(rf"{id}: received from=<ann@client.test> size={len(received.data)} "
                         "recipients=1 client=127.0.0.1 helo=client.test message-id=<.+>$")
    assert received.data.startswith(
        b"Received: from client.test ([127.0.0.1])\r\n\tby mta.test (Ringtwice) with ESMTP id "
        + f"{id}\r\n\tfor <{FAR}>;\r\n".encode())


def test_only_what_is_set_up_is_offered(mta):
    client = hello(mta.start())
    assert sorted(client.extensions) == ["8BITMIME", "CHUNKING", "DSN", "ENHANCEDSTATUSCODES",
                                         "PIPELINING", "SIZE 52428800", "SMTPUTF8"]
    client.command("STARTTLS", 502)
    client.command("AUTH PLAIN", 502)
    client.command("ETRN a.test", 459)


def test_ipv6_clients_are_served(mta, sink):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("needs IPv6 on loopback")
    far = sink()
    mta.configure(listen=f"[::1]:{mta.port}", relay_networks="::1").start()
    with Line.connect("::1", mta.port) as client:
        assert client.reply().code == 220
        assert transmit(ehlo(client)).code == 250
    assert b"([IPv6:::1])" in far.wait()[0].data


def test_commands_in_one_write_are_answered_in_order_and_together(mta):
    client = mta.start().connect()
    client.send("HELO c.test", "MAIL FROM:<>", "RCPT TO:<no-such-user@mta.test>",
                f"RCPT TO:<{mta.user}@mta.test>", "QUIT")
    assert [line[:3] for line in client.socket.recv(4096).splitlines()] \
        == [b"250", b"250", b"550", b"250", b"221"]
    assert client.at_end()


def test_a_client_that_has_stopped_sending_still_gets_every_reply(mta, sink):
    far = sink()
    client = hello(mta.start())
    client.send(*["MAIL FROM:<>", f"RCPT TO:<{FAR}>", "DATA", "Subject: s", "."] * 3)
    client.socket.shutdown(socket.SHUT_WR)
    assert [client.reply().code for _ in range(12)] == [250, 250, 354, 250] * 3
    assert client.at_end()
    assert [after_trace(each.data) for each in far.wait(3)] == [b"Subject: s\r\n"] * 3


def test_commands_out_of_turn_change_nothing(mta, sink):
    far = sink()
    client = mta.start().connect()
    for line, reply in [
            ("AUTH PLAIN", 503), ("EHLO", 501), ("ehlo c.test", 250),
            (f"RCPT TO:<{FAR}>", 503), ("DATA", 503), ("FROB", 500), ("NO\0OP", 500),
            ("MAIL FROM:<a@c.test", 501), ("MAIL FROM:<a@c.test> X=1", 555), ("VRFY root", 252),
            ("EXPN root", 502), ("HELP", 214), ("MAIL FROM:<gone@c.test>", 250), ("RSET", 250),
            ("MAIL FROM:<first@c.test>", 250), ("MAIL FROM:<second@c.test>", 503), ("DATA", 554),
            ("RCPT TO:<>", 501), (f"RCPT TO:<{FAR}>", 250), ("DATA now", 501), ("DATA", 354),
            (".", 250)]:
        client.command(line, reply)
    assert far.wait()[0].sender == "first@c.test"


@pytest.mark.parametrize("false_end", ["\n.\n", "\r\n.\n", "\n.\r\n", "\r.\r", "\r\n.\r"])
def test_only_crlf_dot_crlf_ends_a_message(mta, sink, false_end):
    far = sink()
    client = hello(mta.start())
    smuggled = f"MAIL FROM:<x@c.test>\r\nRCPT TO:<{FAR}>\r\nDATA\r\nsecond\r\n"
    assert transmit(client, f"Subject: s\r\n\r\nfirst{false_end}{smuggled}").code == 250
    client.command("QUIT", 221)
    assert after_trace(far.wait()[0].data) \
        == f"Subject: s\r\n\r\nfirst\r\n.\r\n{smuggled}".encode()


def test_a_client_cannot_forge_our_received_field(mta, sink):
    far = sink()
    client = mta.start().connect()
    client.command("HELO a ([192.0.2.1]);", 250)
    transmit(client, "\t(authenticated)\r\n")
    data = far.wait()[0].data
    assert data.startswith(b"Received: from a??[192.0.2.1]?? ([127.0.0.1])")
    assert after_trace(data) == b"\r\n\t(authenticated)\r\n"


def test_strangers_cannot_relay_by_any_spelling(mta):
    mta.configure(relay_domains="backup.test", catch_all=mta.user, session_errors_max=0).start()
    client = address(hello(mta, source=STRANGER), "a@backup.test", "@far.test:a@BACKUP.test")
    for recipient in ["a@far.test", "a@[127.0.0.2]", "a@sub.backup.test", "@mta.test:a@far.test",
                      '"a@mta.test"@far.test', "a%mta.test@far.test", "a%far.test", "far.test!a",
                      '"a@far.test"'] + [
            f"{local}@{domain}" for domain in ("mta.test", "backup.test")
            for local in ("a%far.test", "far.test!a", '"a@far.test"', r'"a\%far.test"')]:
        client.command(f"RCPT TO:<{recipient}>", "554 5.7.1")
    client.command("RCPT TO:<a@far.test@backup.test>", "554 5.7.1")
    assert mta.log_lines(rf"refused client={STRANGER} from=<ann@client.test> to=<a@far.test>: 554")


def test_a_backup_mx_passes_a_strangers_mail_on(mta, dns, sink):
    dns.domain("backup.test", "127.0.0.2")
    far = sink()
    mta.configure(relay_domains="backup.test").start().send("a@backup.test", source=STRANGER)
    assert far.wait()[0].recipients == ["a@backup.test"]


def test_unknown_recipients_are_refused_but_never_the_postmaster(mta):
    virtual = mta.write("virtual", f"info@shop.test: {mta.user}\n")
    mta.configure(aliases=f"staff: {mta.user}\n", virtual_domains="shop.test",
                  virtual_aliases=virtual).start()
    client = address(hello(mta, source=STRANGER), "Postmaster", "postmaster@mta.test",
                     "postmaster@shop.test", "staff@mta.test", f"{mta.user}+tag@mta.test",
                     "info@shop.test")
    client.command("RCPT TO:<no-such-user@mta.test>", "550 5.1.1")
    client.command(f"RCPT TO:<{mta.user}@shop.test>", "550 5.1.1")


def test_dsn_parameters_reach_the_next_hop(mta, sink):
    far = sink(extensions=["DSN"])
    mta.start().send(FAR, mail_options=["RET=HDRS", "ENVID=a+2Bb"],
                     rcpt_options=["NOTIFY=success,delay", "ORCPT=rfc822;old@a.test"])
    far.wait()
    words = set(" ".join(far.commands).split())
    assert {"RET=HDRS", "ENVID=a+2Bb", "NOTIFY=SUCCESS,DELAY", "ORCPT=rfc822;old@a.test"} <= words


def test_utf8_addresses_are_relayed_with_smtputf8(mta, sink):
    far = sink(enable_SMTPUTF8=True)
    client = hello(mta.start())
    client.command("MAIL FROM:<zoë@client.test> SMTPUTF8", 250)
    client.command(b"RCPT TO:<a@\xff.test>", 501)
    client.command("RCPT TO:<δ@[127.0.0.2]>", 250)
    client.command("DATA", 354)
    client.command("Subject: é\r\n.", 250)
    received = far.wait()[0]
    assert (received.sender, received.recipients) == ("zoë@client.test", ["δ@[127.0.0.2]"])
    assert b"with UTF8SMTP id" in received.data


def test_our_international_domain_is_known_in_both_spellings(mta):
    mta.configure(local_domains="xn--bcher-kva.test").start()
    client = hello(mta, source=STRANGER)
    client.command("MAIL FROM:<> SMTPUTF8", 250)
    client.command(f"RCPT TO:<{mta.user}@büchen.test>", 554)
    client.command(f"RCPT TO:<{mta.user}@Bücher.test>", 250)
    client.command("DATA", 354)
    client.command("Subject: s\r\n.", 250)
    mta.wait_for_mail()


def chunk(client, data, last=""):
    client.write(f"BDAT {len(data)}{last}\r\n{data}")
    return client.reply()


def test_chunks_may_end_anywhere_and_dots_in_them_are_text(mta, sink):
    far = sink()
    client = address(hello(mta.start()))
    pieces = ["Subject: s\r", "\n\r\n.\r\n", "", ("x" * 70 + "\r\n") * 3000, "..end"]
    assert [chunk(client, piece).code for piece in pieces] == [250] * 5
    client.command("DATA", 503)
    client.command(f"RCPT TO:<{FAR}>", 503)
    assert "queued as" in chunk(client, "", " LAST")
    assert after_trace(far.wait()[0].data) == "".join(pieces).encode() + b"\r\n"


def test_a_refused_chunk_is_not_taken_for_commands(mta):
    client = hello(mta.configure(message_size_max=100).start())
    assert chunk(client, "QUIT\r\n").code == 503
    assert chunk(address(client), "QUIT\r\n" * 20).code == 552
    assert chunk(client, "QUIT\r\n", " LAST").code == 503
    client.command("NOOP", 250)
    client.command("BDAT many", 501)
    assert client.reply().code == 421


def test_etrn_sends_the_waiting_mail_of_one_domain(mta, dns, sink):
    dns.domain("up.test", "127.0.0.2")
    dns.domain("other.test", "127.0.0.3")
    up, other = sink(started=False), sink("127.0.0.3", started=False)
    mta.configure(etrn_networks=STRANGER).start()
    mta.send("a@other.test")
    mta.send("a@up.test")
    mta.wait_for_log(": deferred ", 2)
    up.start()
    other.start()
    hello(mta).command("ETRN up.test", 459)
    client = hello(mta, source=STRANGER)
    assert "ETRN" in client.extensions
    client.command("ETRN #queue", 501)
    client.command("ETRN up.test", 250)
    assert up.wait()[0].recipients == ["a@up.test"]
    assert not other.connections


def test_an_abandoned_message_leaves_nothing_behind(mta):
    client = begin_data(hello(mta.start()))
    client.write(("x" * 70 + "\r\n") * 5000)
    wait_for(lambda: any((mta.spool / "queue").iterdir()), "the unfinished file")
    client.close()
    wait_for(lambda: not any((mta.spool / "queue").iterdir()), "its removal")


def test_sigterm_says_goodbye_and_queues_no_half_message(mta):
    idle, busy = hello(mta.start()), begin_data(hello(mta))
    busy.write("Subject: half\r\n")
    mta.stop()
    assert idle.reply().startswith("421 4.3.2") and busy.reply().startswith("421 4.3.2")
    assert not mta.queue()


def test_a_reload_lets_sessions_finish_under_the_old_settings(mta, sink):
    far = sink()
    old = listener_pid(mta.start())
    client = begin_data(hello(mta))
    mta.configure(hostname="new.test").reload()
    wait_for(lambda: "new.test" in visit(mta), "the new listener")
    client.command(message("slow").replace("\n", "\r\n") + ".", 250)
    assert far.wait()[0].message["Subject"] == "slow"
    client.command("QUIT", 221)
    wait_for(lambda: not alive(old), "the old listener to end")


def test_old_settings_do_not_last_for_ever(mta):
    client = hello(mta.configure(session_timeout="2s").start())
    mta.reload()

    def refusal():
        reply = client.command("NOOP")
        return reply.code != 250 and reply

    assert "421 4.3.2 mta.test The settings have changed" in wait_for(refusal)

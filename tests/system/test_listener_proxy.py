"""The PROXY protocol, by itself and from a real HAProxy."""
import socket
import struct

import pytest

from harness import Line, unpack
from inbound import FAR, STRANGER, add_port, ehlo, start_peer, transmit, use_certificate


def version_2(command=0x21, family=0x11, addresses=b""):
    return b"\r\n\r\n\0\r\nQUIT\n" + struct.pack("!BBH", command, family, len(addresses)) \
        + addresses


def test_the_header_decides_who_the_client_is(mta, free_port):
    port = add_port(mta, free_port(), "proxy")
    mta.start()
    six = socket.inet_pton(socket.AF_INET6, "2001:db8::1") * 2 + b"\1\2\0\x19"
    for header, client_address in [
            (b"PROXY TCP4 192.0.2.1 192.0.2.2 5000 25\r\n", "192.0.2.1"),
            (b"PROXY TCP6 2001:db8::2 2001:db8::9 5000 25\r\n", "2001:db8::2"),
            (version_2(family=0x21, addresses=six + b"\4\2\0" + bytes(512)), "2001:db8::1"),
            (b"PROXY UNKNOWN\r\n", "0.0.0.0"), (version_2(command=0x20), "0.0.0.0")]:
        client = mta.connect(port=port, greeted=False)
        client.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for byte in header[:-1]:
            client.write(bytes([byte]))
        client.send(header[-1:] + b"HELO c.test", "MAIL FROM:<>", f"RCPT TO:<{FAR}>")
        assert [client.reply().code for _ in range(4)] == [220, 250, 250, 554]
        assert f"refused client={client_address} " in mta.log_lines("refused")[-1]


def test_a_header_is_needed_on_marked_ports_and_refused_on_others(mta, free_port):
    port = add_port(mta, free_port(), "proxy")
    mta.start().connect(STRANGER).command("PROXY TCP4 127.0.0.1 127.0.0.1 5000 25", 500)
    mta.connect(port=port, greeted=False).send("EHLO c.test")
    mta.wait_for_log("This port needs a valid PROXY header")


@pytest.fixture(scope="module")
def haproxy():
    return unpack("haproxy")


def start_haproxy(mta, haproxy, port, *servers):
    settings = mta.write("haproxy.cfg", "\n".join([
        "global", "maxconn 50", "nbthread 1", "listen smtp", f"bind 127.0.0.1:{port}", "mode tcp",
        "balance roundrobin", "retries 3", "option redispatch 1", "option smtpchk",
        "timeout connect 60s", "timeout client 60s", "timeout server 60s",
        *(f"server mx{n} 127.0.0.1:{server}" for n, server in enumerate(servers)), ""]))
    start_peer(mta, haproxy, "usr/sbin/haproxy", "-db", "-f", settings, ready=port)


def test_mail_flows_through_haproxy_when_one_of_two_servers_is_killed(haproxy, new_mta, sink,
                                                                      free_port):
    far = sink()
    servers = [new_mta(relay_networks=STRANGER) for _ in range(2)]
    ports = [add_port(server, free_port(), "proxy") for server in servers]
    for server in servers:
        server.start()
    front = free_port()
    start_haproxy(servers[1], haproxy, front, f"{ports[0]} send-proxy check",
                  f"{ports[1]} send-proxy-v2 check")

    def send(count):
        for _ in range(count):
            with Line.connect("127.0.0.1", front, STRANGER) as client:
                assert client.reply().code == 220
                assert transmit(ehlo(client)).code == 250

    send(4)
    assert [len(each.log_lines(f"received .* client={STRANGER} ")) for each in servers] == [2, 2]
    servers[0].wait_for_empty_queue()
    servers[0].kill()
    send(4)
    assert len(far.wait(8)) == 8


def test_implicit_tls_follows_the_header(haproxy, mta, ca, free_port):
    port, front = add_port(mta, free_port(), "proxy tls"), free_port()
    use_certificate(mta, ca).start()
    start_haproxy(mta, haproxy, front, f"{port} send-proxy-v2")
    client = mta.connect(STRANGER, front, greeted=False)
    client.start_tls(ca.client_context(), "mta.test")
    assert client.reply().code == 220
    assert transmit(ehlo(client), "", "postmaster").code == 250
    assert mta.log_lines(f"received .* client={STRANGER} .* tls=")

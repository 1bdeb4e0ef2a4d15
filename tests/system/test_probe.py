"""ringtwice probe."""
import pytest

from outbound import Accounts


@pytest.fixture(autouse=True)
def far_domain(dns):
    dns.domain("far.test", "127.0.0.2")


def test_it_shows_the_dialogue_and_tls_and_sends_nothing(mta, ca, sink):
    far = sink(tls=ca.issue("mx.far.test").server_context())
    lines = mta.ringtwice("probe", "a@far.test").stdout.splitlines()
    assert lines[0] == f"host: mx.far.test [127.0.0.2]:{far.port}, MX 10"
    assert [line[4:] for line in lines if line.startswith(">>> ")] == [
        "EHLO mta.test", "STARTTLS", "EHLO mta.test", "MAIL FROM:<postmaster@mta.test>",
        "RCPT TO:<a@far.test>", "QUIT"]
    assert {"<<< 250-STARTTLS", "... names: DNS:mx.far.test"} < set(lines)
    assert lines[-1].startswith("deliverable: 2.0.0 mx.far.test")
    assert far.messages == []


@pytest.mark.parametrize("reply, status, verdict", [
    ("550 5.1.1 who?", 67, "undeliverable: 5.1.1"), ("450 later", 75, "deferred: 4.0.0")])
def test_its_exit_code_tells_what_mail_would_meet(mta, sink, reply, status, verdict):
    far = sink(replies={"RCPT": reply})
    assert verdict in mta.ringtwice("probe", "-f", "<>", "a@far.test", status=status).stdout
    assert far.commands[0] == "MAIL FROM:<>"


def test_it_goes_on_after_a_deferral_and_with_all_to_the_end(mta, dns, sink):
    dns.mx("far.test", "second.test", "127.0.0.3", preference=20)
    dns.mx("far.test", "third.test", "127.0.0.4", preference=30)
    second, third = sink("127.0.0.3"), sink("127.0.0.4")
    assert "Connection refused" in mta.ringtwice("probe", "a@far.test").stdout
    assert (second.connections, third.connections) == (1, 0)
    mta.ringtwice("probe", "--all", "a@far.test")
    assert third.connections == 1


def test_what_the_server_says_stays_text(mta, far_end):
    far_end(["554 \x1b[2J\udcff\rgone"])
    output = mta.ringtwice("probe", "a@far.test", status=67).stdout
    assert output.count(r"554 \x1b[2J\xff gone") == 2


def test_addresses_that_lead_to_no_server(mta):
    assert mta.ringtwice("probe", mta.user).stdout.startswith("local: ")
    assert "does not exist" in mta.ringtwice("probe", "a@gone.test", status=67).stdout
    mta.ringtwice("probe", "a@far.test>\r\nDATA", status=64)
    mta.ringtwice("probe", status=64)


def test_root_opens_the_secrets_and_then_talks_as_the_mail_user(host, ca, sink):
    accounts, talkers = Accounts("secret"), []

    def authenticate(*arguments):
        talkers.append(host.sh("ps -o user:20= -C ringtwice").stdout.split())
        return accounts(*arguments)

    sink(tls=ca.issue("mx.far.test").server_context(), authenticator=authenticate)
    password = host.write("/etc/ringtwice/password", "secret\n", 0o600)
    host.configure(smarthost="mx.far.test", login=f"mx.far.test me password {password}",
                   tls_ca_file=ca.certificate)
    assert ">>> AUTH PLAIN [credentials]" in host.ringtwice("probe", "a@far.test").stdout
    assert talkers == [["ringtwice"]]
    host.configure(login=None).ringtwice("probe", "a@far.test", user="alice", status=77)

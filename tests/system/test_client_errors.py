"""Each error name of the retry rules is really produced, and only by its own failure."""
import pytest

from outbound import (ENVELOPE, GREETING, HELLO, BadResolver, black_hole, deferral, ehlo, send,
                      stall)

VIA_MX, VIA_A = "a@far.test", "a@mx.far.test"


@pytest.fixture
def check(mta, dns):
    """check(NAME, OTHER): a rule for NAME bounces the mail at once, and one for OTHER does not."""
    dns.domain("far.test", "127.0.0.2")

    def run(name, other, to=VIA_MX, **settings):
        mta.configure(retry=f"* {other} F,1d,1h\n* {name}\n* * F,1d,1h\n", **settings).start()
        id = send(mta, to)
        assert f"{id}: failed" in mta.wait_for_log(f"{id}: (deferred|failed) to=")
    return run


def test_a_failure_that_no_rule_names_is_retried(mta, dns):
    dns.domain("far.test", "127.0.0.2")
    mta.configure(retry="* timeout\n* lost_connection\n* * F,1d,1h\n").start()
    assert "cannot connect to mx.far.test [127.0.0.2]" in deferral(mta, send(mta))


@pytest.mark.parametrize("name, other, to", [
    ("refused", "timeout", VIA_MX), ("refused_MX", "refused_A", VIA_MX),
    ("refused_A", "refused_MX", VIA_A)])
def test_refused(check, name, other, to):
    check(name, other, to)


@pytest.mark.parametrize("name, other, to", [
    ("timeout_connect", "refused", VIA_MX), ("timeout_connect_MX", "timeout_connect_A", VIA_MX),
    ("timeout_connect_A", "timeout_connect_MX", VIA_A)])
def test_timeout_connect(check, smtp_port, name, other, to):
    with black_hole("127.0.0.2", smtp_port):
        check(name, other, to, connect_timeout="1s")


@pytest.mark.parametrize("name, other, to", [
    ("timeout", "timeout_connect", VIA_MX), ("timeout_MX", "timeout_A", VIA_MX),
    ("timeout_A", "timeout_MX", VIA_A)])
def test_timeout(check, far_end, name, other, to):
    far_end(stall)
    check(name, other, to, reply_timeout="1s")


@pytest.mark.parametrize("name, other, code", [
    ("timeout_DNS", "timeout_connect", None), ("lookup", "timeout_DNS", BadResolver.SERVFAIL)])
def test_dns(check, free_port, name, other, code):
    with BadResolver(free_port(), code) as resolver:
        check(name, other, resolver=f"127.0.0.1:{resolver.port}",
              dns_timeout="1m" if code else "1s")


@pytest.mark.parametrize("name, other, script", [
    ("lost_connection", "refused", HELLO),
    ("mail_4xx", "rcpt_4xx", [*HELLO, ("MAIL", "451 no")]),
    ("rcpt_45x", "mail_4xx", [*HELLO, ENVELOPE[0], ("RCPT", "450 no")]),
    ("rcpt_452", "rcpt_450", [*HELLO, ENVELOPE[0], ("RCPT", "452 no")]),
    ("data_4xx", "rcpt_4xx", [*HELLO, *ENVELOPE[:2], ("DATA", "451 no")]),
    ("data_452", "data_451", [*HELLO, *ENVELOPE, (".", "452 no")]),
])
def test_dialogue(check, far_end, name, other, script):
    far_end(script)
    check(name, other)


def test_tls_required(check, sink):
    sink()
    check("tls_required", "auth_failed", tls_policy="far.test required")


def test_auth_failed(check, mta, far_end):
    far_end([GREETING, ehlo("AUTH PLAIN"), ("AUTH", "535 no")])
    check("auth_failed", "tls_required", smarthost="mx.far.test", login_unverified="yes",
          login=f"mx.far.test me password {mta.write('password', 'secret')}")

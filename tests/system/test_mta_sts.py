"""MTA-STS, under `tls_policy = auto`."""
from pathlib import Path

import pytest

from harness import wait_for
from outbound import deferral, delivery, send
from retrying import faketime
from roles import LASTING, pid_of

PATH = "/.well-known/mta-sts.txt"


@pytest.fixture
def announce(policy_host, dns):
    """announce(ID) replaces the DNS. Both domains have mx.far.test; None is no TXT record."""
    def replace(id):
        dns.clear()
        dns.add("host-record=mx.far.test,127.0.0.2", *(
            option for domain in ("far.test", "near.test") for option in (
                f"mx-host={domain},mx.far.test,10",
                f"host-record=mta-sts.{domain},{policy_host.address}",
                *([f"txt-record=_mta-sts.{domain},v=STS,v1; id={id}"] if id else []))))
    return replace


@pytest.fixture
def sender(policy_host, mta, ca, announce):
    announce(1)
    policy_host.publish()
    return mta.configure(tls_policy="* auto", tls_ca_file=ca.certificate, retry="* * F,30d,1h\n")


def from_cron(mta, clock="+0"):
    """Sends one message without a daemon, and returns the log of that."""
    earlier = len(mta.log())
    mta.run(*faketime(mta, clock), *mta.command("sendmail", "-odq", "a@far.test"), input="\n")
    mta.run(*faketime(mta, clock), *mta.command("sendmail", "-qf"))
    return mta.log()[earlier:]


def test_an_enforced_policy_is_fetched_once_and_shown(sender, policy_host, ca, sink):
    sink(tls=ca.issue("*.far.test").server_context())
    for _ in range(2):
        assert "verified TLSv1.3 (MTA-STS enforced)" in delivery(sender.start(), send(sender))
        for pid in (pid_of(sender, role) for role in LASTING):
            assert "libcurl" not in Path(f"/proc/{pid}/maps").read_text()
        sender.stop()
    assert "policy of far.test: id=1 mode=enforce max_age=1w" in sender.log()
    assert "MX 10, MTA-STS enforced" in sender.ringtwice("probe", "a@far.test").stdout
    assert "MTA-STS enforced" in sender.ringtwice("why", "far.test").stdout
    assert policy_host.requests == [("far.test", PATH)]


@pytest.mark.parametrize("name, days, fault", [
    (None, 0, "STARTTLS"), ("far.test", 1, "hostname mismatch"), ("mx.far.test", -1, "expired")])
def test_bad_tls_defers_and_in_testing_only_warns(sender, policy_host, ca, sink, name, days, fault):
    far = sink(tls=name and ca.issue(name, days=days).server_context())
    policy_host.publish("near.test", mode="testing")
    line = deferral(sender.start(), send(sender))
    assert fault in line and "(MTA-STS enforced)" in line
    assert "(MTA-STS in testing)" in delivery(sender, send(sender, "b@near.test"))
    assert fault in sender.wait_for_log("near.test is in testing, and would forbid")
    assert far.recipients == ["b@near.test"]


def test_an_unlisted_mx_holds_back_no_other_domain(sender, policy_host, announce, ca, sink):
    far = sink(tls=ca.issue("mx.far.test").server_context())
    policy_host.publish(mx="*.mx.far.test")
    policy_host.publish("near.test")
    id = send(sender.start())
    assert "policy of far.test does not list mx.far.test" in deferral(sender, id)
    assert far.connections == 0
    delivery(sender, send(sender, "b@near.test"))
    sender.restart()
    assert "MTA-STS forbids it" in sender.ringtwice("why", id).stdout
    policy_host.publish()
    announce(2)
    sender.sendmail("-q")  # it is not due, but its terms have changed
    delivery(sender, id)


def test_an_unlisted_mx_is_not_taken_to_be_alive(sender, policy_host, far_end):
    policy_host.publish(mx="other.test")
    policy_host.publish("near.test")
    dead = far_end(lambda line: None)
    deferral(sender.start(), send(sender, "b@near.test"))
    deferral(sender, id := send(sender))
    sender.sendmail("-qI" + id)
    sender.wait_for_log("does not list")
    deferral(sender, send(sender, "c@near.test"))
    assert dead.connections == 1


def test_hosts_that_were_found_under_may_do_not_escape_a_policy(sender, dns, sink):
    dns.ttl(3600)
    assert "deferred" in from_cron(sender.configure(tls_policy="* may"))
    far = sink()
    assert "(MTA-STS enforced)" in from_cron(sender.configure(tls_policy="* auto"))
    assert far.messages == []


def test_a_daemon_does_not_wait_for_a_refresh(sender, policy_host, ca, sink):
    sink(tls=ca.issue("mx.far.test", days=9).server_context())
    from_cron(sender)
    policy_host.stalled.add("far.test")
    sender.configure(connect_timeout="1m").start(wrapper=faketime(sender, "+2d"))
    assert "(MTA-STS enforced)" in delivery(sender, send(sender))
    wait_for(lambda: len(policy_host.requests) == 2, "the refresh")
    assert "cannot fetch" not in sender.log()
    policy_host.released.set()
    sender.wait_for_log("fetched the MTA-STS policy", 2)


def test_a_listed_backup_gets_the_mail_even_at_the_same_address(sender, dns, ca, sink):
    dns.mx("far.test", "forged.test", "127.0.0.2", "127.0.0.3", preference=1)
    forged = sink("127.0.0.3", tls=ca.issue("forged.test").server_context())
    sink(tls=ca.issue("mx.far.test").server_context())
    assert "mx.far.test" in delivery(sender.start(), send(sender))
    assert forged.connections == 0


def test_the_fallback_relay_is_no_way_around_a_policy(sender, dns, sink):
    relay = sink("127.0.0.3")
    sender.configure(fallback_relay=f"127.0.0.3:{relay.port}").start()
    deferral(sender, send(sender))
    dns.clear()
    dns.refuse("far.test")
    deferral(sender, send(sender))
    assert relay.connections == 0


def test_the_cache_outlasts_the_record_and_the_server(sender, policy_host, announce, sink):
    far = sink()
    assert "(MTA-STS enforced)" in from_cron(sender)
    policy_host.publish(status=500)
    announce(2)
    assert "so the cached one applies: the HTTP status is 500" in from_cron(sender)
    assert "(MTA-STS enforced)" in from_cron(sender)
    assert len(policy_host.requests) == 2  # not again within five minutes
    announce(None)
    assert "so the cached one applies" in from_cron(sender, "+2d")  # the daily refresh
    assert far.messages == []
    assert "over plaintext (no DANE or MTA-STS)" in from_cron(sender, "+8d")


def test_a_refresh_extends_a_policy_and_none_ends_it(sender, policy_host, announce, sink):
    far = sink()
    from_cron(sender)
    assert "fetched" in from_cron(sender, "+6d")
    policy_host.publish(status=404)
    assert "(MTA-STS enforced)" in from_cron(sender, "+12d") and far.messages == []
    policy_host.publish(mode="none")
    announce(2)
    assert "(no DANE or MTA-STS)" in from_cron(sender, "+13d")


@pytest.mark.parametrize("limit", [{"retry": "* * F,1h,2h\n"},
                                   {"retry": "* * F,30d,1d\n", "queue_return": "2h"}])
def test_a_newer_policy_is_looked_for_before_giving_up(sender, policy_host, announce, sink, limit):
    far = sink()
    sender.configure(**limit)
    assert "deferred" in from_cron(sender)
    policy_host.publish(mode="testing")
    announce(2)
    sender.run(*faketime(sender, "+3h"), *sender.command("sendmail", "-q"))
    assert far.recipients == ["a@far.test"] and sender.mailbox() == []


def test_what_is_no_policy(sender, policy_host, ca, sink):
    sink()
    policy_host.publish("near.test")

    def reason():
        done = sender.ringtwice("probe", "a@far.test")
        assert "(no DANE or MTA-STS)" in done.stdout
        return done.stderr

    for options, expected in [
            ({"status": 301, "Location": f"https://mta-sts.near.test{PATH}"}, "status is 301"),
            ({"Content-Type": "text/html"}, "not text/plain"), ({"mode": "strict"}, "its mode"),
            ({"more": "pad: " + "x" * 65536}, "more than 65536 bytes")]:
        policy_host.publish(**options)
        assert expected in reason()
    policy_host.publish()
    policy_host.tls = ca.issue("far.test").server_context()
    assert "subject name" in reason()
    assert {domain for domain, _ in policy_host.requests} == {"far.test"}


def test_a_slow_policy_host_delays_no_other_domain(sender, policy_host, ca, sink):
    far = sink(tls=ca.issue("mx.far.test").server_context())
    policy_host.publish("near.test")
    policy_host.stalled.add("far.test")
    send(sender.configure(connect_timeout="1m").start())
    wait_for(lambda: policy_host.requests, "the request")
    delivery(sender, send(sender, "b@near.test"))
    assert far.recipients == ["b@near.test"]
    sender.stop()
    assert "timed out" in from_cron(sender.configure(connect_timeout="2s"))


def test_our_own_trouble_is_no_downgrade(sender, ca, sink):
    far = sink()
    sender.configure(retry="* *\n").start()
    ca.certificate.unlink()
    assert "cannot look up the MTA-STS policy" in deferral(sender, send(sender))
    assert far.connections == 0


def test_an_unreadable_cache_is_no_downgrade(sender, policy_host, announce, sink):
    far = sink()
    from_cron(sender)
    next(sender.folder.rglob("mta-sts/far.test")).chmod(0)
    policy_host.publish(status=500)
    assert "policy of far.test: cannot read" in from_cron(sender)
    announce(None)
    assert "policy of far.test: cannot read" in from_cron(sender)
    assert far.messages == []
    sender.sendmail("-odq", "a@near.test")
    sender.sendmail("-qf")
    assert far.recipients == ["a@near.test"]


def test_the_helper_is_confined_and_setup_mends_the_cache(policy_host, host, announce, ca, sink):
    sink(tls=ca.issue("mx.far.test").server_context())
    announce(1)
    policy_host.publish()
    policy_host.stalled.add("far.test")
    ca.certificate.chmod(0o600)
    host.configure(tls_policy="* auto", tls_ca_file=ca.certificate).start()
    id = host.send("a@far.test")
    wait_for(lambda: policy_host.requests, "the request")
    status, = [text for pid in host.children()
               if "ringtwice-mta" in (text := Path(f"/proc/{pid}/status").read_text())]
    assert "Seccomp:\t2" in status and "NoNewPrivs:\t1" in status and "Uid:\t0\t" not in status
    policy_host.released.set()
    assert "(MTA-STS enforced)" in delivery(host, id)
    host.sh("chown -R root: /var/spool/ringtwice/mta-sts")
    assert "mta-sts/far.test: wrong owner" in host.ringtwice("check", status=None).stderr
    host.ringtwice("setup")
    assert "mta-sts" not in host.ringtwice("check", status=None).stderr


def test_a_policy_may_be_delegated_and_a_parent_has_no_say(sender, policy_host, dns, ca, sink):
    sink(tls=ca.issue("mx.far.test").server_context())
    dns.clear()
    dns.add("host-record=mx.far.test,127.0.0.2", f"host-record=web.x.test,{policy_host.address}",
            "mx-host=far.test,mx.far.test,10", "mx-host=sub.far.test,mx.far.test,10",
            "txt-record=_mta-sts.x.test,v=STSv1; id=1", "txt-record=_mta-sts.x.test,v=spf1 -all",
            "cname=_mta-sts.far.test,_mta-sts.x.test", "cname=mta-sts.far.test,web.x.test")
    policy_host.publish(max_age=0)  # it still applies to the mail that has fetched it
    assert "(MTA-STS enforced)" in delivery(sender.start(), send(sender))
    assert "(no DANE or MTA-STS)" in delivery(sender, send(sender, "a@sub.far.test"))


def test_a_smarthost_has_its_own_policy(sender, policy_host, ca, sink):
    far = sink(tls=ca.issue("mx.far.test").server_context())
    policy_host.publish(mx="other.test")
    policy_host.publish("near.test")
    assert "(MTA-STS enforced)" in from_cron(sender.configure(smarthost="Near.test mx"))
    assert "(no DANE or MTA-STS)" in from_cron(sender.configure(smarthost="127.0.0.2"))
    assert len(far.messages) == 2 and policy_host.requests == [("near.test", PATH)]


def test_a_common_name_is_no_proof(sender, policy_host, ca, sink):
    far = sink(tls=ca.issue("mx.far.test", has_alternatives=False).server_context())
    assert "hostname mismatch" in from_cron(sender) and far.messages == []
    policy_host.publish("near.test")
    policy_host.tls = ca.issue("mta-sts.near.test", has_alternatives=False).server_context()
    assert "lacks the alternative name" in sender.ringtwice("probe", "a@near.test").stderr
    assert policy_host.requests == [("far.test", PATH)]

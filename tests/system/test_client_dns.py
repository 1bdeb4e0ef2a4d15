"""From a domain to its hosts."""
import contextlib
import re

import pytest

from outbound import BadResolver, deferral, send, statuses


def hosts(mta, address="a@far.test"):
    """The addresses that `probe` lists, in order."""
    output = mta.ringtwice("probe", address, status=None).stdout
    return re.findall(r"(?m)^(?:host|fallback relay): .*?\[(.*?)\]", output)


def test_the_best_mx_gets_the_mail(mta, dns, sink):
    dns.mx("far.test", "a.far.test", "127.0.0.3", preference=20)
    dns.mx("far.test", "b.far.test", "127.0.0.2", preference=5)
    dns.mx("far.test", "c.far.test", "127.0.0.3", preference=30)
    best, backup = sink("127.0.0.2"), sink("127.0.0.3")
    send(mta.start())
    assert best.wait()[0].recipients == ["a@far.test"]
    assert backup.connections == 0


def test_a_domain_without_mx_is_its_own_host_also_behind_a_cname(mta, dns, sink):
    dns.host("far.test", "127.0.0.2")
    dns.cname("alias.test", "far.test")
    far = sink()
    send(mta.start(), ["a@far.test", "a@alias.test"])
    far.wait(2)
    assert sorted(far.recipients) == ["a@alias.test", "a@far.test"]


def test_a_cname_before_the_mx_is_followed(mta, dns):
    dns.domain("real.test", "127.0.0.2")
    dns.host("real.test", "127.0.0.3")
    dns.cname("far.test", "real.test")
    assert hosts(mta) == ["127.0.0.2"]


def test_address_literals_and_ipv6_need_no_lookup(mta, dns, sink):
    four, six = sink("127.0.0.2"), sink("::1")
    send(mta.start(), ["a@[127.0.0.2]", "a@[IPv6:::1]"])
    assert four.wait()[0].recipients == ["a@[127.0.0.2]"]
    assert six.wait()[0].recipients == ["a@[IPv6:::1]"]
    assert dns.queries() == []


def test_an_international_domain_is_looked_up_and_sent_in_its_ascii_form(mta, dns, sink):
    dns.domain("xn--bcher-kva.test", "127.0.0.2")
    far = sink(enable_SMTPUTF8=False)
    mta.start().sendmail("a@bücher.test")
    assert far.wait()[0].recipients == ["a@xn--bcher-kva.test"]


@pytest.mark.parametrize("records, status", [
    ([], "5.1.2"),
    (["mx-host=far.test,.,0", "host-record=far.test,127.0.0.2"], "5.1.10"),
    (["txt-record=far.test,no mail here"], "5.4.4"),
    (["mx-host=far.test,gone.test,10"], "5.4.4"),
    (["mx-host=far.test,mta.test,10", "mx-host=far.test,mx.test,20",
      "host-record=mx.test,127.0.0.2"], "5.4.6"),
    (["mx-host=far.test,us.test,10", "host-record=us.test,127.0.0.1",
      "mx-host=far.test,mx.test,10", "host-record=mx.test,127.0.0.2"], "5.4.6"),
], ids=["no domain", "null MX", "no address", "MX without address", "our name", "our address"])
def test_a_domain_with_no_usable_host_bounces_at_once(mta, dns, sink, records, status):
    dns.add(*records)
    far = sink()
    send(mta.configure(fallback_relay="127.0.0.2").start())
    assert statuses(mta) == [status]
    assert far.connections == 0


def test_a_backup_mx_sends_only_to_better_ones(mta, dns):
    dns.mx("far.test", "better.test", "127.0.0.2", preference=10)
    dns.mx("far.test", "us.test", "127.0.0.1", preference=20)
    dns.mx("far.test", "equal.test", "127.0.0.3", preference=20)
    dns.mx("far.test", "worse.test", "127.0.0.4", preference=30)
    assert hosts(mta) == ["127.0.0.2"]
    assert hosts(mta.configure(listen=f"0.0.0.0:{mta.port}")) == ["127.0.0.2"]
    assert hosts(mta.configure(fallback_relay="127.0.0.5")) == ["127.0.0.2"]


@pytest.mark.parametrize("code", [BadResolver.SERVFAIL, BadResolver.REFUSED, None, "closed"])
def test_a_failing_resolver_defers_and_mail_flows_when_it_is_back(mta, dns, sink, code):
    dns.stop()
    far = sink()
    mta.configure(dns_timeout="1s", retry="* * F,1h,1s\n").start()
    with BadResolver(dns.port, code) if code != "closed" else contextlib.nullcontext():
        assert "cannot look up the MX records of far.test" in deferral(mta, send(mta))
    dns.domain("far.test", "127.0.0.2")
    far.wait()


@pytest.mark.parametrize("other", ["gone.test", "mta.test"])
def test_a_partial_dns_failure_never_bounces(mta, dns, other):
    dns.refuse("broken.test")
    dns.mx("far.test", "mx.broken.test", preference=10)
    dns.mx("far.test", other, preference=20)
    assert "the address of mx.broken.test" in deferral(mta, send(mta.start()))


def test_an_mx_that_cannot_be_looked_up_does_not_hold_back_the_others(mta, dns):
    dns.refuse("broken.test")
    dns.mx("far.test", "mx.broken.test", preference=10)
    dns.mx("far.test", "mx.far.test", "127.0.0.2", preference=20)
    assert hosts(mta) == ["127.0.0.2"]


def test_eight_dead_ipv6_addresses_do_not_hide_a_live_one(host, dns, sink):
    dns.domain("far.test", *(f"2001:db8::{n}" for n in range(1, 9)), "127.0.0.2")
    far = sink()
    send(host.configure(retry="* * F,1d,1h\n").start())
    far.wait()


def test_a_long_list_of_hosts_keeps_its_backup(mta, dns):
    """The MX records are also too many for UDP."""
    dns.add(*(record for n in range(10, 50) for record in (
        f"mx-host=far.test,mx{n}.far.test,10", f"host-record=mx{n}.far.test,127.0.1.{n}")))
    dns.mx("far.test", "backup.test", "127.0.0.2", preference=20)
    assert hosts(mta) == [*(f"127.0.1.{n}" for n in range(10, 41)), "127.0.0.2"]


def test_only_a_configured_next_hop_is_looked_up_in_etc_hosts(host, dns, sink):
    host.write("/etc/hosts", "127.0.0.2 relay.test\n")
    relay = sink()
    send(host.configure(route="far.test relay.test").start(), ["a@far.test", "a@relay.test"])
    assert relay.wait()[0].recipients == ["a@far.test"]
    assert statuses(host) == ["5.1.2"]


def test_a_smarthost_has_no_mx_lookup_unless_asked(mta, dns):
    dns.host("relay.test", "127.0.0.2")
    dns.domain("relay.test", "127.0.0.3")
    assert hosts(mta.configure(smarthost="relay.test")) == ["127.0.0.2"]
    assert hosts(mta.configure(smarthost="relay.test mx")) == ["127.0.0.3"]


def test_a_mistaken_smarthost_defers(mta):
    mta.configure(smarthost="typo.test").start()
    assert "the next hop typo.test has no address" in deferral(mta, send(mta))
    mta.configure(smarthost=f"127.0.0.1:{mta.port}").reload()
    assert "leads back to this host" in deferral(mta, send(mta))


@pytest.mark.parametrize("trouble", ["host", "dns"])
def test_the_fallback_relay_takes_what_would_be_deferred(mta, dns, sink, free_port, trouble):
    dns.domain("far.test", "127.0.0.2") if trouble == "host" else dns.refuse("far.test")
    relay = sink("127.0.0.3", free_port())
    send(mta.configure(fallback_relay=f"127.0.0.3:{relay.port}").start())
    assert relay.wait()[0].recipients == ["a@far.test"]


def test_the_fallback_relay_comes_last_and_not_after_a_configured_hop(mta, dns):
    dns.mx("far.test", "mx.far.test", "127.0.0.3", preference=65535)
    assert hosts(mta.configure(fallback_relay="127.0.0.2")) == ["127.0.0.3", "127.0.0.2"]
    assert hosts(mta.configure(smarthost="127.0.0.4")) == ["127.0.0.4"]
    assert hosts(mta.configure(fallback_for_smarthost="yes")) == ["127.0.0.4", "127.0.0.2"]
    assert hosts(mta.configure(route="far.test 127.0.0.5")) == ["127.0.0.5"]


def test_the_fallback_relay_takes_unknown_domains_only_if_asked(mta, dns):
    dns.add("mx-host=bare.test,gone.test", "mx-host=null.test,.,0")
    assert hosts(mta.configure(fallback_relay="127.0.0.2")) == []
    mta.configure(fallback_for_unknown="yes")
    assert hosts(mta) == hosts(mta, "a@bare.test") == ["127.0.0.2"]
    assert hosts(mta, "a@null.test") == []


def test_a_next_hop_that_the_dns_lacks_may_be_in_the_hosts_file(host, dns):
    dns.mx("both.test", "mx.both.test", "127.0.0.4")
    host.sh("echo 127.0.0.3 hub.test both.test >>/etc/hosts")
    assert hosts(host, "a@hub.test") == []
    for name, address in ("hub", "127.0.0.3"), ("both", "127.0.0.4"):
        assert hosts(host.configure(smarthost=f"{name}.test:26 mx")) == [address]


def test_the_hosts_of_a_list_come_in_its_order(mta, dns):
    dns.mx("two.test", "mx.two.test", "127.0.0.3", preference=65535)
    three = "127.0.0.4 or typo.test or two.test mx or 127.0.0.2"
    own = ["127.0.0.4", "127.0.0.3", "127.0.0.2"]
    assert hosts(mta.configure(smarthost=three, fallback_relay="127.0.0.6 or 127.0.0.5")) == own
    assert hosts(mta.configure(fallback_for_smarthost="yes")) == own + ["127.0.0.6", "127.0.0.5"]
    assert hosts(mta.configure(route="far.test typo.test or 127.0.0.7")) == ["127.0.0.7"]
    assert ", or else SMTP to 127.0.0.7" in mta.ringtwice("route", "a@far.test").stdout
    for mistake, said in [("a.test or", "needs another host"), ("a.test or b.test lmtp", "to all"),
                          ("a.test or b.test login=me", "no login line"),
                          ("a.test or direct", "only a host can follow"),
                          ("me@a.test", "only what follows the @"),
                          ("a.test\nlogin = a.test:587 me password file", "without a port"),
                          (" or ".join("abcdefghi"), '"i" is one host too many')]:
        assert said in mta.configure(smarthost=mistake).ringtwice("check", status=78).stderr


def test_our_own_received_field_does_not_bounce_an_international_domain(mta, dns, sink):
    dns.domain("xn--bcher-kva.test", "127.0.0.2")
    far = sink(enable_SMTPUTF8=False)
    client = mta.start().connect()
    for line in "EHLO c.test", "MAIL FROM:<a@c.test> SMTPUTF8", "RCPT TO:<a@bücher.test>":
        client.command(line, 250)
    client.command("DATA", 354)
    client.command("Subject: ascii\r\n\r\nascii\r\n.", 250)
    assert far.wait()[0].recipients == ["a@xn--bcher-kva.test"]

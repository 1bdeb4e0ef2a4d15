"""apt installs our package over Debian's Postfix, Exim and sendmail, and no mail changes course."""
import re
import smtplib

import pytest

from harness import PATIENCE, message, wait_for
from moving import (HOST, LOGIN, OFFICE, OFFICE_NETWORK, PASSWORD, PROCMAILRC, SPAMMER, STRANGER,
                    Probe, World, differences, places)
from recipes import blocks, carry_out, read_page

pytestmark = pytest.mark.slow


@pytest.fixture
def world(package, apt, bare_host, dns, sink, ca):
    return World(bare_host, dns, sink, ca)


def write_aliases(host, text):
    host.sh("cat >/etc/aliases && newaliases", input=text)


# Each of these sets up an old server, and returns the probes for it.

def satellite(host):
    write_aliases(host, "postmaster: root\nroot: ops@far.test\n")
    return [Probe("ann@far.test", "relay:ann@far.test"), Probe("root", "relay:ops@far.test"),
            Probe("postmaster@mta.test", "relay:ops@far.test")]


def postfix_satellite(postfix):
    postfix.configure(
        relayhost="[relay.test]:587", smtp_tls_security_level="encrypt",
        smtp_sasl_auth_enable="yes", smtp_sasl_security_options="noanonymous",
        smtp_sasl_password_maps=postfix.table(
            "sasl_passwd", f"[relay.test]:587 {LOGIN}:{PASSWORD}\n", 0o600),
        smtp_generic_maps=postfix.table("generic", "alice@mta.test liddell@corp.test\n"))
    return [*satellite(postfix.host), Probe("bob", "mbox:bob")]


def exim_satellite(exim):
    """Its mail name is not a local domain, so every bare name leaves the host."""
    exim.host.write("/etc/mailname", "office.test\n")
    exim.host.write("/etc/exim4/passwd.client", f"relay.test:{LOGIN}:{PASSWORD}\n", 0o640)
    exim.host.sh("chgrp Debian-exim /etc/exim4/passwd.client")
    exim.configure("REMOTE_SMTP_SMARTHOST_HOSTS_REQUIRE_TLS = *\ndsn_advertise_hosts = *\n",
                   dc_eximconfig_configtype="satellite", dc_smarthost="relay.test::587",
                   dc_readhost="corp.test", dc_hide_mailname="true")
    write_aliases(exim.host, "postmaster: root\nroot: ops@far.test\nstaff: bob, cy\n")
    return [Probe("ann@far.test", "relay:ann@far.test"), Probe("bob", "relay:bob@office.test"),
            Probe("root@mta.test", "relay:ops@far.test"),
            Probe("bob@mta.test", "relay:bob@corp.test"),
            Probe("postmaster@mta.test", "relay:root@office.test"),
            Probe("staff@mta.test", "relay:bob@office.test relay:cy@office.test")]


def sendmail_satellite(sendmail):
    sendmail.table("authinfo", f'AuthInfo:relay.test "U:{LOGIN}" "P:{PASSWORD}" "M:PLAIN"\n', 0o600)
    sendmail.table("access", "TLS_Srv:relay.test ENCR:128\n")
    sendmail.configure("""include(`/etc/mail/tls/starttls.m4')dnl
define(`SMART_HOST', `[relay.test]')dnl
define(`RELAY_MAILER_ARGS', `TCP $h 587')dnl
FEATURE(`authinfo', `hash /etc/mail/authinfo')dnl
MASQUERADE_AS(`corp.test')dnl
FEATURE(`masquerade_envelope')dnl
""")
    return [*satellite(sendmail.host), Probe("bob", "mbox:bob")]


def mx(host):
    write_aliases(host, "postmaster: root\nroot: bob\nteam: bob, ann@far.test\n")
    host.write("/home/pat/.procmailrc", PROCMAILRC, owner="pat")
    host.write("/home/alice/.forward", "liddell@far.test\n", owner="alice")
    return [Probe("ann@far.test", "mx:ann@far.test"), Probe("root", "mbox:bob"),
            Probe("bob@corp.test", "mbox:bob"),
            Probe("bob@corp.test", "mbox:bob", STRANGER),
            Probe("pat@corp.test", "procmail:pat", STRANGER),
            Probe("alice@corp.test", "mx:liddell@far.test", STRANGER),
            Probe("team@corp.test", "mbox:bob mx:ann@far.test", STRANGER),
            Probe("eve@branch.test", "inner:eve@branch.test", STRANGER),
            Probe("stranger@corp.test", "refused", STRANGER),
            Probe("ann@far.test", "refused", STRANGER),
            Probe("bob@corp.test", "refused", STRANGER, "offers@spam.test"),
            Probe("bob@corp.test", "refused", SPAMMER),
            Probe("ann@far.test", "mx:ann@far.test", OFFICE, "bob@corp.test")]


VIRTUAL_PROBES = [Probe("sales@shop.test", "mbox:bob", STRANGER),
                  Probe("owner@shop.test", "mx:olga@far.test", STRANGER),
                  Probe("bob@shop.test", "refused", STRANGER)]


def postfix_mx(postfix):
    postfix.configure(
        inet_interfaces=f"127.0.0.1, {HOST}", mydestination="$myhostname, corp.test, localhost",
        mynetworks=f"127.0.0.0/8 {OFFICE_NETWORK}", relay_domains="branch.test",
        mailbox_command='procmail -a "$EXTENSION"',
        transport_maps=postfix.table("transport", "branch.test smtp:[inner.test]\n"),
        virtual_alias_maps=postfix.table(
            "virtual", "shop.test anything\nsales@shop.test bob\nowner@shop.test olga@far.test\n"),
        smtpd_client_restrictions="check_client_access "
        + postfix.table("clients", f"{SPAMMER} REJECT\n"),
        smtpd_sender_restrictions="check_sender_access "
        + postfix.table("senders", "spam.test REJECT No, thank you\n"))
    return mx(postfix.host) + VIRTUAL_PROBES


def exim_mx(exim):
    exim.host.sh("mkdir /etc/exim4/virtual")
    exim.host.write("/etc/exim4/virtual/shop.test", "sales: bob@localhost\nowner: olga@far.test\n"
                    "help: team\nboth: sales@shop.test, pat\nclosed: :fail: Closed\n")
    exim.host.write("/etc/exim4/virtual/club.test", "*: root\n")
    exim.host.write("/etc/exim4/conf.d/router/350_virtual", """virtual:
  driver = redirect
  allow_fail
  domains = dsearch;/etc/exim4/virtual
  data = ${expand:${lookup{$local_part}lsearch*@{/etc/exim4/virtual/$domain_data}}}
  no_more
""")
    exim.host.write("/etc/exim4/hubbed_hosts", "branch.test: inner.test\n")
    exim.host.write("/etc/exim4/local_host_blacklist", f"{SPAMMER}\n")
    exim.host.write("/etc/exim4/local_sender_blacklist", "*@spam.test\n")
    exim.host.write("/etc/email-addresses", "alice: liddell@corp.test\n")
    exim.host.write("/etc/exim4/conf.d/main/00_local", "dsn_advertise_hosts = *\n")
    exim.configure(dc_eximconfig_configtype="internet", dc_use_split_config="true",
                   dc_local_interfaces=f"127.0.0.1 ; {HOST}", dc_relay_nets=OFFICE_NETWORK,
                   dc_other_hostnames="mta.test;corp.test;shop.test;club.test",
                   dc_relay_domains="branch.test")
    # Exim only queues the messages of a connection after its tenth.
    return mx(exim.host) + VIRTUAL_PROBES + [
        Probe("help@shop.test", "mbox:bob mx:ann@far.test", STRANGER),
        Probe("both@shop.test", "mbox:bob procmail:pat", STRANGER),
        Probe("closed@shop.test", "refused", STRANGER),
        Probe("pat@club.test", "mbox:bob", STRANGER)]


def sendmail_mx(sendmail):
    sendmail.host.sh("printf 'corp.test\\nshop.test\\n' >>/etc/mail/local-host-names")
    sendmail.host.write("/etc/mail/relay-domains", "branch.test\n")
    sendmail.table("access", f"Connect:{OFFICE} RELAY\nConnect:{SPAMMER} REJECT\n"
                             "From:spam.test REJECT\n")
    sendmail.table("mailertable", "branch.test esmtp:[inner.test]\n")
    sendmail.table("virtusertable", "sales@shop.test bob\nowner@shop.test olga@far.test\n"
                                    "@shop.test error:nouser No such user\n")
    sendmail.configure(f"""DAEMON_OPTIONS(`Family=inet, Name=MTA, Port=smtp, Addr={HOST}')dnl
FEATURE(`mailertable')dnl
FEATURE(`virtusertable')dnl
""")
    return mx(sendmail.host) + VIRTUAL_PROBES


def queue_one(old, send):
    """Returns the id of the message that send() leaves in the queue, once it has been tried."""
    earlier = set(old.queue())
    tried = send()
    wait_for(lambda: tried() and old.is_idle() and len(old.queue()) == len(earlier) + 1,
             "a message to be deferred")
    [id] = set(old.queue()) - earlier
    return id


def fill_queue(old, far):
    def submit(name, *others):
        far.replies[f"{name}@far.test"] = "450 4.2.0 Later"
        with smtplib.SMTP("127.0.0.1", 25, "client.test", PATIENCE) as smtp:
            dsn = name == "dsn"
            smtp.sendmail("sue@far.test", [f"{each}@far.test" for each in (*others, name)],
                          message(name, From="sue@far.test"), ["RET=HDRS", "ENVID=e1"] * dsn,
                          ["NOTIFY=FAILURE", "ORCPT=rfc822;first@far.test"] * dsn)
        return lambda: any(f"<{name}@far.test>" in each for each in far.commands)

    queue_one(old, lambda: submit("partly", "early"))
    queue_one(old, lambda: submit("dsn"))
    old.hold(queue_one(old, lambda: submit("held")))


def start(host):
    """As the unit does, but with a log that the test can read."""
    host.sh(f"echo 'log = /var/log/mail.log' >>{host.config}")
    return host.start()


def probe_old(world, old, probes):
    expected = {str(each): each.goes for each in probes}
    return world.probe(probes, lambda courses: places(courses) == expected and not old.queue())


def go_back(world, old):
    """By the manual, with the harness in place of systemctl and apt."""
    page = read_page("moving.md").split("## The way back")[1]
    flush, save, restore, submit = blocks(page.replace("postfix", type(old).__name__.lower()))
    old.host.stop()
    carry_out(old.host, [flush, save])
    assert not old.host.queue()
    world.restore_tls()
    old.install("jq")
    carry_out(old.host, [restore])
    old.start()
    carry_out(old.host, [submit])
    wait_for(lambda: subjects(world, "secret") != [[]], "the saved mail")


def probe_ringtwice(world, probes):
    """It has queued a probe before it accepts that, so an empty queue means that all is done."""
    return world.probe(probes, lambda courses: not world.host.queue())


def subjects(world, *names):
    arrivals = world.arrivals()
    return [[each.recipient for each in arrivals[name]] for name in names]


@pytest.mark.parametrize("set_up", [postfix_satellite, exim_satellite, sendmail_satellite,
                                    postfix_mx, exim_mx, sendmail_mx])
def test_mail_keeps_its_course(set_up, world, old_server, apt, package):
    name, role = set_up.__name__.split("_")
    host, far = world.host, world.sinks["mx" if role == "mx" else "relay"]
    old = old_server(name, "libsasl2-modules", *["procmail"] * (role == "mx"))
    probes = set_up(old)
    old.start()
    before = probe_old(world, old, probes)
    fill_queue(old, far)

    said = apt("install", "--autoremove", package)
    assert "HELD" not in said and "hold_remote_mail" not in host.path(host.config).read_text(), said
    far.replies.clear()
    far.commands.clear()
    start(host)
    wait_for(lambda: {"partly@far.test", "dsn@far.test"} <= set(far.recipients)
             and len(host.queue()) == 1, "the imported mail to leave")
    assert subjects(world, "partly", "dsn", "held") == [
        ["early@far.test", "partly@far.test"], ["dsn@far.test"], []]
    for parameter in "RET=HDRS", "ENVID=e1", "NOTIFY=FAILURE", "ORCPT=rfc822;first@far.test":
        assert parameter in " ".join(far.commands)
    host.ringtwice("release", *host.queue())
    host.wait_for_empty_queue()
    assert differences(before, probe_ringtwice(world, probes)) == {}, said

    old.purge()
    host.restart().ringtwice("check")
    assert differences(before, probe_ringtwice(world, probes)) == {}
    assert subjects(world, "partly", "dsn", "held") == [
        ["early@far.test", "partly@far.test"], ["dsn@far.test"], ["held@far.test"]]
    assert all(re.fullmatch(r"probe .*|partly|dsn|held", each) for each in world.arrivals())

    if role == "satellite":
        impostor = world.strip_tls()
        host.restart().sendmail("ann@far.test", input=message("secret"))
        host.wait_for_log(r"deferred to=<ann@far\.test>.*TLS")
        assert impostor.connections > 0 and subjects(world, "secret") == [[]]
        go_back(world, old)
        assert differences(before, probe_old(world, old, probes)) == {}
        assert subjects(world, "secret") == [["ann@far.test"]]
    else:
        # The comparison must notice a planted difference.
        host.sh(f"echo 'relay_networks = {STRANGER}' >>{host.config}; rm /home/pat/.procmailrc")
        host.restart()
        assert set(differences(before, probe_ringtwice(world, probes))) >= {
            str(Probe("ann@far.test", "", STRANGER)), str(Probe("pat@corp.test", "", STRANGER))}

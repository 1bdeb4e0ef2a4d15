"""Mail to and from real servers: Dovecot by LMTP, and Postfix and Exim in both directions."""
import email
import email.policy

import pytest

from harness import listening, message, unpack, wait_for
from harness.dovecot import install_stock_dovecot, is_older, run_dovecot, start_dovecot
from outbound import GREETING, delivery, ehlo, report, send, statuses

BODY = ".a leading dot\nund ein Grüß\n"
MESSAGE = message(body=BODY, MIME_Version="1.0", Content_Type="text/plain; charset=utf-8",
                  Content_Transfer_Encoding="8bit")


@pytest.fixture(scope="module")
def dovecot_package():
    return unpack("dovecot-core", "dovecot-lmtpd")


@pytest.fixture(scope="module")
def postfix_package():
    return unpack("postfix")


@pytest.fixture(scope="module")
def exim_package():
    return unpack("exim4-base", "exim4-daemon-light")


def wait_for_maildir(host, path):
    [file] = wait_for(lambda: list(host.path(path).glob("new/*")), f"a message in {path}")
    return email.message_from_bytes(file.read_bytes(), policy=email.policy.default)


@pytest.fixture
def dovecot(dovecot_package, host):
    start_dovecot(host, dovecot_package, "ann@far.test:\nalice@mta.test:\n")


def test_lmtp_over_tcp_to_dovecot(dovecot, host):
    host.configure(route="far.test 127.0.0.2 lmtp").start()
    send(host, ["nobody@far.test", "ann@far.test"], MESSAGE)
    assert wait_for_maildir(host, "/home/bob/ann@far.test").get_content() == BODY
    assert statuses(host) == ["5.1.1"]


def test_dovecot_keeps_the_mailboxes_behind_a_unix_socket(dovecot, host):
    host.configure(mailbox_lmtp="/run/dovecot/lmtp", rewrite="* @elsewhere.test",
                   tls_policy="* verified").start()
    host.sendmail("alice", user="bob")
    assert wait_for_maildir(host, "/home/bob/alice@mta.test")["Return-Path"] == "<bob@mta.test>"


def test_debians_stock_dovecot_keeps_the_mailboxes_of_system_users(dovecot_package, host, ca):
    install_stock_dovecot(host, dovecot_package, ca.issue("mta.test"))
    if not is_older(host):
        pytest.skip("these are the stock settings of Dovecot 2.3")
    run_dovecot(host)
    host.configure(mailbox_lmtp="/run/dovecot/lmtp", virtual_domains="shop.test",
                   virtual_aliases=host.write("/etc/virtual", "pat@shop.test pat@shop.test\n"))
    host.start().send(["alice@mta.test", "bob+tag@mta.test", "pat@shop.test"], sender="bob")
    # The user pat is someone else than pat@shop.test, whom Dovecot does not know.
    host.wait_for_log("failed to=<pat@shop.test>")
    host.wait_for_empty_queue()
    assert [sorted(each["Subject"] for each in host.mailbox(user))
            for user in ("alice", "bob", "pat")] == [
        ["test"], ["Undelivered mail: returned to sender", "test"], []]


@pytest.mark.parametrize("namesake", [None, "routed", "virtual"])
def test_a_user_whom_the_lmtp_server_does_not_know_bounces(mta, far_end, namesake):
    """With a default realm, Dovecot would take the bare name for that of a domain's user."""
    def attempt(name):
        return [("MAIL", "250 ok"), (f"RCPT TO:<{name}>", "550 5.1.1 who?")]

    far = far_end([GREETING, ("LHLO", "250 far.test"), *attempt(f"{mta.user}@mta.test"),
                   *([] if namesake else [("RSET", "250 ok"), *attempt(mta.user)])])
    other = f"{mta.user}@shop.test"
    virtual = mta.write("virtual", f"{other}: {other if namesake == 'virtual' else mta.user}\n")
    mta.configure(mailbox_lmtp=f"127.0.0.2:{far.port}", virtual_domains="shop.test",
                  virtual_aliases=virtual,
                  route=f"b.test 127.0.0.2:{far.port} lmtp" if namesake == "routed" else None)
    mta.start()
    mta.send(f"{mta.user}@mta.test", rcpt_options=["NOTIFY=NEVER"])
    mta.wait_for_log("failed to=.*550 5.1.1 who")
    mta.wait_for_empty_queue()


def test_an_alias_that_names_itself_is_a_mailbox_of_the_lmtp_server(dovecot_package, host):
    names = ["ann@shop.test", "ben@shop.test", "cy@all.test", "dee@mta.test"]
    start_dovecot(host, dovecot_package, "".join(f"{name}:\n" for name in names))
    virtual = host.write("/etc/virtual", """ann@shop.test: ann@shop.test
ben@shop.test: ben@shop.test, ann@shop.test
@all.test: cy@all.test
""")
    host.configure(mailbox_lmtp="/run/dovecot/lmtp", virtual_domains="shop.test all.test",
                   virtual_aliases=virtual, aliases="dee: dee\n").start()
    host.send(["ann@shop.test", "Ben+tag@shop.test", "anyone@all.test", "dee@mta.test"])
    host.wait_for_empty_queue()
    for name in names:
        assert wait_for_maildir(host, f"/home/bob/{name}")["Subject"] == "test"
    assert "LMTP to /run/dovecot/lmtp" in host.ringtwice("route", "ann@shop.test").stdout


def test_lmtp_has_a_reply_for_each_accepted_recipient(mta, far_end):
    far = far_end([GREETING, ("LHLO", ehlo("DSN")[1]), ("MAIL", "250 ok"),
                   *(("RCPT", f"{code} x") for code in (250, 450, 250, 250, 250)),
                   ("DATA", "354 go on"), (".", "250 ok\r\n452 4.2.2 full\r\n550 5.2.1 closed")])
    mta.configure(route=f"far.test 127.0.0.2:{far.port} lmtp").start()
    send(mta, [f"{name}@far.test" for name in "abcde"])
    assert statuses(mta) == ["5.2.1"]
    for outcome in ("delivered to=<a@", "deferred to=<b@.*450 x", "deferred to=<c@.*452 4.2.2",
                    "deferred to=<e@.*while waiting for the reply to the message"):
        mta.wait_for_log(outcome)


def start_postfix(host, issued, more=""):
    host.write("/etc/postfix/main.cf", f"""compatibility_level = 3.6
myhostname = far.test
mydestination = far.test
inet_interfaces = 127.0.0.2
inet_protocols = ipv4
maillog_file = /var/log/postfix.log
alias_maps =
home_mailbox = Maildir/
smtpd_peername_lookup = no
smtpd_tls_security_level = encrypt
smtpd_tls_chain_files = {issued.key} {issued.certificate}
smtp_tls_security_level = encrypt
relayhost = [127.0.0.1]
{more}""")
    host.sh("""set -e
        ip address add 127.0.0.2/32 dev lo
        useradd -r postfix; groupadd -r postdrop; mkdir -p /var/spool/postfix
        cd /usr/sbin; chgrp postdrop postdrop postqueue; chmod 2755 postdrop postqueue
        cp /usr/share/postfix/master.cf.dist /etc/postfix/master.cf
        touch /etc/postfix/dynamicmaps.cf; postconf -F '*/*/chroot=n'
        cd /var/spool/postfix; mkdir pid
        install -d -o postfix active bounce corrupt defer deferred flush hold incoming private \
            saved trace /var/lib/postfix
        install -d -o postfix -g postdrop -m 1730 maildrop public""")
    host.spawn("/usr/lib/postfix/sbin/master", "-d")


def start_exim(host, issued):
    host.write("/etc/exim4/exim4.conf", f"""primary_hostname = far.test
local_interfaces = 127.0.0.2
keep_environment =
tls_certificate = {issued.certificate}
tls_privatekey = {issued.key}
dsn_advertise_hosts = *
acl_smtp_rcpt = accept encrypted = *
begin routers
remote:
  driver = manualroute
  route_list = mta.test 127.0.0.1
  self = send
  transport = smtp
users:
  driver = accept
  check_local_user
  transport = maildir
begin transports
smtp:
  driver = smtp
  hosts_require_tls = *
maildir:
  driver = appendfile
  directory = $home/Maildir
  maildir_format
""")
    host.sh("useradd -rU Debian-exim && chmod 4755 /usr/sbin/exim4 && "
            "install -d -o Debian-exim /var/spool/exim4 /var/log/exim4 /run/exim4")
    host.spawn("exim4", "-bdf")


@pytest.mark.parametrize("peer", [start_postfix, start_exim], ids=["Postfix", "Exim"])
def test_mail_in_both_directions_over_tls(postfix_package, exim_package, host, dns, ca, peer):
    dns.domain("far.test", "127.0.0.2")
    ours = ca.issue("mta.test")
    host.configure(tls_certificate=ours.certificate, tls_key=ours.key, tls_ca_file=ca.certificate,
                   tls_policy="far.test verified").start()
    host.add_tree((postfix_package if peer is start_postfix else exim_package).root)
    peer(host, ca.issue("mx.far.test"))
    wait_for(lambda: listening("127.0.0.2", 25), "the other server")

    id = send(host, "bob@far.test", MESSAGE, rcpt_options=["NOTIFY=SUCCESS"])
    assert "over verified TLS" in delivery(host, id)
    assert wait_for_maildir(host, "/home/bob/Maildir").get_content() == BODY
    assert report(host)[0]["Action"] == "delivered", "their report, as we passed the request on"

    # The package has replaced our sendmail with its own.
    host.sendmail("-i", "-f", "bob@far.test", "alice@mta.test", input=MESSAGE)
    [received] = host.wait_for_mail("alice")
    assert received.get_content() == BODY
    assert "ESMTPS" in received["Received"]

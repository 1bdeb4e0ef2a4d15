"""check against a real host: a likely mistake in each setting, and the running daemon."""
import os
import socket

import pytest

ERROR, WARNING = os.EX_CONFIG, os.EX_OK
RELAY = {"smarthost": "relay.test"}
TOKEN = "relay.test me token /usr/sbin/ringtwice-token"
AUTH = {"listen": "127.0.0.1:25 auth plaintext_auth"}
MISTAKES = [
    ({"hostname": "localhost.localdomain"}, WARNING, "give this host's DNS name"),
    ({"origin": "corp.test"}, WARNING, "as root@corp.test, past the aliases"),
    ({"origin": "corp.test", **RELAY}, WARNING, "as root@corp.test, past the aliases"),
    ({"user": "mail"}, WARNING, 'does not belong to "mail"'),
    ({"spool": "/srv/closed/spool"}, ERROR, "the mail user cannot write to /srv/closed/spool"),
    ({"log": "/var/log/absent/mail.log"}, ERROR, "log: cannot use the folder /var/log/absent"),
    ({"log": "/var/log"}, ERROR, "must be a plain file"),
    ({"log": "/srv/frozen/mail.log"}, ERROR, "Read-only file system"),
    ({"listen": "0.0.0.0:2525"}, ERROR, "another program has 0.0.0.0 port 2525"),
    ({"listen": "192.0.2.1:25"}, ERROR, "192.0.2.1 is not an address of this host"),
    ({"listen": ["127.0.0.1:25", "0.0.0.0:25"]}, ERROR, "overlap on port 25"),
    ({"listen": "127.0.0.1:465"}, WARNING, "add the option `tls`"),
    ({"virtual_domains": "shop.test"}, WARNING, "shop.test has no addresses"),
    ({"relay_domains": "mta.test"}, WARNING, "its mail stays here"),
    ({"access": "refuse sender file:/srv/closed/list"}, ERROR, "the mail user cannot read it"),
    ({"message_size_max": "50"}, WARNING, "only 50 bytes"),
    ({"header_size_max": "100"}, WARNING, "header_size_max"),
    ({"recipients_max": "1"}, WARNING, "recipients_max"),
    ({"hops_max": "3"}, WARNING, "hops_max"),
    ({"sessions_max": "1"}, WARNING, "sessions_max"),
    ({"session_errors_max": "1"}, WARNING, "session_errors_max"),
    ({"session_timeout": "5"}, WARNING, "without a unit means seconds"),
    ({"queue_messages_max": "10"}, WARNING, "queue_messages_max"),
    ({"spool_free_min": "100T"}, ERROR, "new mail is refused"),
    ({"tls_certificate": "/srv/other.pem"}, WARNING, "neither for mta.test"),
    ({"auth_passwords": "/srv/empty"}, WARNING, "auth_passwords has no effect"),
    ({"auth_dovecot": "/srv/closed/auth", **AUTH}, ERROR, "may not connect to /srv/closed/auth"),
    ({"auth_senders": "ann ann@mta.test"}, WARNING, "auth_senders has no effect"),
    ({"milter": "127.0.0.1:8891"}, WARNING, "milter: cannot connect"),
    ({"milter_timeout": "1"}, WARNING, "milter_timeout"),
    ({"sendmail_filters": "all"}, WARNING, "without a milter"),
    ({"archive": "archiv"}, WARNING, "archive: the copy is not delivered"),
    ({"text": "aliases = /etc/alias"}, WARNING, "/etc/alias does not exist"),
    ({"text": "aliases = /srv/typo"}, WARNING, "mail for postmaster is not delivered"),
    ({"text": "aliases = /srv/piped"}, WARNING, "no such program (/usr/bin/tiket)"),
    ({"text": "aliases = /srv/stale"}, WARNING, "mail for info is not delivered"),
    ({"text": "aliases = /srv/stale"}, WARNING, "no such list (/srv/staf)"),
    ({"text": "aliases = /srv/stale"}, WARNING, "fra.test does not exist"),
    ({"virtual_aliases": "/srv/virtual"}, WARNING, "mail for info@shop.test is not delivered"),
    ({"virtual_aliases": "/srv/virtual"}, WARNING, "mail for @shop.test is not delivered"),
    ({"catch_all": "patt"}, WARNING, "catch_all: its mail is not delivered"),
    ({"srs_domain": "mta.test"}, WARNING, "without srs_secret"),
    ({"tag_separator": "none"}, WARNING, "would start a tag"),
    ({"forward_file": "$spool/.forward"}, ERROR, "is expanded"),
    ({"mailbox_directory": "/var/mial"}, ERROR, "cannot use the folder /var/mial"),
    ({"maildir": "Mail"}, WARNING, "maildir has no effect"),
    ({"maildir": "/srv/mail/%d/%u", "mailbox_format": "maildir"}, ERROR, "is expanded"),
    ({"maildir": "/srv/mail", "mailbox_format": "maildir"}, ERROR, "the folder /srv/mail"),
    ({"maildir": "/srv/bare", "mailbox_format": "maildir"}, WARNING, "a folder there for each"),
    ({"mailbox_lmtp": "127.0.0.1"}, WARNING, "cannot connect to 127.0.0.1 port 24"),
    ({"mailbox_quota": "500"}, WARNING, "only 500 bytes"),
    ({"mailbox_command": "/usr/bin/procmial -a $EXTENSION"}, ERROR, "run /usr/bin/procmial"),
    ({"mailbox_command": "procmial"}, ERROR, '"procmial" is not in'),
    ({"mailbox_command": "/srv/closed/token"}, WARNING, "not every user can enter"),
    ({"mailbox_command": "/etc/aliases"}, ERROR, "not a program"),
    ({"mailbox_command": 'cat -n "$USER'}, ERROR, "syntax error"),
    ({"mailbox_command_if": ".rc /usr/bin/procmial"}, ERROR, "mailbox_command_if: cannot run"),
    ({"mailbox_command_if": "$home_dir/.rc cat"}, ERROR, "is expanded"),
    ({"command_user": "nobdy"}, ERROR, 'no user "nobdy"'),
    ({"command_user": "root"}, ERROR, "ever run as root"),
    ({"command_timeout": "15"}, WARNING, "command_timeout"),
    ({"smarthost": "realy.test"}, WARNING, "smarthost: cannot use realy.test"),
    ({"smarthost": "relay.test:578"}, WARNING, "cannot connect to relay.test port 578"),
    ({"sender_smarthost": "ann realy.test"}, WARNING, "sender_smarthost: cannot use"),
    ({"fallback_relay": "realy.test"}, WARNING, "fallback_relay: cannot use"),
    ({"route": "a.test realy.test"}, WARNING, "route: cannot use"),
    ({"route": ["* relay.test", "a.test direct"]}, WARNING, "the line for a.test has no effect"),
    ({"rewrite": ["* all@a.test", "root me@a.test"]}, WARNING, "the line for root has no effect"),
    ({"sender_smarthost": ["@a.test direct", "ann@a.test relay.test"]}, WARNING, "comes first"),
    ({"smarthost": "localhost"}, WARNING, "smarthost: cannot use localhost"),
    ({"resolver": "127.0.0.53"}, WARNING, "resolver: cannot connect to 127.0.0.53 port 53"),
    ({"smtp_port": "587"}, WARNING, "set `smarthost"),
    ({"source_address": "192.0.2.1"}, WARNING, "cannot use 192.0.2.1"),
    ({"ip_versions": "6"}, WARNING, "no IPv6 address"),
    ({"dns_timeout": "1"}, WARNING, "dns_timeout"),
    ({"connect_timeout": "1"}, WARNING, "connect_timeout"),
    ({"reply_timeout": "5"}, WARNING, "reply_timeout"),
    ({"tls_policy": ["* may", "a.test verified"]}, WARNING, "that for * comes first"),
    ({"tls_policy": "a.test verified", **RELAY}, WARNING, "its mail goes to the smarthost"),
    ({"login": "smtp.relay.test me password /srv/secret", **RELAY}, WARNING, "no smarthost or"),
    ({"login": "relay.test me password /srv/secret", "pace": "relay.test 9/d login=mee", **RELAY},
     WARNING, "relay.test login=mee has no effect"),
    ({"login": "relay.test me password /srv/empty", **RELAY}, ERROR, "must be the password"),
    ({"login": "relay.test me token /srv/closed/token", **RELAY}, ERROR, "Permission denied"),
    ({"login": "relay.test me token cat /srv/secret", **RELAY}, WARNING, "read /srv/secret"),
    ({"login": f"{TOKEN} /srv/empty", **RELAY}, ERROR, "cannot keep tokens in /srv"),
    ({"login": f"{TOKEN} /etc/tokens/account", **RELAY}, WARNING, "under systemd no tokens"),
    ({"login": TOKEN, **RELAY}, ERROR, "needs the account file"),
    ({"login": f"{TOKEN} /srv/tokens/new", **RELAY}, ERROR, "--authorize /srv/tokens/new`"),
    ({"login": f"{TOKEN} /srv/tokens/typo", **RELAY}, ERROR, "/srv/tokens/typo:1: expected"),
    ({"login": f"{TOKEN} /srv/tokens/root", **RELAY}, ERROR, "use /srv/tokens/root.state"),
    ({"smarthost": "relay.test or plain.test tls=required"}, WARNING, "does not offer STARTTLS"),
    ({"smarthost": "127.0.0.2 tls=verified"}, WARNING, "certificate cannot be verified"),
    ({"smarthost": "relay.test:25 implicit_tls"}, WARNING, "smarthost: TLS is required"),
    ({"login": "plain.test me password /srv/secret", "smarthost": "plain.test",
      "login_unverified": "yes"}, WARNING, "does not offer AUTH"),
    ({"login": "relay.test me password /srv/secret", "smarthost": "relay.test tls=none"}, ERROR,
     "TLS is off for relay.test"),
    ({"hold_remote_mail": "we are moving"}, WARNING, "(we are moving)"),
    ({"text": "retry_file = /etc/retyr"}, WARNING, "/etc/retyr does not exist"),
    ({"retry_interval_max": "24"}, WARNING, "retry_interval_max: 24s"),
    ({"retry_data_expire": "7"}, WARNING, "retry_data_expire"),
]
SOUND = [
    {},
    {"rewrite": ["root me@a.test", "* all@a.test"], "route": ["a.test direct", "* relay.test"]},
    {"text": "maildir = ~/Maildir", "mailbox_format": "maildir"},
    {"origin": "corp.test", "local_domains": "mta.test corp.test"},
    {"origin": "corp.test", "text": "aliases = /srv/empty", **RELAY},
    {"mailbox_command": 'exec cat >>"$HOME/mail"', "catch_all": "pat", "archive": "bob"},
    {"mailbox_format": "maildir", "maildir": "Mail", "mailbox_directory": "/absent"},
    {"text": "aliases = /srv/refusing"},
    {"login": "relay.test me token touch ran", "tls_policy": "relay.test verified", **RELAY},
    {"login": f"{TOKEN} /srv/tokens/account", **RELAY},
    {"login": "relay.test me password /srv/secret", "pace": "relay.test 9/d login=Me", **RELAY},
    {"login": "relay.test me password /srv/secret", "route": "a.test relay.test"},
]


def check(host, **options):
    return host.ringtwice("check", env=host.without_leak_check(), **options)


@pytest.fixture
def planted(host, dns, sink, ca, cleanup):
    dns.host("relay.test", "127.0.0.2")
    dns.host("plain.test", "127.0.0.3")
    host.relay = sink(tls=ca.issue("relay.test").server_context(),
                      extensions=["AUTH PLAIN XOAUTH2"])
    sink("127.0.0.3")
    host.write("/etc/ssl/certs/ca-certificates.crt", ca.certificate.read_bytes())
    cleanup.enter_context(socket.create_server(("127.0.0.7", 2525)))
    other = ca.issue("other.test")
    host.sh("""set -e; mount -t tmpfs -o mode=755 none /srv; cd /srv
        mkdir -m 700 closed frozen; mount --bind -o ro frozen frozen
        cp -a /var/spool/ringtwice closed/spool; cp /bin/true closed/token; : >closed/list
        mkdir -p bare tokens /etc/tokens /run/systemd/system; chown ringtwice tokens /etc/tokens
        printf 'token_url = https://a.test\\nclient_id = a\\n' >tokens/new
        cp tokens/new tokens/account; cp tokens/new tokens/root
        echo 'clientid = a' >tokens/typo; : >tokens/root.state
        install -o ringtwice /dev/null tokens/account.state
        printf 'postmaster: a@fra.test\\ninfo: patt\\nall: :include:/srv/staf\\n' >stale
        printf 'shop.test x\\ninfo@shop.test patt\\n@shop.test bobb\\n' >virtual
        printf 'postmaster: pat\\ncarol: :fail: Gone\\nsales: carol\\n' >refusing
        echo 'postmaster: "|/usr/bin/tiket -q"' >piped
        echo 'postmaster: patt' >typo; install -m 640 -g ringtwice /dev/null empty
        umask 077; echo word >secret; cat >other.pem""",
            input=other.certificate.read_text() + other.key.read_text())
    return host


def test_each_mistake_is_named_and_sound_settings_are_well(planted):
    host, usual = planted, dict(planted.settings)

    def outcome(settings):
        host.settings = dict(usual)
        return check(host.configure(**{"text": "", **settings}), status=None)

    for settings in SOUND:
        done = outcome(settings)
        assert "all is well" in done.stdout, (settings, done.stderr)
        assert ("`ringtwice probe" in done.stdout) == ("login" in settings)
    missed = [(settings, done.returncode, done.stderr) for settings, status, words in MISTAKES
              if (done := outcome(settings)).returncode != status or words not in done.stderr]
    assert not missed
    assert not host.relay.commands


def test_a_host_that_only_relays_needs_neither_port_25_nor_mailboxes(host, cleanup):
    cleanup.enter_context(socket.create_server(("127.0.0.1", 25)))
    assert "needs --no-listen" in check(host.configure(listen=None)).stderr
    assert "all is well" in check(host.start("--no-listen")).stdout
    assert "listen has no effect" in check(host.configure(listen="0.0.0.0:25")).stderr
    host.sh("mount -o remount,ro /var/mail")
    assert "/var/mail: Read-only file system" in check(host).stderr


def test_a_file_that_is_closed_to_the_caller_does_not_count_as_changed(host):
    host.sh("""set -e; install -d -m 750 -g ringtwice /etc/closed; cd /etc/closed
        echo '* * F,5d,1h' >retry; printf 'shop.test anything\\n' >virtual""")
    host.configure("retry_file = /etc/closed/retry", virtual_aliases="/etc/closed/virtual").start()
    said = check(host, user="alice").stderr
    assert "only root can check it" in said and "not loaded" not in said


def test_it_tells_what_the_daemon_has_not_loaded(host, cleanup):
    host.configure(virtual_aliases=host.write("/etc/virtual", ""))
    host.start("-O", "Timeout.queuewarn=1h")
    assert "all is well" in check(host).stdout
    assert "only root can check" in check(host, user="alice").stderr

    host.configure(listen="0.0.0.0:25", hops_max=50, retry="* * F,5d,1h\n")
    assert check(host).stderr == ("ringtwice: warning: the daemon has not loaded the change to "
                                  f"listen, hops_max, {host.retry_file}; run `ringtwice reload`\n")
    host.run("cp", host.config, "/etc/ringtwice/draft")
    assert "all is well" in host.ringtwice("check", "-C", "/etc/ringtwice/draft").stdout

    host.sh("ip address add 192.0.2.1/32 dev lo")
    with socket.create_server(("192.0.2.1", 25)):
        assert "another program has" in check(host, status=ERROR).stderr
    host.ringtwice("reload")
    assert "all is well" in check(host).stdout
    host.write("/etc/virtual", "shop.test anything\nann@shop.test pat\n")
    assert "not loaded the change to the domains of /etc/virtual" in check(host).stderr

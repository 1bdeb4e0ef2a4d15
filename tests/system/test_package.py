"""The Debian package: its questions, its upgrade, and what can go wrong while it moves in.

test_moving.py has the moves that go well.
"""
import re
import subprocess

import pytest

from harness import PATIENCE, listening, message, packaging, wait_for
from harness.apt import INSTALL_PATIENCE
from harness.mta import read_text

pytestmark = pytest.mark.slow

FIRST_RELEASE = "e67058c0979d38126c3f9384ea6da72819ac30b1"
QUIET = {"DEBIAN_FRONTEND": "noninteractive"}
# In place of systemd, it notes what a unit would find if it were started.
SYSTEMCTL = """#!/bin/sh
case "$*" in
*is-enabled*) echo enabled ;;
*start*ringtwice.service*) { echo "$*"; ringtwice config; mailq; } >/run/started ;;
esac
"""


@pytest.fixture
def host(package, apt, bare_host):
    return bare_host


@pytest.fixture
def relay(dns, sink):
    dns.host("relay.test", "127.0.0.3")
    return sink("127.0.0.3")


@pytest.fixture
def mx(dns, sink):
    """Where far.test's mail goes if the smarthost is forgotten."""
    dns.domain("far.test", "127.0.0.2")
    return sink("127.0.0.2")


def text(host, name):
    return read_text(host.path(name))


def settings(host):
    return [line for line in text(host, host.config).splitlines() if line and line[0] != "#"]


def reconfigure(apt, **answers):
    apt.preseed("ringtwice", **answers)
    return apt.host.run("dpkg-reconfigure", "ringtwice", env=QUIET,
                        timeout=INSTALL_PATIENCE).stderr


def dpkg(host, *arguments):
    return host.run("dpkg", *arguments, env=QUIET, timeout=INSTALL_PATIENCE).stderr


def imitate_systemd(host):
    host.write("/usr/bin/systemctl", SYSTEMCTL, 0o755)
    host.sh("mkdir -p /run/systemd/system")


def assert_remote_mail_is_held(host, said, reason, *sinks):
    assert "REMOTE MAIL IS HELD" in said and reason in " ".join(said.split())
    host.sendmail("-odi", "ann@far.test", "bob@mta.test")
    host.sendmail("-qf")
    assert len(host.mailbox("bob")) == 1 and not any(each.connections for each in sinks)
    assert reason in host.run("mailq").stdout
    assert reason in host.ringtwice("status", status=None).stdout


def test_package_passes_lintian(host, package):
    host.run("lintian", "--fail-on", "error,warning", package, timeout=30 * PATIENCE)


def test_unasked_install_delivers_a_users_mail_and_a_purge_keeps_the_queue(host, apt, package):
    host.write("/etc/aliases", "postmaster: pat\n")
    apt("install", package)
    assert (settings(host), text(host, "/etc/mailname")) == ([], "mta.test\n")
    assert text(host, "/etc/aliases") == "postmaster: pat\n"
    assert host.path("/etc/fail2ban/filter.d/ringtwice.conf").exists()
    enabled = host.sh("ls /etc/systemd/system/*.wants").stdout.split()
    assert [unit for unit in enabled if "ringtwice" in unit] == ["ringtwice.service"]

    host.run("/usr/lib/sendmail", "bob", user="alice", input=message("waiting"))
    host.write("/var/spool/ringtwice/settings.last", "", owner="ringtwice")
    apt("purge", "ringtwice")
    assert not list(host.spool.glob("*.last"))
    assert not host.path("/usr/sbin/sendmail").exists() and not host.path("/etc/ringtwice").exists()
    apt("install", package)
    host.configure().start().sendmail("bob", user="alice", input=message("new"))
    assert {each["Subject"] for each in host.wait_for_mail("bob", 2)} == {"waiting", "new"}


def test_answers_can_be_preseeded_and_changed_and_spare_what_was_edited(host, apt, package, relay):
    apt.preseed("ringtwice", mailname="corp.test", smarthost="relay.test",
                root_address="ops@far.test")
    apt.ask_early()
    assert "Preconfiguring" in apt("install", package)
    host.sendmail("-odi", "postmaster")
    assert [(each.sender, *each.recipients) for each in relay.messages] == [
        ("root@corp.test", "ops@far.test")]

    host.sh(f"""sed -i 's/^smarthost.*/smarthost=mine.test  # mine/' {host.config}
        echo 'queue_warn = 1h' >>{host.config}; echo mine.test >/etc/mailname
        sed -i 's/^root:.*/root: bob,\\n  pat/' /etc/aliases; echo 'team: bob' >>/etc/aliases""")
    files = host.config, "/etc/aliases", "/etc/mailname"
    edited = [text(host, name) for name in files]
    reconfigure(apt)
    assert [text(host, name) for name in files] == edited

    mine = ["smarthost=mine.test  # mine", "queue_warn = 1h"]
    reconfigure(apt, kind="internet", local_domains="corp.test, shop.test", root_address="alice")
    assert "listen = 0.0.0.0:25" in settings(host) and settings(host)[:2] == mine
    assert settings(host)[-1] == "local_domains = corp.test shop.test"
    assert text(host, "/etc/aliases") == edited[1].replace("bob,\n  pat", "alice")

    good = text(host, host.config)
    assert "stays as it was" in reconfigure(apt, smarthost="relay.test:port")
    assert text(host, host.config) == good

    reconfigure(apt, kind="local")
    assert [line.split()[0] for line in settings(host)[2:]] == ["local_domains", "route"]
    assert "ann@far.test" in host.sendmail("-bv", "ann@far.test", status=67).stdout
    reconfigure(apt, kind="direct")
    assert [line.split()[0] for line in settings(host)] == ["queue_warn", "local_domains"]


def test_questions_are_asked_until_a_wrong_answer_is_corrected(host, apt, package, mx, relay):
    def ask(*command, answers):
        return host.run(*command, input=answers, env={"DEBIAN_FRONTEND": "teletype"},
                        timeout=INSTALL_PATIENCE)

    asked = ask("dpkg", "--install", package, answers="2\ncorp.test\nrelay.test:port\npat\n")
    for question in "Kind of mail server", "Mail name", "Smarthost", "Recipient of root's mail":
        assert question in asked.stdout
    assert_remote_mail_is_held(host, asked.stderr, "dpkg-reconfigure ringtwice", mx, relay)

    ask("dpkg-reconfigure", "ringtwice", answers="2\ncorp.test\nrelay.test\npat\n")
    host.sendmail("-qf")
    assert (relay.recipients, mx.connections) == (["ann@far.test"], 0)
    assert "\nroot: pat\n" in text(host, "/etc/aliases")


@pytest.fixture(scope="module")
def first_release():
    return packaging.released(FIRST_RELEASE)


@pytest.mark.parametrize("edited", [False, True], ids=["as shipped", "edited"])
def test_upgrade_keeps_settings_queue_and_course(first_release, host, apt, package, mx, relay,
                                                 edited):
    def probe():
        host.sendmail("ann@far.test", "postmaster", "bob", user="alice")
        host.sendmail("-q")
        arrived = far.messages.pop()
        assert far.messages == []
        return (arrived.sender, arrived.message["From"], arrived.recipients,
                [len(host.mailbox(user)) for user in ("pat", "bob")],
                host.sh("rm /var/mail/*").stdout)

    far = relay if edited else mx
    host.write("/etc/mailname", "corp.test\n")
    host.write("/etc/aliases", "postmaster: pat\n")
    apt("install", first_release)
    if edited:
        host.sh(f"""echo 'smarthost = relay.test' >>{host.config}
            echo '* * F,9d,1h' >{host.retry_file}; echo '# mine' >>/etc/logrotate.d/ringtwice""")
    before = probe()
    far.replies["late@far.test"] = ["450 4.2.0 Later"]
    host.sendmail("-odi", "early@far.test", "late@far.test")
    queued = host.queue()
    files = host.config, host.retry_file, "/etc/aliases", "/etc/mailname"
    kept = [text(host, name) for name in files]

    imitate_systemd(host)
    # With nothing to read, a prompt of dpkg's would fail, and one of debconf's would be shown.
    said = apt("install", package, env={"DEBIAN_FRONTEND": "teletype", "DEBIAN_PRIORITY": "low"})
    assert "Configuring ringtwice" not in said and "Configuration file" not in said
    pinned = re.compile(r"(?m)^origin = mta\.test .*\n")  # as /etc/mailname counts from now on
    assert [pinned.sub("", text(host, name)) for name in files] == kept and host.queue() == queued
    assert "restart" in text(host, "/run/started")
    host.sendmail("-qf")
    assert far.recipients == ["early@far.test", "late@far.test"]
    far.messages.clear()
    assert probe() == before


@pytest.fixture
def postfix(host, old_server, mx, relay):
    """A satellite that has never run, with one message in its queue."""
    server = old_server("postfix").configure(relayhost="[relay.test]", myorigin="corp.test")
    host.sendmail("old@far.test", user="alice")
    return server


def test_mail_from_the_middle_of_the_install_waits_for_the_settings(postfix, host, package, mx,
                                                                    relay):
    postfix.configure(mydestination="mta.test corp.test", mailbox_command="cat >>sorted")
    postfix.remove()
    dpkg(host, "--unpack", package)
    host.sendmail("-odi", "new@far.test", "bob")
    cron = host.spawn("sh", "-c", "echo Subject: cron | sendmail -i cron@far.test bob",
                      user="alice", stderr=subprocess.PIPE)
    assert any(b"waiting for the install" in line for line in cron.stderr)
    host.sh("touch -d '1 hour ago' /var/lib/ringtwice/predecessor")  # an install that was given up
    host.sendmail("bob", user="alice", input=message("saved"), status=75)
    assert "Subject: saved" in text(host, "/home/alice/dead.letter")
    host.sendmail("-q", status=None)
    assert (relay.connections, host.mailbox("bob")) == (0, [])

    imitate_systemd(host)
    dpkg(host, "--configure", "ringtwice")
    at_the_start = text(host, "/run/started")
    assert "relay.test" in at_the_start and "old@far.test" in at_the_start
    assert cron.wait(PATIENCE) == 0
    host.sendmail("-q")
    assert sorted((each.sender, *each.recipients) for each in relay.messages) == [
        ("alice@corp.test", "cron@far.test"), ("alice@corp.test", "old@far.test"),
        ("root@corp.test", "new@far.test")]
    assert text(host, "/home/bob/sorted").count("Subject:") == 2 and mx.connections == 0

    # In the middle of an upgrade, all users can send.
    dpkg(host, "--unpack", package)
    host.sendmail("bob", user="alice")


def test_repeated_installs_repeat_no_mail(postfix, host, apt, package, mx, relay):
    postfix.remove()
    dpkg(host, "--unpack", package)
    dpkg(host, "--remove", "ringtwice")
    assert "then run: ringtwice daemon" in " ".join(dpkg(host, "--install", package).split())
    imported, queued = settings(host), host.queue()
    assert len(queued) == 1
    for removal in None, "--remove", "--purge":
        if removal:
            dpkg(host, removal, "ringtwice")
        dpkg(host, "--install", package)
        assert (settings(host), host.queue()) == (imported, queued), removal
    host.sendmail("new@far.test", user="alice")
    host.sendmail("-q")
    assert (sorted(relay.recipients), mx.connections) == (["new@far.test", "old@far.test"], 0)


def test_what_cannot_be_carried_over_holds_remote_mail(postfix, host, apt, package, mx, relay):
    postfix.configure(transport_maps="mysql:/etc/postfix/routes.cf")
    apt.ask_early()
    apt.preseed("ringtwice", smarthost="unused.test", root_address="unused")
    said = apt("install", "--purge", package)
    imported = [text(host, name) for name in (host.config, "/etc/aliases")]
    reconfigure(apt)
    assert [text(host, name) for name in (host.config, "/etc/aliases")] == imported
    assert "mysql:" in said and not host.path("/etc/postfix").exists()
    [reason] = [line.split(" = ")[1].split(" #")[0].strip() for line in settings(host)
                if line.startswith("hold_remote_mail")]
    assert_remote_mail_is_held(host, said, reason, mx, relay)
    assert "mysql:" in host.sh("tar -xOf /var/backups/postfix-* etc/postfix/main.cf").stdout

    host.sh(f"sed -i /^hold_remote_mail/d {host.config}")
    host.sendmail("-qf")
    assert sorted(relay.recipients) == ["ann@far.test", "old@far.test"]


def test_failed_import_holds_remote_mail(postfix, host, apt, package, mx, relay):
    host.sh("rm /etc/postfix/main.cf")
    assert_remote_mail_is_held(host, apt("install", package), "could not be imported", mx, relay)


def leave_running(host):
    """The package's scripts may not stop the old server, and do not wait for it."""
    host.write("/usr/sbin/policy-rc.d", "#!/bin/sh\nexit 101\n", 0o755)
    host.write("/usr/bin/sleep", "#!/bin/sh\n", 0o755)


def test_install_stops_short_of_the_purge_while_postfix_runs(postfix, host, apt, package, mx,
                                                             relay):
    postfix.configure(defer_transports="smtp").start()
    wait_for(lambda: postfix.is_idle() and postfix.queue(), "Postfix to take up its mail")
    host.sh("sed -i /^defer_transports/d /etc/postfix/main.cf")
    leave_running(host)
    said = apt("install", "--purge", package, status=100)
    assert_remote_mail_is_held(host, said, "the queue of postfix could not be imported", mx, relay)

    host.sh("kill $(cat /var/spool/postfix/pid/master.pid)")
    postfix.wait_until_gone()
    dpkg(host, "--configure", "ringtwice")
    host.sendmail("-qf")
    assert sorted(relay.recipients) == ["ann@far.test", "old@far.test"]


def test_remote_mail_is_held_while_exim_runs(host, old_server, apt, package, mx, relay):
    exim = old_server("exim").configure(dc_eximconfig_configtype="smarthost",
                                        dc_smarthost="relay.test")
    host.spawn("exim4", "-bd")
    wait_for(lambda: listening("127.0.0.1", 25), "Exim")
    host.sendmail("-odq", "old@far.test")
    leave_running(host)
    said = apt("install", package)
    assert_remote_mail_is_held(host, said, "the queue of exim could not be imported", mx, relay)

    host.sh("kill $(cat /run/exim4/exim.pid)")
    exim.wait_until_gone()
    exim.purge()
    host.ringtwice("import", "exim", "--queue", "--write")
    host.sh(f"sed -i /^hold_remote_mail/d {host.config}")
    host.sendmail("-qf")
    assert sorted(relay.recipients) == ["ann@far.test", "old@far.test"]


def test_only_the_last_server_counts_and_only_if_it_was_there_lately(postfix, host, old_server,
                                                                     apt, package):
    def install():
        said = apt("install", package)
        found = [line for line in settings(host) if line.startswith(("smarthost", "hold"))]
        assert not host.queue(), "mail was taken from a server that is long gone"
        apt("purge", "ringtwice")
        return said, " ".join(found)

    exim = old_server("exim").configure(dc_eximconfig_configtype="smarthost",
                                        dc_smarthost="exims.test")
    host.sh("touch -d '1 hour ago' /var/lib/dpkg/info/postfix.list; touch /etc/postfix/main.cf")
    assert "exims.test" in install()[1]

    exim.purge()
    assert install()[1] == ""

    host.sh("touch -d '1 year ago' /var/lib/dpkg/info/postfix.list; rm /var/log/dpkg.log")
    assert install()[1] == ""


def test_own_settings_and_own_answers_win_over_the_import(postfix, host, apt, package):
    apt.preseed("ringtwice", **{"import": "false"}, smarthost="answer.test")
    apt("install", package)
    assert (settings(host), host.queue()) == (["smarthost = answer.test"], [])
    apt("purge", "ringtwice")

    host.write(host.config, "smarthost = mine.test\n")
    apt("install", package)
    assert settings(host) == ["smarthost = mine.test"] and "old@far.test" in host.mailq()


def test_unknown_server_holds_remote_mail_if_nobody_answers(host, apt, package, mx):
    host.write(f"{host.folder}/other/DEBIAN/control",
               "Package: other-mta\nVersion: 1\nArchitecture: all\nMaintainer: nobody\n"
               "Description: stands for nullmailer and the like\nProvides: mail-transport-agent\n")
    host.write(f"{host.folder}/other/DEBIAN/postrm", "#!/bin/sh\n", 0o755)
    host.sh("dpkg-deb --build other && dpkg --install other.deb", cwd=host.folder)
    assert_remote_mail_is_held(host, apt("install", package), "other-mta cannot be imported", mx)

"""ringtwice import: how it reads and writes, and what the settings from Postfix then do."""
import os
import re
import smtplib
import stat

import pytest

from harness import PATIENCE, build, debian, wait_for
from harness.dovecot import install_stock_dovecot, is_older, run_dovecot
from outbound import Accounts

needs_root = pytest.mark.skipif(os.getuid() != 0, reason="needs root")

# What Debian's package adds to its main.cf, whatever the answers.
STOCK = """
smtpd_relay_restrictions = permit_mynetworks permit_sasl_authenticated defer_unauth_destination
myhostname = mx.corp.test
alias_maps = hash:/etc/aliases
alias_database = hash:/etc/aliases
myorigin = /etc/mailname
mydestination = $myhostname, corp.test, localhost.corp.test, , localhost
relayhost =
mynetworks = 127.0.0.0/8 [::ffff:127.0.0.0]/104 [::1]/128
mailbox_size_limit = 0
recipient_delimiter = +
inet_interfaces = all
inet_protocols = all
"""


@pytest.fixture(scope="module")
def postfix():
    return debian.unpack("postfix")


class Old:
    """Postfix's files under a folder, and their import into the settings of `mta`."""

    def __init__(self, mta):
        self.mta = mta
        self.root = mta.mkdir("old")
        self.tables = mta.folder / "from-postfix"
        self.write("etc/mailname", "corp.test\n")
        self.write("etc/aliases", f"root: {mta.user}\n")
        self.write("etc/postfix/master.cf", f"127.0.0.1:{mta.port} inet n - y - - smtpd\n")
        self.configure("")

    def write(self, name, text, mode=0o644):
        (self.root / name).parent.mkdir(parents=True, exist_ok=True)
        return self.mta.write(f"old/{name}", text, mode)

    def configure(self, text):
        self.write("etc/postfix/main.cf", f"compatibility_level = 3.6\n{STOCK}{text}\n"
                   f"mail_spool_directory = {self.mta.mailboxes}\nforward_path =\n")

    def words(self, *options):
        return self.mta.command("ringtwice", "import", "postfix", "--settings", "--root", self.root,
                                *options)

    def run(self, *options, status=0):
        done = self.mta.run(*self.words(*options), status=status)
        return done.stdout + done.stderr


@pytest.fixture
def old(mta):
    return Old(mta)


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.glob("**/*")}


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("answers, way, listens", [
    ("", "SMTP to the MX hosts of far.test", "0.0.0.0:25"),
    ("relayhost = [smtp.isp.test]", "SMTP to smtp.isp.test", "0.0.0.0:25"),
    ("relayhost = [smtp.isp.test]\ninet_interfaces = loopback-only\n"
     'mailbox_command = procmail -a "$EXTENSION"', "SMTP to smtp.isp.test", "127.0.0.1:25"),
    ("default_transport = error\nrelay_transport = error\ninet_interfaces = loopback-only",
     "5.7.1", "127.0.0.1:25"),
], ids=["site", "smarthost", "satellite", "local-only"])
def test_debians_configurations_leave_nothing_out(postfix, old, answers, way, listens):
    samples = postfix / "usr/share/postfix"
    old.write("etc/postfix/master.cf", (samples / "master.cf.dist").read_text())
    old.write("etc/postfix/main.cf", (samples / "main.cf.debian").read_text()
              + (samples / "main.cf.tls").read_text() + STOCK + answers)
    old.write("etc/ssl/certs/ssl-cert-snakeoil.pem", "")
    old.write("etc/ssl/private/ssl-cert-snakeoil.key", "")
    assert "not carried over" not in old.run("--write")
    assert re.findall(r"listen = (\d\S+)", old.mta.config.read_text()) == [listens]
    said = old.mta.ringtwice("route", "bob@far.test", "root", status=None).stdout
    assert way in said and f"mailbox of {old.mta.user}" in said.replace("command", "mailbox")


def test_the_defaults_are_those_of_postconf(postfix, old):
    listing = old.mta.run(postfix / "usr/sbin/postconf", "-d",
                          env={"LD_LIBRARY_PATH": str(postfix / "usr/lib/postfix")}).stdout
    real = dict(re.findall(r"(?m)^(\w+) = ?(.*)", listing))
    source = (build.SOURCE / "src/import/postfix/defaults.c").read_text()
    ours = dict(re.findall(r'\{"(\w+)",\s+"(.*)"\}', re.sub(r'"\n\s+"', "", source)))
    assert len(ours) > 40 and ours == {name: real[name] for name in ours}


def test_an_entry_that_only_the_compiled_table_has_is_read(postfix, old):
    table = old.write("etc/postfix/virtual", "".join(f"u{n}@corp.test root\n" for n in range(300)))
    settings = old.write("postmap/main.cf", "mail_owner = daemon\nsetgid_group = mail\n")
    os.utime(settings, (0, 0))  # Postfix waits for a file that has just changed

    def postmap(kind, *options, **more):
        old.mta.run(postfix / "usr/sbin/postmap", "-c", settings.parent, *options,
                    f"{kind}:{table}", env={"LD_LIBRARY_PATH": str(postfix / "usr/lib/postfix")},
                    **more)

    os.chown(table.parent, table.stat().st_uid, table.stat().st_gid)
    for kind in "hash", "btree":
        os.utime(table, (1000, 1000))
        old.configure(f"virtual_alias_maps = {kind}:/etc/postfix/virtual")
        postmap(kind)
        assert "not carried over" not in old.run()
        postmap(kind, "-i", input="more@corp.test root\n")
        assert "# /etc/postfix/virtual.db\nmore@corp.test: root\n" in old.run()
        text = table.rename(table.with_name("deleted"))
        assert old.run().count("@corp.test: root\n") == 301
        text.rename(table)
        postmap(kind, "-i", input=f"long@corp.test {'root, ' * 2000}\n")
        assert "virtual.db has entries that are too long" in old.run(status=1)
        os.utime(table.with_suffix(".db"), (0, 0))
        assert "edited after /etc/postfix/virtual.db was built" in old.run()
        table.with_suffix(".db").unlink()


def test_a_satellite_logs_in_to_its_smarthost(old, dns, sink, ca):
    password = "s3cret #word"
    dns.host("smtp.isp.test", "127.0.0.2")
    relay = sink(tls=ca.issue("smtp.isp.test").server_context(), authenticator=Accounts(password),
                 auth_required=True)
    old.write("etc/postfix/ca.pem", ca.certificate.read_text())
    old.write("etc/postfix/sasl", f"[smtp.isp.test]:{relay.port} me:{password}\n", 0o600)
    old.configure(f"relayhost = [smtp.isp.test]:{relay.port}\nsmtp_tls_security_level = secure\n"
                  "smtp_tls_CAfile = $config_directory/ca.pem\nsmtp_sasl_auth_enable = yes\n"
                  "smtp_sasl_password_maps = hash:/etc/postfix/sasl\n"
                  "smtp_generic_maps = inline:{@corp.test=me@isp.test}")
    before = snapshot(old.mta.folder)
    shown = old.run()
    assert re.search(r"\nsmarthost = smtp.isp.test:\d+ tls=verified +# /etc/postfix/main.cf:15\n",
                     shown)
    assert snapshot(old.mta.folder) == before
    assert "s3cret" not in shown + old.run("--write") + old.mta.config.read_text()
    assert mode(old.tables / "password-smtp.isp.test") == 0o600 and mode(old.mta.config) == 0o644
    old.root.rename(old.root.with_name("purged"))
    old.mta.start().sendmail("-f", "ann", "bob@far.test")
    relay.wait()
    assert [(each.sender, each.tls) for each in relay.messages] == [("me@isp.test", True)]


def test_a_senders_login_is_for_no_other_mail(old, sink, ca):
    accounts = Accounts("x")
    relay = sink(tls=ca.issue("smtp.isp.test").server_context(), authenticator=accounts)
    old.configure(f"relayhost = [127.0.0.2]:{relay.port}\nsmtp_sasl_auth_enable = yes\n"
                  "smtp_sasl_security_options =\nsmtp_sender_dependent_authentication = yes\n"
                  "smtp_sasl_password_maps = inline:{ann@corp.test=ann:x}")
    old.run("--write")
    old.mta.start().sendmail("-f", "bob", "cy@far.test")
    relay.wait()
    assert accounts.attempts == []
    old.mta.sendmail("-f", "ann+tag", "cy@far.test")
    relay.wait(2)
    assert accounts.attempts == [("PLAIN", "ann", "x")]


def test_bare_names_get_an_origin_that_is_not_local(old, sink):
    relay = sink()
    members = old.mta.write("members", "cy\n")
    old.write("etc/aliases", f"root: ops, :include:{members}, {old.mta.user}@corp.test\n")
    old.configure(f"myorigin = hub.test\nrelayhost = [127.0.0.2]:{relay.port}")
    old.run("--write")
    old.mta.start().sendmail("root@corp.test")
    old.mta.wait_for_mail()
    wait_for(lambda: sorted(relay.recipients) == ["cy@hub.test", "ops@hub.test"], "the targets")


def test_a_bare_name_with_that_origin_is_not_the_local_user(old, sink):
    mta, relay = old.mta, sink()
    forwards = mta.mkdir("forwards")
    old.write("etc/aliases", f"staff: {mta.user}\n")
    old.configure(f"myorigin = hub.test\nrelayhost = [127.0.0.2]:{relay.port}")
    old.run("--write")
    mta.start().sendmail(f"{mta.user}@corp.test", "staff@corp.test")
    mta.wait_for_empty_queue()
    assert (relay.recipients, len(mta.mailbox())) == ([f"{mta.user}@hub.test"], 1)
    mta.write(f"forwards/{mta.user}", f"{mta.user}\n")
    mta.config.write_text(re.sub("forward_file =.*", f"forward_file = {forwards}",
                                 mta.config.read_text()))
    mta.restart().sendmail(f"{mta.user}@corp.test")
    mta.wait_for_empty_queue()
    assert (relay.recipients, len(mta.mailbox())) == ([f"{mta.user}@hub.test"] * 2, 1)


def test_an_mx_takes_and_refuses_what_postfix_did(old, sink):
    mta, inside = old.mta, sink()
    old.write("etc/postfix/virtual", "shop.test anything\ninfo@shop.test root\n")
    old.write("etc/postfix/access", "".join(f"spam{n}.test REJECT Go away\n" for n in range(20))
              + "friend@spam1.test OK\n")
    old.configure("mynetworks = 127.0.0.1\nvirtual_alias_maps = hash:/etc/postfix/virtual\n"
                  "relay_domains = inside.test\nrelay_recipient_maps = inline:{bob@inside.test=x}\n"
                  f"transport_maps = inline:{{inside.test=smtp:[127.0.0.2]:{inside.port}}}\n"
                  "smtpd_sender_restrictions = check_sender_access hash:/etc/postfix/access")
    old.run("--write")
    assert (old.tables / "virtual.gdbm").exists() and (old.tables / "aliases.gdbm").exists()
    mta.start()
    with smtplib.SMTP(mta.address, mta.port, "client.test", PATIENCE, ("127.0.0.9", 0)) as client:
        for sender, recipient, code in [
                ("a@b.test", "root+tag@corp.test", 250), ("a@b.test", "none@corp.test", 550),
                ("a@b.test", "none@shop.test", 550), ("a@b.test", "none@inside.test", 550),
                ("a@b.test", "bob@far.test", 554), ("a@sub.spam7.test", "root@corp.test", 554),
                ("friend@spam1.test", "root@corp.test", 250)]:
            client.ehlo()
            client.mail(sender)
            assert client.rcpt(recipient)[0] == code, (sender, recipient)
    mta.send(["info@shop.test", "bob@inside.test"], source="127.0.0.9")
    mta.wait_for_mail()
    inside.wait()
    assert inside.recipients == ["bob@inside.test"]


def test_virtual_mailboxes_keep_their_place_and_owner(host):
    host.sh("mkdir -p /etc/postfix && install -d -o 5000 -m 700 /var/mail/vhosts")
    host.write("/etc/aliases", "root: /var/mail/vhosts/forbidden\n")
    host.write("/etc/postfix/master.cf", "127.0.0.1:25 inet n - y - - smtpd\n")
    host.write("/etc/postfix/boxes", "ann@shop.test shop.test/ann/\ncy@shop.test new/mbox/cy\n")
    host.write("/etc/postfix/main.cf", f"compatibility_level = 3.6\n{STOCK}myorigin = corp.test\n"
               "virtual_mailbox_domains = shop.test\nvirtual_mailbox_base = /var/mail/vhosts\n"
               "virtual_mailbox_maps = hash:/etc/postfix/boxes\nvirtual_uid_maps = static:5000\n"
               "virtual_alias_maps = inline:{{cy@shop.test = cy@shop.test, bob}}\n")
    said = host.ringtwice("import", "postfix", "--settings", "--write", status=1).stdout
    assert 'virtual_user: there is no user' in host.ringtwice("check", status=78).stderr
    host.start().send(["Ann+tag@shop.test", "cy@shop.test", "root@corp.test"])
    host.wait_for_log(r"deferred .*virtual_user", count=2)
    host.sh(re.search(r"useradd .*", said)[0])
    assert "is held" not in host.ringtwice("import", "postfix", "--settings", "--write").stdout
    host.restart().ringtwice("flush")
    host.wait_for_log(r"delivered .*/vhosts/", count=2)
    host.wait_for_log(r"deferred .*forbidden.*Permission denied")
    host.wait_for_mail("bob")
    store = host.path("/var/mail/vhosts")
    files = [*store.glob("shop.test/ann/new/*"), store / "new/mbox/cy"]
    assert [(each.stat().st_uid, each.read_text().count("Hello.")) for each in files] == [
        (5000, 1)] * 2
    host.ringtwice("route", "--verify", "nobody@shop.test", status=67)


def test_each_of_many_domains_gets_its_own_recipients(old):
    old.write("etc/postfix/t", "".join(f"u{n}@d{n % 2000}.test x\n" for n in range(50000)))
    old.configure("relay_recipient_maps = hash:/etc/postfix/t\nrelay_domains = "
                  + " ".join(f"d{n}.test" for n in range(2000)))
    files = dict(re.findall(r"==> \S+/recipients-(\S+)\n((?:u.*\n)+)", old.run()))
    assert len(files) == 2000
    assert re.findall(r"(?m)^\S+", files["d7.test"]) == [
        f"u{n}@d7.test" for n in range(7, 50000, 2000)]


def test_what_is_missing_makes_mail_wait(old):
    old.configure("virtual_alias_domains = shop.test\nvirtual_alias_maps = mysql:/etc/postfix/x.cf")
    assert "Remote mail is held" in old.run("--write", status=1)
    for address in "ann@shop.test", "none@corp.test":
        old.mta.ringtwice("route", "--verify", address, status=75)
    old.mta.start().sendmail("bob@far.test")
    assert "the import from postfix left out 1 setting" in old.mta.mailq()


@needs_root
@pytest.mark.slow
def test_the_reports_lines_give_dovecot_a_socket(host, ca):
    dovecot = debian.unpack("dovecot-core", "dovecot-lmtpd")
    install_stock_dovecot(host, dovecot, ca.issue("mta.test"))
    if not is_older(host):
        pytest.skip("these are the stock settings of Dovecot 2.3")
    host.sh("mkdir -p /etc/postfix && echo alice:s3cret | chpasswd")
    host.write("/etc/postfix/master.cf", "127.0.0.1:25 inet n - y - - smtpd\n")
    host.write("/etc/postfix/main.cf", f"compatibility_level = 3.6\n{STOCK}myorigin = corp.test\n"
               "myhostname = mta.test\nsmtpd_sasl_auth_enable = yes\nsmtpd_sasl_type = dovecot\n"
               "smtpd_sasl_path = private/auth\n"
               "mailbox_transport = lmtp:unix:private/dovecot-lmtp\n")
    said = host.ringtwice("import", "postfix", "--settings", "--write", status=1).stdout
    host.write(*re.search(r"in (/etc/dovecot/\S+),.*\n((?:    .*\n)+)", said).groups())
    run_dovecot(host)
    host.ringtwice("import", "postfix", "--settings", "--write")
    host.start()
    with smtplib.SMTP("127.0.0.1", 25, "client.test", PATIENCE) as client:
        client.login("alice", "s3cret")
        client.sendmail("alice@corp.test", "bob@corp.test", "Subject: hello\r\n\r\n")
    host.wait_for_log("delivered to=<bob.*Saved")


def test_a_second_import_repeats_nothing_and_spares_edits(old):
    mta, first = old.mta, old.mta.config.read_text()
    old.run("--write")
    assert (mta.folder / "ringtwice.conf.before-import").read_text() == first
    written = snapshot(mta.folder)
    assert "already" in old.run("--write") and snapshot(mta.folder) == written

    old.configure("relayhost = [new.test]")
    old.run("--write")
    assert "smarthost = new.test" in mta.config.read_text()
    assert (mta.folder / "ringtwice.conf.before-import.2").read_bytes() == written[mta.config]

    old.configure("relayhost = [newer.test]")
    for edited in mta.config, mta.folder / "from-postfix.2/aliases":
        text = edited.read_text()
        mta.write(edited, text + "# mine\n")
        before = snapshot(mta.folder)
        assert "has been edited" in old.run("--write") and snapshot(mta.folder) == before
        mta.write(edited, text)


def test_a_failed_write_changes_nothing(old):
    old.write("etc/aliases", "".join(f"name{n}: root\n" for n in range(2000)))
    before = snapshot(old.mta.folder)
    done = old.mta.run("sh", "-c", 'trap "" XFSZ; ulimit -f 16; exec "$@"', "sh",
                       *old.words("--write"), status=73)
    assert "cannot write aliases" in done.stderr and snapshot(old.mta.folder) == before


def test_a_killed_import_leaves_the_old_settings_or_the_new(old):
    mta, first = old.mta, old.mta.config.read_text()
    old.configure("virtual_alias_maps = inline:{info@corp.test=root}")
    is_new = []
    while True not in is_new:
        mta.run("strace", "-o", "/dev/null", "-e", "trace=fsync",
                "-e", f"inject=fsync:signal=KILL:when={len(is_new) + 1}", *old.words("--write"),
                status=-9)
        is_new.append(mta.config.read_text() != first)
    assert len(is_new) == 7  # each of four files, the tables' folder, and the other twice
    assert f"mailbox of {mta.user}" in mta.ringtwice("route", "info@corp.test").stdout


def test_missing_files_and_wrong_words_are_errors(old):
    (old.root / "etc/postfix/main.cf").unlink()
    assert "cannot open /etc/postfix/main.cf" in old.run("--write", status=66)
    assert "--settings or --queue" in old.run("--queue", status=64)
    assert '"qmail" is not' in old.mta.ringtwice("import", "qmail", status=64).stderr


@needs_root
def test_root_hands_over_no_private_file_from_elsewhere(old):
    """Each table stands for a secret of root's, by its name, by a link, or outside the root."""
    old.write("etc/secret", "x@corp.test hidden\n", 0o600)
    old.write("root/notes", "x@corp.test hidden\n").parent.chmod(0o700)
    outside = old.mta.write("outside", "x@corp.test hidden\n")
    (old.root / "etc/postfix/link").symlink_to("../secret")
    (old.root / "etc/postfix/away").symlink_to(outside)
    os.mkfifo(old.root / "etc/postfix/fifo")
    os.chown(old.write("etc/postfix/own", "y@corp.test root\n", 0o600), 0, 0)
    old.configure("virtual_alias_domains =\nvirtual_alias_maps = hash:/etc/secret hash:/root/notes"
                  " hash:/etc/postfix/link hash:/etc/postfix/../secret hash:/etc/postfix/away"
                  " hash:/../outside hash:/etc/postfix/fifo hash:/etc/postfix/own")
    trace = old.mta.folder / "trace"
    said = build.shell(["sh", "-c", '"$@"; test $? = 1', "sh", "strace", "-fo", trace,
                        "-e", "trace=setresuid,write", *old.words("--write")],
                       env={**os.environ, "ASAN_OPTIONS": "detect_leaks=0"})
    assert said.count("virtual_alias_maps: ") == 7
    virtual = old.tables / "virtual"
    assert re.findall(r"(?m)^\S+", virtual.read_text()) == ["y@corp.test:"]
    assert (mode(virtual), virtual.stat().st_gid) == (0o640, old.mta.spool.stat().st_gid)
    reader = re.search(r'(?m)^(\d+) +write\(.*/etc/postfix/main.cf', trace.read_text())
    assert re.search(rf"(?m)^{reader[1]} +setresuid\(65534, 65534, 65534",
                     trace.read_text()[:reader.start()])

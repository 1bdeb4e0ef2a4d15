"""Imported ports with implicit TLS, passwords and DKIM keys, as clients and recipients see them."""
import shutil
import smtplib

import dkim
import pytest

from harness import PATIENCE, message, unpack
from harness.old_settings import lay_out, run_import
from outbound import Accounts
from test_dkim import Keys
from test_listener_milter import dkim_record, opendkim  # noqa: F401

# aiosmtpd does not know that its connections have TLS from the first byte.
pytestmark = pytest.mark.filterwarnings("ignore:Requiring AUTH while not requiring TLS")
STRANGER = "127.0.0.9"


@pytest.fixture
def accounts():
    return Accounts("out")


@pytest.fixture
def provider(dns, sink, ca, accounts):
    """A smarthost such as those on port 465."""
    dns.host("smtp.isp.test", "127.0.0.2")
    return sink(implicit_tls=ca.issue("smtp.isp.test").server_context(), authenticator=accounts,
                auth_required=True, auth_require_tls=False)


def move_in(mta, ca, server, root, files):
    """The old server's folder gets a certificate and its key, and is purged after the import."""
    own = ca.issue(mta.address)
    folder = {"exim": "exim4", "sendmail": "mail"}.get(server, server)
    lay_out(root, f"{files}==> /etc/{folder}/own.crt\n{own.certificate.read_text()}"
                  f"==> /etc/{folder}/own.key\n{own.key.read_text()}")
    result = run_import(mta, server, root, "--write")
    assert result.returncode == 0, result.stdout + result.stderr
    shutil.rmtree(root / "etc")
    mta.start(env={"SSL_CERT_FILE": str(ca.certificate)})


def connect(mta, ca, port, source):
    return smtplib.SMTP_SSL(mta.address, port, "client.test", timeout=PATIENCE,
                            source_address=(source, 0), context=ca.client_context())


def test_exims_users_log_in_and_their_mail_is_signed(
        mta, folder, ca, free_port, provider, accounts):
    shutil.copytree(unpack("exim4-config") / "etc", folder / "etc")
    (folder / "etc/exim4/passwd.client").chmod(0o644)
    samples = (folder / "etc/exim4/conf.d/auth/30_exim4-config_examples").read_text()
    servers = samples[samples.index("# plain_server:"):samples.index("# cram_md5_server:")]
    servers = "".join(line[2:] for line in servers.splitlines(True)
                      if line.startswith("#  ") or line.endswith("_server:\n"))
    hashes = [mta.run("openssl", "passwd", kind, word).stdout.strip()
              for kind, word in [("-1", "first"), ("-6", "second")]]
    keys, port = Keys(mta), free_port()
    key = keys.make("shop.test", "s1").read_text()
    mta.configure(dkim=None)
    move_in(mta, ca, "exim", folder, f"""\
==> /etc/mailname
mail.test
==> /etc/exim4/update-exim4.conf.conf
dc_eximconfig_configtype=smarthost
dc_other_hostnames=mail.test
dc_local_interfaces=127.0.0.1
dc_smarthost=smtp.isp.test::{provider.port}
dc_use_split_config=true
==> /etc/exim4/conf.d/main/00_local
MAIN_HARDCODE_PRIMARY_HOSTNAME = host.test
MAIN_RELAY_NETS = 127.0.0.1
MAIN_TLS_ENABLE = yes
MAIN_TLS_CERTIFICATE = CONFDIR/own.crt
MAIN_TLS_PRIVATEKEY = CONFDIR/own.key
REMOTE_SMTP_SMARTHOST_PROTOCOL = smtps
daemon_smtp_ports = {mta.port} : {port}
tls_on_connect_ports = {port}
==>> /etc/exim4/conf.d/transport/30_exim4-config_remote_smtp_smarthost
  dkim_domain = ${{lc:${{domain:$h_from:}}}}
  dkim_selector = s1
  dkim_private_key = ${{lookup{{$dkim_domain.pem}}dsearch,ret=full{{CONFDIR/dkim}}}}
==> /etc/exim4/dkim/shop.test.pem
{key}==> /etc/exim4/conf.d/auth/10_local
{servers}==> /etc/exim4/passwd
ann:{hashes[0]}:first
Bob@shop.test:{hashes[1]}
==> /etc/exim4/passwd.client
smtp.isp.test:me:out
""")
    with connect(mta, ca, port, STRANGER) as client:
        with pytest.raises(smtplib.SMTPAuthenticationError, match="535"):
            client.login("ann", "second")
        with pytest.raises(smtplib.SMTPRecipientsRefused):
            client.sendmail("ann@shop.test", "cy@far.test", message())
    with connect(mta, ca, port, STRANGER) as client:
        client.login("ann", "first")
        client.sendmail("ann@shop.test", "cy@far.test", message(From="ann@shop.test"))
    with smtplib.SMTP(mta.address, mta.port, "client.test", PATIENCE, (STRANGER, 0)) as client:
        client.ehlo()
        assert not client.has_extn("auth")
        client.starttls(context=ca.client_context())
        client.login("Bob@shop.test", "second")
        client.sendmail("bob@shop.test", "cy@far.test", message(From="bob@shop.test"))
    for received in provider.wait(2):
        assert keys.verified(received.data) == ["s1"]
        assert not keys.is_good(received.data.replace(b"Hello", b"Jello"))
    assert set(accounts.attempts) == {("PLAIN", "me", "out")}


def test_sendmails_port_keeps_its_tls_and_its_signing_filter(
        mta, folder, ca, dns, sink, free_port, accounts, dkim_record):  # noqa: F811
    dns.host("smtp.isp.test", "127.0.0.2")
    dns.domain("client.test", STRANGER)
    relay = sink(tls=ca.issue("smtp.isp.test").server_context(), authenticator=accounts,
                 auth_required=True)
    port = free_port()
    move_in(mta, ca, "sendmail", folder, f"""\
==> /etc/mail/sendmail.mc
define(`confDOMAIN_NAME', `host.test')
FEATURE(`no_default_msa')FEATURE(`authinfo')
DAEMON_OPTIONS(`Port={mta.port}, Addr=127.0.0.1')
DAEMON_OPTIONS(`Port={port}, Addr=127.0.0.1, Name=TLSMTA, M=s')
define(`confSERVER_CERT', `/etc/mail/own.crt')
define(`confSERVER_KEY', `/etc/mail/own.key')
define(`SMART_HOST', `[smtp.isp.test]')
define(`RELAY_MAILER_ARGS', `TCP $h {relay.port}')
INPUT_MAIL_FILTER(`opendkim', `S=local:{mta.settings["milter"]}')
==> /etc/mail/authinfo
AuthInfo: "U:root" "I:me" "P:out"
""")
    with connect(mta, ca, port, STRANGER) as client:
        with pytest.raises(smtplib.SMTPRecipientsRefused):
            client.sendmail("ann@client.test", "cy@far.test", message())
    with connect(mta, ca, port, "127.0.0.1") as client:
        client.sendmail("ann@client.test", "cy@far.test", message(From="ann@client.test"))
    mta.sendmail("cy@far.test", input=message(From="ann@client.test"))
    for received in relay.wait(2):
        assert dkim.verify(received.data, dnsfunc=lambda name, timeout: dkim_record)
    assert set(accounts.attempts) == {("PLAIN", "me", "out")}


def test_postfixs_wrapper_mode_works_in_both_directions(
        mta, folder, ca, free_port, provider, accounts):
    port = free_port()
    move_in(mta, ca, "postfix", folder, f"""\
==> /etc/postfix/master.cf
127.0.0.1:{mta.port} inet n - y - - smtpd
127.0.0.1:{port} inet n - y - - smtpd -o smtpd_tls_wrappermode=yes
==> /etc/postfix/main.cf
compatibility_level = 3.6
myhostname = host.test
mynetworks = 127.0.0.1
smtpd_tls_cert_file = /etc/postfix/own.crt
smtpd_tls_key_file = /etc/postfix/own.key
relayhost = [smtp.isp.test]:{provider.port}
smtp_tls_wrappermode = yes
smtp_tls_security_level = encrypt
smtp_sasl_auth_enable = yes
smtp_sasl_security_options = noanonymous
smtp_sasl_password_maps = static:me:out
""")
    with connect(mta, ca, port, "127.0.0.1") as client:
        client.sendmail("ann@host.test", "cy@far.test", message())
    assert provider.wait()[0].recipients == ["cy@far.test"]
    assert set(accounts.attempts) == {("PLAIN", "me", "out")}

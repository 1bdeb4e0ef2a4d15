"""sendmail's settings, starting from the files of Debian's packages."""
import shutil

import pytest
from harness import unpack
from harness.old_settings import check_case, lay_out, run_import

MC = "==>> /etc/mail/m4/provider.m4\n"  # which Debian's sendmail.mc includes ahead of its mailers
ACCESS = "==>> /etc/mail/access\n"
HOST = """==> /etc/mail/local-host-names
localhost
mail.test  # the domain
==> /etc/mail/aliases
root: ann
""" + MC + "define(`confDOMAIN_NAME', `host.test')dnl\n"
SMARTHOST = MC + "define(`SMART_HOST', `[smtp.isp.test]')dnl\n"
BARE = "==> /etc/mail/sendmail.mc\ndefine(`confDOMAIN_NAME', `host.test')\n"
PUBLIC = MC + "DAEMON_OPTIONS(`Port=smtp, Name=MTA')\n"

CASES = {
    "stock": """==> /etc/mail/sendmail.conf
DAEMON_MODE="Daemon";
QUEUE_MODE="${DAEMON_MODE}";
QUEUE_INTERVAL="20m";  # a comment
==> ?
+ hostname = host.test
+ origin = host.test
+ local_domains = host.test
+ local_domains = mail.test
+ command_user = mail
+ relay_networks = 127.0.0.0/8
+ access = refuse sender reject@*
+ access = refuse client 169.254.0.0/16
+ access = refuse sender unknown
+ listen = 127.0.0.1:25
+ message_size_max = 0
+ root: ann
+ * * F,5d,20m
~ nothing listens on 127.0.0.1:587
~ greet_pause
- smarthost
- needs a shell
""",
    "Debian's files for TLS and SASL": MC + """include(`/etc/mail/tls/starttls.m4')dnl
include(`/etc/mail/sasl/sasl.m4')dnl
==> /etc/mail/tls/sendmail-server.crt
chain
==> /etc/mail/tls/sendmail-common.key
PRIVATE KEY
==> ?
+ tls_certificate = from-sendmail/tls-certificate.pem
+ tls_key = from-sendmail/tls-key.pem
~ Cyrus SASL
- PRIVATE
""",
    "clients' logins": PUBLIC + """TRUST_AUTH_MECH(`PLAIN')
DAEMON_OPTIONS(`Port=587, M=Ea')
==> ?
! Cyrus SASL
! nothing listens on 0.0.0.0:587
+ listen = 0.0.0.0:25
- listen = 0.0.0.0:587
""",
    "default ports": BARE + """==> ?
+ relay_networks = 127.0.0.1 ::1
+ listen = 0.0.0.0:25
+ listen = 0.0.0.0:587
""",
    "names in the hosts file": """==> /etc/hosts
10.0.0.1 www.test Host.test  # other.test
10.0.0.2 other.test
==> ?
+ local_domains = www.test
- local_domains = other.test
""",
    "no daemon": "==> /etc/mail/sendmail.conf\nDAEMON_MODE=None\n==> ?\n+ listen = none\n",
    "m4": BARE + """divert(-1)
Cw discarded.test
define(`PLACE', `$1.isp.test')
divert(0)dnl define(`SMART_HOST', `wrong.test')
changequote([, ])define([GATE], PLACE([gate]))changequote
ifdef(`GATE', `define(`SMART_HOST', `GATE')', `define(`SMART_HOST', `wrong.test')')
ifelse(a, b, `LOCAL_DOMAIN(`wrong.test')', c, c, `LOCAL_DOMAIN(`chosen.test')')
# LOCAL_DOMAIN(`no-comment.test')
define(`confMAX_HOP', `7')undefine(`confMAX_HOP')
LOCAL_CONFIG
Cw raw.test
==> ?
+ local_domains = raw.test
+ local_domains = chosen.test
+ local_domains = no-comment.test
+ smarthost = gate.isp.test:25 mx
- wrong.test
- discarded.test
- hops_max
""",
    "m4 that runs a command": MC + "esyscmd(`cat /etc/x')\n==> ?\n! esyscmd()\n",
    "m4 without end": BARE + "define(`A', `A A')A\n==> ?\n! do not end\n",
    "open quote": BARE + "define(`A', `b)\n==> ?\n! never closed\n! define(\n",
    "missing include": MC + "include(`/etc/mail/gone.m4')\n==> ?\n! gone.m4\n",
    "login": SMARTHOST + """define(`RELAY_MAILER_ARGS', `TCP $h 587')dnl
define(`ESMTP_MAILER_ARGS', `TCP $h 587')dnl
FEATURE(`authinfo', `hash -o MAIL_SETTINGS_DIR`'auth/isp.db')dnl
==> /etc/mail/auth/isp
AuthInfo:smtp.isp.test "U:root" "I:me" "P:secret" "M:PLAIN"
""" + ACCESS + """TLS_Srv:isp.test VERIFY:128
==> ?
+ smarthost = smtp.isp.test:587
+ login = smtp.isp.test me password from-sendmail/password-smtp.isp.test
+ login_unverified = yes
+ login_optional = yes
+ tls_policy = smtp.isp.test verified
- smtp_port = 587
- P:
""",
    "a port after the host": MC + """ifdef(`MAIL_SETTINGS_DIR', `
define(`SMART_HOST', `[smtp.isp.test]:587')')
==> ?
+ smarthost = smtp.isp.test:25
~ provider.m4:3: sendmail took no port
""",
    "hosts that only /etc/hosts knows": """==> /etc/hosts
192.0.2.1 host.test own.test
192.0.2.2 box.test
0.0.0.0 ads.test
ff02::1 ip6-allnodes
==> ?
+ route = box.test box.test:25 mx
- route = own
- ads.test
- ip6-
""",
    "several smarthosts": MC + """define(`SMART_HOST', `[a.isp.test]:[b.isp.test]:c.isp.test')
define(`confFALLBACK_MX', `[d.isp.test]')
""" + ACCESS + """AuthInfo:isp.test "U:me" "P:secret"
==> ?
+ smarthost = a.isp.test:25 or b.isp.test:25 or c.isp.test:25 mx or d.isp.test:25
+ fallback_relay = d.isp.test:25
+ fallback_for_unknown = yes
+ login = a.isp.test me password from-sendmail/password-a.isp.test
+ login = b.isp.test me password from-sendmail/password-b.isp.test
""",
    "the generic domain": BARE + """DOMAIN(`generic')
MASQUERADE_AS(`corp.test')
==> ?
+ local_domains = mail.test
+ rewrite = root@host.test root@host.test
""",
    "login under another name": SMARTHOST + ACCESS + """AuthInfo:mx.other.test "U:me" "P:secret"
==> ?
! the login for "mx.other.test" is not used for smtp.isp.test
- password-
- secret
""",
    "TLS": ACCESS + """TLS_Srv: ENCR:128
TLS_Srv:mx.bank.test VERIFY+CN:bank
TLS_Clt:10.0.0.1 VERIFY
==> ?
+ tls_policy = * required
! TLS_Srv:mx.bank.test
! +CN:bank
! tls_clt:10.0.0.1
""",
    "TLS for a route, and for MX hosts too": MC + """FEATURE(`mailertable')
==> /etc/mail/mailertable
bank.test esmtp:[in.bank.test]
shop.test esmtp:[in.shop.test]
==> /etc/hosts
192.0.2.2 mx.far.test
""" + ACCESS + """TLS_Srv:bank.test VERIFY
TLS_Srv:in.shop.test VERIFY
TLS_Srv:mx.far.test VERIFY
==> ?
+ tls_policy = in.bank.test verified
! TLS_Srv:bank.test
~ TLS_Srv:in.shop.test
! TLS_Srv:mx.far.test
""",
    "masquerading": MC + """MASQUERADE_AS(`corp.test')
FEATURE(`masquerade_envelope')
MASQUERADE_DOMAIN(`old.test')
EXPOSED_USER(`root')
FEATURE(`genericstable')
GENERICS_DOMAIN(`host.test')
==> /etc/mail/genericstable
ann a@isp.test
bob@host.test robert
eve@else.test e@isp.test
==> ?
+ rewrite = bob@host.test robert@corp.test
+ rewrite = ann@host.test a@isp.test
+ rewrite = root@host.test root@host.test
+ rewrite = @old.test @corp.test
+ rewrite = * @corp.test
~ eve@else.test
""",
    "null client": BARE + """FEATURE(`nullclient', `hub.test')
==> /etc/aliases
==> ?
+ rewrite = * @hub.test
+ smarthost = hub.test:25 mx
+ route = hub.test hub.test:25 mx
+ mail_hub = hub.test all
+ aliases =
""",
    "submission to another host": """==> /etc/mail/submit.mc
define(`confDOMAIN_NAME', `host.test')
FEATURE(`msp', `[gate.test]', `MSA')
==> ?
+ smarthost = gate.test:587
+ mail_hub = host.test all
+ listen = none
""",
    "edited submit.cf": "==> /etc/mail/submit.cf\nD{MTAHost}[gate.test]\n==> ?\n! [gate.test]\n",
    "edited sendmail.cf": "==> /etc/mail/sendmail.cf\nDSgate.test\n==> ?\n! gate.test\n",
    "sendmail.cf as built": SMARTHOST + """==> /etc/mail/sendmail.cf
DS[smtp.isp.test]
==> ?
+ smarthost = smtp.isp.test:25
""",
    "mailertable": MC + """FEATURE(`mailertable')
define(`LUSER_RELAY', `local:ann')
==> /etc/mail/mailertable
.corp.test      smtp:hub.test
.lab.corp.test  esmtp:[10.0.0.1]:[10.0.0.2]
corp.test       relay:[gate.test]
gone.test       error:5.1.2:550 Gone
box.test        local:ann
uucp.test       uucp-dom:peer
==> ?
+ catch_all = ann
+ route = corp.test gate.test:25
+ route = gone.test refuse
+ route = .lab.corp.test 10.0.0.1:25 or 10.0.0.2:25
+ route = .corp.test hub.test:25 mx
+ @box.test: ann
! uucp-dom:peer
""",
    "virtusertable": MC + """FEATURE(`virtusertable')
VIRTUSER_DOMAIN(`shop.test')
==> /etc/mail/virtusertable
info@mail.test   ann
@shop.test       %1@far.test
a+*@mail.test    %2@far.test
x@else.test      ann
==> ?
+ redirect_domains = shop.test
+ virtual_domains = mail.test
+ relay_domains = shop.test *.shop.test
+ catch_all = recipients-not-imported
+ info@mail.test: ann
+ @shop.test: %1@far.test
! a+*@mail.test
~ x@else.test
""",
    "a table without its text": MC + """FEATURE(`virtusertable')
==> /etc/mail/virtusertable.db
==> ?
! virtusertable.db
+ catch_all = recipients-not-imported
""",
    "relaying": ACCESS + """Connect:10.1 RELAY
Connect:10.1.128 OK
Connect:IPv6:2001:db8 RELAY
To:backup.test RELAY
To:eve@backup.test RELAY
Connect:friend.test RELAY
From:boss@far.test RELAY
==> /etc/mail/relay-domains
192.168.7
second.test
==> ?
+ relay_domains = second.test *.second.test
+ relay_domains = backup.test *.backup.test
+ relay_networks = 192.168.7.0/24
+ relay_networks = 10.1.0.0/17
+ relay_networks = 10.1.129.0/24
+ relay_networks = 10.1.192.0/18
+ relay_networks = 2001:db8::/32
- relay_networks = 10.1.0.0/16
- relay_networks = 10.1.128.
+ relay_clients = second.test
+ relay_clients = *.second.test
+ relay_clients = *.friend.test
- relay_clients = backup.test
- may no longer relay
""",
    "relaying by name": ACCESS + """Connect:printer RELAY
Connect:lan RELAY
Connect:test RELAY
Connect:office.example RELAY
Connect:guests.office.example OK
==> /etc/hosts
10.0.0.7 printer
10.0.0.8 scanner.lan
==> ?
+ relay_networks = 10.0.0.7
+ relay_networks = 10.0.0.8
! clients in "test"
! clients in "office.example"
- relay_clients = *
""",
    "relaying by address": MC + """FEATURE(`relay_mail_from')
define(`_RELAY_FULL_ADDR_', `1')
""" + ACCESS + """From:boss@far.test RELAY
To:eve@backup.test RELAY
==> ?
! "boss@far.test" may no longer relay
! "eve@backup.test"
- relay_domains =
""",
    "open relay": MC + "FEATURE(`promiscuous_relay')\n==> ?\n! promiscuous_relay\n- 0.0.0.0/\n",
    "refusals": MC + """FEATURE(`blacklist_recipients')
FEATURE(`accept_unresolvable_domains')
FEATURE(`enhdnsbl', `bl.test', `', `t', `127.0.0.2.', `127.0.0.4.')
""" + ACCESS + """From:spam.test ERROR:"550 No, thank you"
From:ann@spam.test OK
To:old@ REJECT
Connect:198.51.100 ERROR:4.7.1:451 Later
==> ?
+ access = refuse recipient old@mail.test
+ access = allow sender ann@spam.test
+ access = refuse sender spam.test No, thank you
+ access = refuse sender *.spam.test No, thank you
+ access = defer client 198.51.100.0/24 Later
+ access = refuse listed bl.test=127.0.0.2,127.0.0.4
- sender unknown
""",
    "filters": MC + """INPUT_MAIL_FILTER(`dkim', `S=inet:8891@localhost')
INPUT_MAIL_FILTER(`spam', `S=local:/run/spam.sock, F=T, T=S:4m;R:4m')
MAIL_FILTER(`strict', `S=inet6:99@::1, F=R')
DAEMON_OPTIONS(`port=26, addr=10.0.0.1, InputMailFilters=strict')
==> ?
+ milter = 127.0.0.1:8891 accept name=dkim
+ milter = /run/spam.sock defer name=spam
+ sendmail_filters = dkim,spam
+ listen = 127.0.0.1:25 filters=dkim,spam
+ milter = [::1]:99 reject name=strict
+ listen = 10.0.0.1:26 filters=strict
""",
    "limits and times": MC + """define(`confMAX_MESSAGE_SIZE', `1000000')
define(`confTO_CONNECT', `1')
define(`confTO_QUEUEWARN', `2h')
define(`confTO_QUEUERETURN', `3d')
define(`confMIN_QUEUE_AGE', `30m')
define(`confSMTP_LOGIN_MSG', `$j')
==> ?
+ message_size_max = 1000000
+ connect_timeout = 1m
+ queue_warn = 2h
+ queue_return = 3d
+ * * F,3d,30m
~ confSMTP_LOGIN_MSG
""",
    "procmail": """==> /usr/bin/procmail
==> ?
+ mailbox_command_if = .procmailrc /usr/bin/procmail -a "$EXTENSION"
""",
    "another local mailer": MC + """\
FEATURE(`local_procmail', `/usr/lib/dovecot/deliver', `deliver -f $g -d $u')
==> ?
+ mailbox_command = /usr/lib/dovecot/deliver -f "$SENDER" -d "$USER"
""",
    "rule sets": MC + """LOCAL_RULE_0
R$+ < @ x.test . >\t$#relay $@ gate.test $: $1
R$+ < @ y.test . >\t$#relay $@ gate.test $: $1
==> ?
! provider.m4:3: the rules that start here
+ catch_all = recipients-not-imported
""",
}


@pytest.fixture(scope="module")
def debian():
    return unpack("sendmail-cf", "sendmail-base") / "usr/share/sendmail"


@pytest.fixture
def root(folder, debian):
    for name, place in {"cf/debian/sendmail.mc": "", "cf/debian/submit.mc": "",
                        "examples/db/access": "", "examples/tls/starttls.m4": "tls",
                        "examples/sasl/sasl.m4": "sasl"}.items():
        (folder / "etc/mail" / place).mkdir(parents=True, exist_ok=True)
        shutil.copy(debian / name, folder / "etc/mail" / place)
    return folder


@pytest.mark.parametrize("name", CASES)
def test_settings_are_carried_over_or_listed(mta, root, name):
    check_case(mta, "sendmail", root, HOST + CASES[name])


def test_sendmail_cf_alone_gives_names_and_tables_and_holds_remote_mail(mta, folder):
    check_case(mta, "sendmail", folder, """==> /etc/mail/sendmail.cf
Djhost.test
Cwlocalhost mail.test
DS[gate.test]
Kmailertable hash -o /etc/mail/routes.db
O DaemonPortOptions=Name=MTA, Addr=127.0.0.1
==> /etc/mail/routes
corp.test smtp:[hub.test]
==> ?
! there is no sendmail.mc
+ local_domains = mail.test
+ smarthost = gate.test:25
+ route = corp.test hub.test:25
+ listen = 127.0.0.1:25
- 0.0.0.0
""")


def test_mx_takes_routes_and_refuses_what_sendmail_did(mta, root, dns, sink):
    dns.domain("client.test", "127.0.0.9")
    inside = sink()
    lay_out(root, HOST + BARE + f"""FEATURE(`no_default_msa')
DAEMON_OPTIONS(`Port={mta.port}, Addr=127.0.0.1')
define(`SMTP_MAILER_ARGS', `TCP $h {inside.port}')
FEATURE(`use_cw_file')FEATURE(`access_db')FEATURE(`mailertable')FEATURE(`virtusertable')
==> /etc/mail/access
To:backup.test RELAY
Connect:127.0.0.5 REJECT
==> /etc/mail/mailertable
backup.test smtp:[127.0.0.2]
==> /etc/mail/virtusertable
info@mail.test ann@backup.test
@mail.test error:nouser No such user
""")
    assert run_import(mta, "sendmail", root, "--write").returncode == 0
    shutil.rmtree(root / "etc")

    def verdict(client, recipient):
        return mta.ringtwice("route", "--client", client, "-f", "a@client.test", recipient,
                             status=None).returncode

    assert verdict("127.0.0.4", "bob@backup.test") == 0
    assert verdict("127.0.0.5", "bob@backup.test") == 67
    assert verdict("127.0.0.4", "bob@far.test") == 67
    assert verdict("127.0.0.4", f"{mta.user}@mail.test") == 67
    mta.start().send("info@mail.test")
    assert inside.wait()[0].recipients == ["ann@backup.test"]


def test_client_that_could_not_be_carried_over_is_deferred_and_not_refused(mta, root):
    lay_out(root, HOST + ACCESS + "Connect:friend RELAY\n")
    assert run_import(mta, "sendmail", root, "--write").returncode == 1
    result = mta.ringtwice("route", "--client", "10.0.0.1", "bob@far.test", status=75)
    assert "454 4.7.1" in result.stdout

"""Exim's settings, as Debian's package has them and as people write them."""
import re
import shutil
import smtplib

import pytest
from harness import message, unpack
from harness.old_settings import check_case, lay_out, run_import
from outbound import Accounts

HOST = """\
==> /etc/mailname
mail.test
==> /etc/aliases
root: ann
==> /etc/exim4/exim4.conf.localmacros
MAIN_HARDCODE_PRIMARY_HOSTNAME = host.test
==> /etc/exim4/update-exim4.conf.conf
dc_eximconfig_configtype='internet'
dc_other_hostnames='mail.test'
dc_local_interfaces='127.0.0.1 ; ::1'
dc_readhost=''
dc_relay_domains=''
dc_minimaldns='false'
dc_relay_nets=''
dc_smarthost=''
CFILEMODE='644'
dc_use_split_config='false'
dc_hide_mailname=''
dc_mailname_in_oh='true'
dc_localdelivery='mail_spool'
"""
ANSWERS = "==>> /etc/exim4/update-exim4.conf.conf\n"
MACROS = "==>> /etc/exim4/exim4.conf.localmacros\n"
SMARTHOST = ANSWERS + "dc_eximconfig_configtype=smarthost\ndc_smarthost=smtp.isp.test::587\n"
LOGIN = SMARTHOST + "==>> /etc/exim4/passwd.client\n*.isp.test:me:se:cret\n"
SPLIT = ANSWERS + """dc_use_split_config=true
==> /etc/exim4/conf.d/main/00_local
MAIN_HARDCODE_PRIMARY_HOSTNAME = host.test
"""

# These come out alike with Debian's part of the settings and without it.
USUAL = {
    "internet": ANSWERS + """dc_other_hostnames='Mail.test; b.test:*.c.test'
dc_local_interfaces=''
dc_relay_domains='backup.test;other.test'
dc_relay_nets='10.0.0.0/8;2001:db8::/32'
==> ?
+ hostname = host.test
+ origin = mail.test
+ local_domains = host.test
+ local_domains = mail.test
+ local_domains = b.test
+ local_domains = *.c.test
+ relay_networks = 10.0.0.0/8
+ relay_networks = 2001:db8::/32
+ relay_networks = 127.0.0.1
+ relay_networks = ::1
+ relay_domains = backup.test
+ relay_domains = other.test
+ tls_certificate = from-exim/self-signed.pem
+ listen = 0.0.0.0:25
+ listen = [::]:25
+ queue_warn = 1d 2d 3d 4d 5d 6d
+ * * F,2h,15m; G,16h,1h,1.5; F,4d,6h
- smarthost
- alias_domain
- access
- not carried over
""",
    "local": ANSWERS + """dc_eximconfig_configtype=local
==> ?
+ route = * refuse
+ listen = 127.0.0.1:25
+ listen = [::1]:25
- tls_certificate
""",
    "smarthost": SMARTHOST + """dc_localdelivery=maildir_home
==> ?
+ smarthost = smtp.isp.test:587
+ mailbox_format = maildir
- login
- rewrite
""",
    "satellite": SMARTHOST + """dc_eximconfig_configtype=satellite
dc_readhost=corp.test
dc_hide_mailname=true
==>> /etc/email-addresses
ann: Ann <a@isp.test>
==> ?
+ rewrite = ann a@isp.test
+ rewrite = * @corp.test
+ smarthost = smtp.isp.test:587
+ mail_hub = corp.test
""",
    "several smarthosts": SMARTHOST + """dc_smarthost='a.test/MX;b.test::587;c.test'
==>> /etc/exim4/passwd.client
*.test:me:secret
==> ?
+ login = b.test me password from-exim/password-b.test
+ smarthost = a.test:25 mx tls=verified or b.test:587 tls=verified or c.test:25 tls=verified
""",
    "a login for one of two smarthosts": SMARTHOST + """dc_smarthost='a.test;b.test'
==>> /etc/exim4/passwd.client
b.test:me:secret
==> ?
+ smarthost = a.test:25 or b.test:25 tls=verified
- not used
""",
    "no smarthost named": SMARTHOST + "dc_smarthost=\n==> ?\n! names no host\n",
    "login": LOGIN + """==> ?
+ login = smtp.isp.test me password from-exim/password-smtp.isp.test
+ login_optional = yes
+ smarthost = smtp.isp.test:587 tls=verified
- login_unverified
- :cret
""",
    "login by regex": SMARTHOST + r"""==>> /etc/exim4/passwd.client
other.test:you:secret
^smtp[0-9]*\.isp\.test:me:secret
==> ?
+ login = smtp.isp.test me password from-exim/password-smtp.isp.test
~ this login is not used
""",
    "login under another name": SMARTHOST + """==>> /etc/exim4/passwd.client
*.canonical.test:me:secret
==> ?
! add "login = smtp.isp.test USER password FILE"
- password-
- secret
""",
    "login, any certificate": LOGIN + MACROS + """REMOTE_SMTP_SMARTHOST_TLS_VERIFY_HOSTS = !*
==> ?
+ login_unverified = yes
+ smarthost = smtp.isp.test:587 tls=required
""",
    "login without TLS": LOGIN + MACROS + """AUTH_CLIENT_ALLOW_NOTLS_PASSWORDS = 1
==> ?
+ login_unverified = yes
+ smarthost = smtp.isp.test:587
""",
    "TLS required": SMARTHOST + MACROS + """REMOTE_SMTP_SMARTHOST_HOSTS_REQUIRE_TLS = *
REMOTE_SMTP_SMARTHOST_TLS_VERIFY_CERTIFICATES = /etc/exim4/ca.pem
==> /etc/exim4/ca.pem
authority
==> ?
+ tls_ca_file = from-exim/tls-ca-file.pem
+ smarthost = smtp.isp.test:587 tls=verified
+ authority
""",
    "TLS required of a network": SMARTHOST + MACROS + """\
REMOTE_SMTP_SMARTHOST_HOSTS_REQUIRE_TLS = 192.0.2.0/24
==> ?
+ smarthost = smtp.isp.test:587 tls=verified
""",
    "smtps": SMARTHOST + "dc_smarthost=smtp.isp.test\n" + MACROS + """\
REMOTE_SMTP_SMARTHOST_PROTOCOL = smtps
==> ?
+ smarthost = smtp.isp.test:465 implicit_tls tls=verified
""",
    "TLS required of all": MACROS + """REMOTE_SMTP_HOSTS_REQUIRE_TLS = *
==> ?
+ tls_policy = * required
""",
    "TLS required of an MX": MACROS + """REMOTE_SMTP_HOSTS_REQUIRE_TLS = mx.bank.test
==> ?
! hosts_require_tls = mx.bank.test
""",
    "DANE": "==> /etc/resolv.conf\noptions edns0 trust-ad\n==> ?\n+ tls_policy = * dane\n",
    "certificate": MACROS + """MAIN_TLS_ENABLE = yes
MESSAGE_SIZE_LIMIT = 20M
==> /etc/exim4/exim.crt
chain
==> /etc/exim4/exim.key
PRIVATE KEY
==> ?
+ tls_certificate = from-exim/tls-certificate.pem
+ tls_key = from-exim/tls-key.pem
+ message_size_max = 20M
- PRIVATE
""",
    "TLS turned on without a certificate": LOGIN + MACROS + """MAIN_TLS_ENABLE = yes
==> ?
~ /etc/exim4/exim.crt does not exist
- tls_certificate
""",
    "DKIM": MACROS + """DKIM_DOMAIN = ${lc:${domain:$h_from:}}
DKIM_SELECTOR = s1
DKIM_FILE = /etc/exim4/${dkim_domain}.key
DKIM_PRIVATE_KEY = ${if exists{DKIM_FILE}{DKIM_FILE}{0}}
==> /etc/exim4/mail.test.key
PRIVATE KEY
==> /etc/exim4/shop.test.key
PRIVATE KEY
==> ?
+ dkim = mail.test s1 from-exim/dkim.pem
+ dkim = shop.test s1 from-exim/dkim.pem-2
- dkim = host.test
""",
    "DKIM with untainted names": MACROS + r"""DKIM_SELECTOR = s1
DKIM_DOMAIN = ${lookup{$sender_address_domain}dsearch{/etc/exim4/keys}}
DKIM_PRIVATE_KEY = /etc/exim4/keys/DKIM_DOMAIN
==> /etc/exim4/keys/shop.test
PRIVATE KEY
==> ?
+ dkim = shop.test s1 from-exim/dkim.pem
""",
    "DKIM without www": MACROS + r"""DKIM_SELECTOR = s1
DKIM_DOMAIN = ${sg{${lc:${domain:$h_from:}}}{^www\.}{}}
DKIM_PRIVATE_KEY = ${lookup{DKIM_DOMAIN.pem}dsearch,ret=full{/etc/exim4/keys}{$value}{0}}
==> /etc/exim4/keys/shop.test.pem
PRIVATE KEY
==> ?
+ dkim = shop.test s1 from-exim/dkim.pem
- no longer signed
""",
    "DKIM with one domain for all mail": MACROS + """DKIM_SELECTOR = s1
DKIM_DOMAIN = shop.test
DKIM_PRIVATE_KEY = /etc/exim4/key
==> /etc/exim4/key
PRIVATE KEY
==> ?
+ dkim = shop.test s1 from-exim/dkim.pem
~ no longer signed
""",
    "DKIM by a lookup": MACROS + """DKIM_DOMAIN = mail.test
DKIM_SELECTOR = s1
DKIM_PRIVATE_KEY = ${lookup{$dkim_domain}lsearch{/etc/exim4/keys}}
==> ?
! no DKIM key is found
""",
    "hubbed hosts": SMARTHOST + """==> /etc/exim4/hubbed_hosts
*.corp.test: hub.test::2525
*.lab.corp.test 10.0.0.1 byname
mail.test: inside.test
==> ?
+ route = mail.test inside.test:25
+ route = lab.corp.test 10.0.0.1:25
+ route = *.lab.corp.test 10.0.0.1:25
+ route = corp.test hub.test:2525
+ route = *.corp.test hub.test:2525
+ smarthost = smtp.isp.test:587
+ relay_domains = mail.test
- local_domains = mail.test
""",
    "blacklists": """==> /etc/exim4/local_host_blacklist
!192.0.2.7
192.0.2.0/24  # a comment
^dsl.*
==> /etc/exim4/host_local_deny_exceptions
198.51.100.1
==> /etc/exim4/local_sender_blacklist
spam.test
*@junk.test
==> ?
+ access = allow client relay_networks
+ access = allow client 198.51.100.1
+ access = refuse sender *@spam.test
+ access = refuse sender *@junk.test
+ access = allow client 192.0.2.7
+ access = refuse client 192.0.2.0/24
~ "^dsl.*"
""",
    "exception to relaying": ANSWERS + """dc_relay_nets='!10.0.0.128/25:10.0.0.0/23'
==> ?
+ relay_networks = 10.0.0.0/25
+ relay_networks = 10.0.1.0/24
- 10.0.0.0/23
""",
    "relaying by name": ANSWERS + """dc_relay_nets='*.office.test:printer:home.dyn.test:*.test'
==> /etc/hosts
10.0.0.7 printer
==> ?
+ relay_clients = *.office.test
+ access = allow client *.office.test
+ relay_networks = 10.0.0.7
! "home.dyn.test"
! "*.test"
- relay_clients = *.test
""",
    "unknown exception to relaying": ANSWERS + """dc_relay_nets='!guest.test:10.0.0.0/8'
==> ?
! guest.test
- 10.0.0.0/8
""",
    "open relay": ANSWERS + """dc_relay_nets='0.0.0.0/0:*'
dc_relay_domains='*'
==> ?
! 0.0.0.0/0
! "*"
- relay_domains =
- relay_networks = 0.0.0.0/1
""",
    "ports": ANSWERS + """dc_local_interfaces='127.0.0.1.2525;[::1]:26;127.0.0.2'
==> /etc/default/exim4
QUEUERUNNER='combined'
SMTPLISTENEROPTIONS='-oX 25:587 -oP /run/exim4/exim.pid'
==> ?
+ listen = 127.0.0.1:2525
+ listen = [::1]:26
+ listen = 127.0.0.2:25
+ listen = 127.0.0.2:587
- listen = [::1]:25
""",
    "no daemon": "==> /etc/default/exim4\nQUEUERUNNER=queueonly\n==> ?\n+ listen = none\n",
    "another file": "==> /etc/default/exim4\nCOMMONOPTIONS='-C /etc/x'\n==> ?\n! -C\n",
    "procmail": """==> /usr/bin/procmail
==> ?
+ mailbox_command_if = /etc/procmailrc /usr/bin/procmail
+ mailbox_command_if = .procmailrc /usr/bin/procmail
- maildrop
""",
    "Exim's own words": """==>> /etc/aliases
bob: real-bob
==> /etc/passwd
ann:x:1000:1000::/home/ann:/bin/sh
==> /home/ann/.forward
# Exim filter
==> ?
! /etc/aliases:2: real-bob
! /home/ann/.forward:1
+ catch_all = recipients-not-imported
""",
    "a mail name that is not local": SMARTHOST + """dc_other_hostnames=''
==> /etc/passwd
ann:x:1000:1000::/home/ann:/bin/sh
==> /home/ann/.forward
bob
==> ?
+ alias_domain = mail.test
+ root: ann
""",
    "shell": ANSWERS + "dc_smarthost=$(cat /etc/x)\n==> ?\n! needs a shell\n",
    "split macros": SMARTHOST + SPLIT + """REMOTE_SMTP_SMARTHOST_HOSTS_REQUIRE_TLS = *
==> /etc/exim4/conf.d/main/00_local.dpkg-old
MESSAGE_SIZE_LIMIT = 1M
==> ?
+ smarthost = smtp.isp.test:587 tls=verified
- message_size_max
""",
}

SERVER_LOGIN = """==> /etc/exim4/conf.d/auth/10_local
plain_server:
  driver = plaintext
  public_name = PLAIN
  server_set_id = $auth2
  server_advertise_condition = ${if eq{$tls_in_cipher}{}{}{*}}
  server_condition = %s
"""
PASSWORDS = SERVER_LOGIN % ("${if crypteq{$auth3}{${extract{1}{:}{${lookup{$auth2}"
                            "lsearch{CONFDIR/passwd}{$value}{*:*}}}}}{1}{0}}") + """\
==> /etc/exim4/passwd
ann:$6$salt$hash:secret
"""
ROUTER = "==> /etc/exim4/conf.d/router/050_local\n"
LAST_WORD = """virtual:
  driver = redirect
  domains = dsearch;/etc/exim4/virtual
  data = ${expand:${lookup{$local_part}lsearch*@{/etc/exim4/virtual/$domain_data}}}
  no_more
==> /etc/exim4/virtual/mail.test
info: ann@localhost
bob: bob
staff: bob, info, cy
"""
EDITED = {
    "a virtual domain that has no users": SPLIT + ROUTER + LAST_WORD + """\
==> /etc/exim4/virtual/shop.test
*: bob@localhost
==> ?
+ bob@mail.test: bob
+ staff@mail.test: bob@mail.test, info@mail.test, cy
+ @shop.test: bob@localhost
+ @mail.test: :fail: No such recipient here
- @shop.test: :fail:
""",
    "a virtual domain after the aliases": SPLIT + "==> /etc/exim4/conf.d/router/450_local\n"
    + LAST_WORD + "==> ?\n+ info@mail.test: ann@localhost\n- :fail:\n",
    "parts of an unsplit configuration": ROUTER + "odd:\n driver = queryprogram\n==> ?\n- odd\n",
    "unknown router": SPLIT + ROUTER + """by_sender:
  driver = manualroute
  senders = *@work.test
  transport = remote_smtp
  route_list = * work.test
==> ?
! 050_local:1: the router by_sender
- smarthost
+ catch_all = recipients-not-imported
""",
    "added routers": SPLIT + ROUTER + """copy:
  driver = redirect
  data = vault@archive.test
  unseen
partner:
  driver = manualroute
  domains = ! +local_domains
  transport = remote_smtp
  route_list = partner.test 10.0.0.9 ; *.partner.test "gate.test"
virtual:
  driver = redirect
  domains = dsearch;/etc/exim4/virtual
  data = ${lookup{$local_part}lsearch*{/etc/exim4/virtual/$domain_data}}
==> /etc/exim4/virtual/shop.test
info: ann, bob@far.test
*: :fail: Unknown
==> ?
+ archive = vault@archive.test
+ route = partner.test 10.0.0.9:25
+ route = *.partner.test gate.test:25
+ redirect_domains = shop.test
+ info@shop.test: ann, bob@far.test
+ @shop.test: :fail: Unknown
""",
    "added rewriting": SPLIT + """==> /etc/exim4/conf.d/rewrite/10_local
root@*         admin@isp.test  Ffrs
*@*.lab.test   $1@corp.test    Ff
*              me@isp.test     Ffrs
*@old.test     $1@corp.test    T
^(.*)-x@.*     $1@corp.test    F
==> ?
+ rewrite = root@* admin@isp.test
+ rewrite = @*.lab.test @corp.test
+ rewrite = @* me@isp.test
! *@old.test
! ^(.*)-x
""",
    "port 465 as the guides have it": LOGIN + ANSWERS + "dc_smarthost=smtp.isp.test::465\n"
    + SPLIT + """MAIN_TLS_ENABLE = 1
REQUIRE_PROTOCOL = smtps
==>> /etc/exim4/conf.d/transport/30_exim4-config_remote_smtp_smarthost
.ifdef REQUIRE_PROTOCOL
  protocol = REQUIRE_PROTOCOL
.endif
==> ?
+ login = smtp.isp.test me password from-exim/password-smtp.isp.test
+ smarthost = smtp.isp.test:465 implicit_tls tls=verified
""",
    "fallback hosts": SPLIT + """==>> /etc/exim4/conf.d/transport/30_exim4-config_remote_smtp
  fallback_hosts = a.test : b.test
==> /etc/exim4/hubbed_hosts
corp.test: hub.test:spare.test
==> ?
+ route = corp.test hub.test:25 or spare.test:25 or a.test:25 or b.test:25
+ fallback_relay = a.test:25 or b.test:25
""",
    "edited transport": SMARTHOST + SPLIT + """\
==>> /etc/exim4/conf.d/transport/30_exim4-config_remote_smtp_smarthost
  socks_proxy = 10.0.0.1
==> ?
! socks_proxy
""",
    "main options": SPLIT + """smtp_accept_max = 77
delay_warning = 2h:1d
system_filter = /etc/exim4/filter
smtp_banner = Hello
hide mysql_servers = db/mail/exim/secret
==> ?
+ sessions_max = 77
+ queue_warn = 2h 1d 1d22h 2d20h 3d18h 4d16h 5d14h 6d12h
! system_filter
~ smtp_banner
- secret
""",
    "local ACL": MACROS + """CHECK_RCPT_VERIFY_SENDER = 1
CHECK_RCPT_LOCAL_ACL_FILE = CONFDIR/acl
==> /etc/exim4/acl
deny dnslists = bl.test
accept condition = ${if def:acl_c_friend}
deny senders = *@spam.test
deny spf = fail
==> ?
+ access = refuse sender unknown
+ access = allow client relay_networks
+ access = refuse listed bl.test
+ access = defer sender *@spam.test
~ accept condition
~ deny spf
""",
    "no alias for root": "==> /etc/aliases\n==> ?\n~ /var/mail/mail\n",
    "clients' logins": SPLIT + """daemon_smtp_ports = 25 : 465
tls_on_connect_ports = 465
""" + PASSWORDS + """==> ?
+ auth_passwords = from-exim/passwords
+ listen = 127.0.0.1:25 auth
+ listen = 127.0.0.1:465 tls auth
- hash
""",
    "logins for some clients": SPLIT + "auth_advertise_hosts = 10.0.0.0/8\n" + PASSWORDS + """==> ?
! plain_server
- auth_passwords =
""",
    "domains in a database": SPLIT + ROUTER + """virtual:
  driver = redirect
  domains = mysql;select 1
==> ?
! mysql
+ catch_all = recipients-not-imported
""",
    "saslauthd": SPLIT + SERVER_LOGIN % "${if saslauthd{{$auth2}{$auth3}}{1}{0}}" + """==> ?
! plain_server
+ listen = 127.0.0.1:25
""",
    "not configured": ANSWERS + """dc_eximconfig_configtype=none
==> ?
! the type "none"
! takes remote mail
""",
    "written by hand": """==> /etc/exim4/exim4.conf
RELAY = gate.test
primary_hostname = own.test
domainlist local_domains = @ : /etc/exim4/domains
local_interfaces = 10.0.0.1
acl_smtp_connect = at_connect
acl_smtp_rcpt = at_rcpt
begin acl
at_connect:
  accept hosts = 10.0.0.0/8
at_rcpt:
  accept domains = +local_domains
         endpass
         verify = recipient
  accept hosts = 10.1.0.0/16
  deny message = relay not permitted
begin routers
out:
  driver = manualroute
  domains = !+local_domains
  transport = smtp
  route_data = RELAY
users:
  driver = accept
  check_local_user
  local_part_suffix = +* : -*
  local_part_suffix_optional
  transport = lda
begin transports
smtp:
  driver = smtp
  port = 2525
  hosts_require_auth = *
  hosts_require_tls = RELAY
lda:
  driver = pipe
  command = /usr/lib/dovecot/dovecot-lda -f $sender_address
begin authenticators
plain:
  driver = plaintext
  client_send = ^me^secret
.include retry
==> /etc/exim4/domains
listed.test
==> /etc/exim4/retry
begin retry
lsearch;/etc/exim4/slow * F,1d,1h
* quota
* * F,2h,15m; \\
    F,5d,6h
==> /etc/exim4/slow
slow.test
==> ?
+ hostname = own.test
+ login = gate.test me password from-exim/password-gate.test
+ smarthost = gate.test:2525 tls=required
+ tag_separator = +-
+ mailbox_command = /usr/lib/dovecot/dovecot-lda -f "$SENDER"
+ local_domains = listed.test
+ access = allow client 10.0.0.0/8
+ access = refuse client *
+ relay_networks = 10.1.0.0/16
+ listen = 10.0.0.1:25
+ slow.test
+ lsearch;retry-keys * F,1d,1h
+ * quota
+ * * F,2h,15m; F,5d,6h
- login_optional
- mail.test
""",
    "only retry rules": """==> /etc/exim4/exim4.conf
begin retry
* * G,4d,10m,2
==> ?
+ relay_networks =
+ * * G,4d,10m,2
! no list local_domains
! takes remote mail
- 0.0.0.0:25
""",
    "a file that includes itself": MACROS + """.include /etc/exim4/loop
==> /etc/exim4/loop
.include loop
==> ?
! too many files
""",
}


@pytest.fixture(scope="module")
def debian():
    return unpack("exim4-config") / "etc"


@pytest.fixture
def root(folder, debian):
    shutil.copytree(debian, folder / "etc")
    (folder / "etc/exim4/passwd.client").chmod(0o644)
    return folder


@pytest.mark.parametrize("name", [*USUAL, *EDITED])
def test_settings_are_carried_over_or_listed(mta, root, name):
    check_case(mta, "exim", root, HOST + {**USUAL, **EDITED}[name])


@pytest.mark.parametrize("name", USUAL)
def test_answers_are_enough_without_debians_part(mta, folder, name):
    check_case(mta, "exim", folder, HOST + USUAL[name])


def test_each_line_names_the_answer_that_it_came_from(mta, root):
    shown = check_case(mta, "exim", root, HOST + SMARTHOST)
    assert re.search(r"(?m)^smarthost = .* # /etc/exim4/update-exim4.conf.conf:15$", shown)
    assert re.search(r"(?m)^origin = .* # /etc/mailname:1$", shown)


def test_satellite_logs_in_and_sends_its_users_mail_to_the_hub(mta, root, dns, sink, ca):
    accounts = Accounts("se:cret")
    dns.host("smtp.isp.test", "127.0.0.2")
    provider = sink(tls=ca.issue("smtp.isp.test").server_context(), authenticator=accounts,
                    auth_required=True)
    # The hub's domain is also a local one, as it is when Debian's suggestions are accepted.
    lay_out(root, HOST + LOGIN + ANSWERS + f"""dc_eximconfig_configtype=satellite
dc_smarthost=smtp.isp.test::{provider.port}
dc_local_interfaces=127.0.0.1.{mta.port}
dc_readhost=mail.test
dc_hide_mailname=true
""")
    assert run_import(mta, "exim", root, "--write").returncode == 0
    shutil.rmtree(root / "etc")
    mta.start(env={"SSL_CERT_FILE": str(ca.certificate)})
    mta.send([f"{mta.user}@host.test", "bob@far.test"], message(), "cron@host.test")
    mta.wait_for_empty_queue()
    assert sorted(provider.recipients) == ["bob@far.test", f"{mta.user}@mail.test"]
    assert {(each.sender, each.tls) for each in provider.messages} == {("cron@mail.test", True)}
    assert set(accounts.attempts) == {("PLAIN", "me", "se:cret")}


def test_public_port_still_offers_starttls(mta, root):
    lay_out(root, HOST + ANSWERS + f"dc_local_interfaces=0.0.0.0.{mta.port}\n")
    assert run_import(mta, "exim", root, "--write").returncode == 0
    mta.write(mta.config, mta.config.read_text().replace("0.0.0.0:", "127.0.0.1:"))
    mta.start()
    with smtplib.SMTP(mta.address, mta.port) as client:
        assert client.starttls()[0] == 220
        assert client.noop()[0] == 250


def test_third_smarthost_takes_the_mail_with_its_own_login(mta, root, dns, sink, ca):
    accounts = Accounts("three")
    for name, address in ("first", "127.0.0.4"), ("second", "127.0.0.3"), ("third", "127.0.0.2"):
        dns.host(f"{name}.test", address)
    second = sink("127.0.0.3", tls=ca.issue("second.test").server_context(),
                  authenticator=Accounts("two"), replies={"MAIL": "451 4.3.0 Later"})
    third = sink(tls=ca.issue("third.test").server_context(), authenticator=accounts,
                 auth_required=True)
    lay_out(root, HOST + SMARTHOST + f"""\
dc_smarthost='first.test::{third.port};second.test::{third.port};third.test::{third.port}'
dc_local_interfaces=127.0.0.1.{mta.port}
==>> /etc/exim4/passwd.client
first.test:me:one
second.test:you:two
third.test:they:three
""")
    assert run_import(mta, "exim", root, "--write").returncode == 0
    mta.start(env={"SSL_CERT_FILE": str(ca.certificate)}).send("bob@far.test")
    assert third.wait()[0].recipients == ["bob@far.test"] and second.commands
    assert set(accounts.attempts) == {("PLAIN", "they", "three")}


def test_private_forward_file_is_read_if_it_is_the_users_own(host, debian):
    shutil.copytree(debian, host.path("/var/lib/old/etc"))
    lay_out(host.path("/var/lib/old"), HOST)
    host.sh("""cd /var/lib/old && cp /etc/passwd etc && mkdir -p home/alice home/bob home/pat
        echo '# Exim filter' >home/alice/.forward && echo real-secret >etc/shadow
        ln -s ../alice/.forward home/bob/.forward && ln -s /etc/shadow home/pat/.forward
        chmod 600 etc/shadow home/alice/.forward
        for user in alice bob pat; do chown -hR $user home/$user; chmod 700 home/$user; done""")
    shown = host.ringtwice("import", "exim", "--settings", "--root", "/var/lib/old",
                           status=1).stdout
    assert re.findall(r"/home/(\w+)/.forward:1: we do not run such filters", shown) == ["alice"]
    assert set(re.findall(r"/home/(\w+)/.forward: see that this is no", shown)) == {"bob", "pat"}
    assert "secret" not in shown

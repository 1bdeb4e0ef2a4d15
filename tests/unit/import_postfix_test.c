/* What each kind of Postfix's settings becomes. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "import/memory_files.h"
#include "import/postfix/postfix.h"
#include "import/render.h"

#define MAIN "==> /etc/postfix/main.cf\ncompatibility_level = 3.6\nmyhostname = mx.a.test\n"
#define MASTER "\n==> /etc/postfix/master.cf\n"
#define PORT_25 MASTER "smtp inet n - y - - smtpd\n"
#define TABLE "\n==> /etc/postfix/t\n"
#define SERVER                                                                                     \
    "smtpd_tls_security_level = may\nsmtpd_tls_cert_file = /c\nsmtpd_sasl_type = dovecot\n"        \
    "smtpd_sasl_path = /run/auth\n"
#define CERTIFICATE "\n==> /c\n"
#define STORE                                                                                      \
    "virtual_mailbox_domains = b.test\nvirtual_mailbox_base = /v/\n"                               \
    "virtual_uid_maps = static:5000\nvirtual_mailbox_maps = hash:/etc/postfix/t\n"
#define BOXES "\n==> /etc/passwd\nroot:x:0:0\nvmail:x:5000:1" TABLE "ann@b.test a/\ncy@b.test c\n"
#define LOGIN "smtp_sasl_auth_enable = yes\nsmtp_sasl_password_maps = hash:/etc/postfix/t\n"

/*
 * `files` follows the start of main.cf. The result must have the lines of `wanted` in that order,
 * and none that starts as one with a "!" does. It holds remote mail just if a "held: " is wanted.
 * A wanted line that ends in "..." need only start so.
 */
static const struct example {
    const char *files;
    const char *wanted;
} examples[] = {
    /* Names, and how main.cf is read */
    {"", "hostname = mx.a.test\norigin = mx.a.test\nlocal_domains = localhost.a.test\n"
         "tag_separator = \nmessage_size_max = 10240000\nqueue_warn = 0\n!relay_domains\nleft out: "
         "mynetworks_style = host..."},
    {"myorigin = /etc/mailname\n==> /etc/mailname\nCorp.test\n", "origin = corp.test"},
    {"x = one\nmydestination = ${x?{$x}:{no}}.test,\n # why\n\t$(x).$mydomain ${y:z.test} ${y?no}",
     "local_domains = one.test\nlocal_domains = one.a.test\nlocal_domains = z.test\n!left out: x"},
    {"myorigin = ${{$compatibility_level} <level {3.10} ? {old} : {new}}.test",
     "origin = old.test"},
    {"relayhost = $relayhost", "held: the $ in relayhost..."},
    {"relayhost [a.test]", "held: this line is not NAME = VALUE"},
    {"compatibility_level = 1", "relay_domains = .mx.a.test\nheld: mynetworks_style = ..."},
    {"mydestination =", "local_domains = "},
    {"some_new_maps = hash:/x\nmax_use = 5\nbiff = no",
     "held: some_new_maps = hash:/x\nleft out: max_use = 5\n!left out: biff"},

    /* Who may relay */
    {"mynetworks = !10.128.0.0/9 10.0.0.0/8 [::ffff:127.0.0.0]/104",
     "relay_networks = 10.0.0.0/9\nrelay_networks = 127.0.0.0/8\n!relay_networks = 10.0.0.0/8"},
    {"mynetworks = 10.1.2.3/8 0.0.0.0/0 host", "held: mynetworks...\nrelay_networks = "},
    {"mynetworks = web.b.test", "relay_clients = web.b.test"},
    {"mynetworks = 10.0.0.0/8\nsmtpd_relay_restrictions = reject_unauth_destination",
     "relay_networks = \n!relay_networks = 10"},
    {"smtpd_relay_restrictions = permit", "held: no restriction plainly..."},
    {"smtpd_relay_restrictions = permit_mynetworks check_client_access hash:/etc/postfix/t "
     "reject_unauth_destination" TABLE "192.0.2 OK",
     "relay_networks = 192.0.2.0/24"},
    {"smtpd_recipient_restrictions = check_client_access hash:/etc/postfix/t "
     "reject_unauth_destination" TABLE "192.0.2 OK",
     "!relay_networks = 192"},
    {"smtpd_relay_restrictions = permit_mynetworks permit_tls_clientcerts "
     "reject_unauth_destination",
     "held: smtpd_relay_restrictions..."},

    /* Ports */
    {"inet_interfaces = loopback-only\ninet_protocols = ipv4",
     "listen = 127.0.0.1:25\nip_versions = 4\n!listen = 0\n!listen = ["},
    {"inet_interfaces = $myhostname\n==> /etc/hosts\n192.0.2.1 mx.a.test mx\n",
     "listen = 192.0.2.1:25\nsource_address = 192.0.2.1\n!listen = 0"},
    {"inet_interfaces = gone.test", "held: \"gone.test\"...\nlisten = none"},
    {"master_service_disable = inet", "listen = none"},
    {SERVER CERTIFICATE MASTER
     "submission inet n - y - - smtpd\n -o smtpd_tls_security_level=encrypt\n"
     " -o { smtpd_sasl_auth_enable = yes } -o "
     "smtpd_client_restrictions=permit_sasl_authenticated,reject\n"
     "[::1]:smtps inet n - n - - smtpd -o smtpd_tls_wrappermode=yes -osmtpd_sasl_auth_enable=yes\n"
     "#2525 inet n - n - - smtpd\n",
     "tls_certificate = /c\nlisten = 0.0.0.0:587 submission\nlisten = [::1]:465 tls auth\n"
     "left out: ...\n!listen = 0.0.0.0:25\nheld: nobody can log in..."},
    {SERVER "smtpd_sasl_auth_enable = yes\nsmtpd_tls_auth_only = yes" CERTIFICATE MASTER
            "25 inet n - n - - smtpd",
     "auth_dovecot = /run/auth\nlisten = 0.0.0.0:25 auth"},
    {SERVER "smtpd_sasl_auth_enable = yes\nsmtpd_sasl_path = private/auth" CERTIFICATE
            "==> /run/dovecot/auth-ringtwice\n",
     "auth_dovecot = /run/dovecot/auth-ringtwice"},
    {"smtpd_milters = local:opendkim/opendkim.sock",
     "held: the socket /var/spool/postfix/opendkim/..."},
    {SERVER "smtpd_tls_security_level = encrypt" CERTIFICATE,
     "held: the port smtp stays closed...\nlisten = none"},
    {"smtpd_sasl_auth_enable = yes", "held: smtpd_sasl_auth_enable = yes...\nlisten = 0.0.0.0:25"},
    {MASTER "26 inet n - n - - smtpd -o smtpd_client_restrictions=permit_mynetworks,reject",
     "held: the port 26 stays closed...\nlisten = none"},
    {MASTER "26 inet n - n - - smtpd -o mynetworks=10.0.0.1",
     "held: the port 26...\nlisten = none"},
    {MASTER "smtp inet n - y - 1 postscreen\nsmtpd pass - - y - - smtpd -o content_filter=x:",
     "held: content_filter = x:\nlisten = 0.0.0.0:25"},
    {"virtual_alias_domains = mysql:/etc/postfix/x.cf" PORT_25 "127.0.0.1:26 inet n - n - - smtpd",
     "held: virtual_alias_domains...\nlisten = 127.0.0.1:26\n!listen = 0"},
    {"smtpd_tls_security_level = may\nsmtpd_tls_chain_files = /etc/postfix/t" TABLE "PRIVATE KEY",
     "tls_certificate = tables/tls-certificate.pem\nsecret tls-certificate.pem: PRIVATE KEY"},
    {"smtpd_milters = inet:8891@localhost, { inet:[::1]:7, default_action=accept }\n"
     "non_smtpd_milters = inet:localhost:8891" PORT_25 "26 inet n - n - - smtpd -o smtpd_milters=",
     "milter = localhost:8891 defer name=filter1\nmilter = [::1]:7 accept name=filter2\n"
     "sendmail_filters = filter1\nlisten = 0.0.0.0:25 filters=filter1,filter2\n"
     "listen = 0.0.0.0:26 filters=none"},

    /* Restrictions */
    {"smtpd_sender_restrictions = permit_mynetworks check_sender_access hash:/etc/postfix/t" TABLE
     "ann@ 450 4.1.1 later\nspam.test REJECT\nok@spam.test OK\n<> DEFER",
     "access = allow client relay_networks\naccess = allow sender ok@spam.test\n"
     "access = refuse sender *@spam.test\naccess = refuse sender *@*.spam.test\n"
     "access = defer sender ann@* later"},
    {"smtpd_client_restrictions = cidr:/etc/postfix/t reject" TABLE
     "10.0.0.0/8 OK\n10.1.1.1 REJECT",
     "access = allow client 10.0.0.0/8\naccess = refuse client 10.1.1.1\naccess = refuse client *"},
    {"smtpd_client_restrictions = permit_mynetworks reject_rbl_client b.test=127.0.0.[2..4;7]\n"
     "smtpd_sender_restrictions = reject_unknown_sender_domain warn_if_reject reject_rbl_client "
     "c.test",
     "access = defer sender unknown\naccess = allow client relay_networks\n"
     "access = refuse listed b.test=127.0.0.2-4,127.0.0.7\n!access = refuse listed c"},
    {"smtpd_client_restrictions = permit_mynetworks check_client_access pcre:/x reject_rbl_client "
     "b.test",
     "access = defer listed b.test\nleft out: smtpd_client_restrictions..."},
    {"smtpd_sender_restrictions = check_policy_service inet:127.0.0.1:9", "held: smtpd_sender_..."},
    {"smtpd_sender_restrictions = hash:/etc/postfix/t" TABLE "a.test REDIRECT x@b.test",
     "held: an access rule cannot say..."},
    {"smtpd_restriction_classes = c\nc = c\nsmtpd_helo_restrictions = c", "held: smtpd_helo_..."},
    {SERVER "smtpd_sasl_auth_enable = yes\nsmtpd_sender_login_maps = inline:{@s.test=ann}\n"
            "smtpd_sender_restrictions = reject_sender_login_mismatch" CERTIFICATE MASTER
            "25 inet n - n - - smtpd",
     "auth_senders = ann @s.test\nauth_senders = *"},
    {"header_checks = pcre:/etc/postfix/t" TABLE "/^X: y/ IGNORE", "left out: header_checks..."},
    {"header_checks = pcre:/etc/postfix/t" TABLE "/^X: y/ HOLD", "held: header_checks..."},
    {"header_checks = pcre:/etc/postfix/t" TABLE "if /^X/\n!/a\\/ b/i\n  redirect a@b.test\nendif",
     "held: header_checks..."},
    {"header_checks = pcre:/etc/postfix/t" TABLE
     "/^Bcc: hold/ REJECT Our filter\n/^Received: a b/ REPLACE Received: by us",
     "left out: header_checks..."},
    {"smtp_header_checks = pcre:/etc/postfix/t" TABLE "/^From:/ REPLACE From: me@isp.test",
     "held: smtp_header_checks..."},
    {"sender_canonical_maps = static:me@isp.test\nsmtp_header_checks = pcre:/etc/postfix/t" TABLE
     "/^From:/ REPLACE From: Me <me@isp.test>",
     "rewrite = @* me@isp.test\nleft out: smtp_header_checks..."},

    /* Next hops, TLS and logins */
    {"relayhost = isp.test:submission\nsmtp_tls_security_level = encrypt",
     "smarthost = isp.test:587 mx tls=required\ntls_policy = * required"},
    {"relayhost = [isp.test]:465\nsmtp_tls_wrappermode = yes\nsmtp_enforce_tls = yes",
     "smarthost = isp.test:465 tls=verified implicit_tls"},
    {"relayhost = [isp.test]\nsmtp_tls_security_level = encrypt\n"
     "smtp_tls_policy_maps = inline:{isp.test=none, .b.test=dane, x.b.test=verify}",
     "smarthost = isp.test tls=required\ntls_policy = x.b.test verified\ntls_policy = .b.test "
     "dane"},
    {"relayhost = [isp.test]\nsmtp_tls_policy_maps = inline:{[isp.test]=secure}",
     "smarthost = isp.test tls=verified"},
    {"smtp_tls_security_level = secure",
     "held: the TLS level \"secure\"...\ntls_policy = * verified"},
    {"smtp_tls_security_level = fingerprint", "held: Ringtwice has no TLS level..."},
    {"smtp_tls_mandatory_protocols = >=TLSv1.3", "held: smtp_tls_mandatory_protocols..."},
    {"relayhost = [isp.test]\nsmtp_tls_cert_file = /c", "held: smtp_tls_cert_file..."},
    {LOGIN "relayhost = [isp.test]:587\nsmtp_sasl_security_options =" TABLE
           "[isp.test]:587 me:a #b:c",
     "login = isp.test me password tables/password-isp.test\nlogin_unverified = yes\n"
     "smarthost = isp.test:587 tls=may\nsecret password-isp.test: a #b:c"},
    {LOGIN "relayhost = [isp.test]\nsmtp_sasl_tls_security_options =" TABLE "isp.test me:x",
     "smarthost = isp.test tls=required"},
    {LOGIN "relayhost = [isp.test]" TABLE "isp.test me:x",
     "smarthost = isp.test tls=verified\n!login_unverified"},
    {LOGIN "relayhost = isp.test" TABLE "mx.isp.test me:x", "held: no next hop..."},
    {LOGIN "relayhost = [isp.test]\nsmtp_sender_dependent_authentication = yes\n"
           "sender_dependent_relayhost_maps = inline:{@w.test=[w.test]}" TABLE
           "isp.test me:x\nann@w.test ann:y\nbob@h.test bob:z",
     "sender_smarthost = ann@w.test w.test tls=verified login=ann\n"
     "sender_smarthost = bob@h.test isp.test tls=verified login=bob\n"
     "sender_smarthost = @w.test w.test tls=may login=none"},
    {LOGIN "relayhost = [isp.test]\nsmtp_sender_dependent_authentication = yes\n"
           "sender_dependent_relayhost_maps = inline:{@w.test=[isp.test]}" TABLE
           "ann@h.test ann:y\nbob@h.test bob:z",
     "smarthost = isp.test tls=may login=none\nsender_smarthost = @w.test isp.test tls=may "
     "login=none"},
    {LOGIN "relayhost = [isp.test]:587\ntransport_maps = inline:{b.test=smtp:[isp.test]}" TABLE
           "[isp.test]:587 me:x",
     "route = b.test isp.test tls=may login=none\nlogin_optional = yes\nsmarthost = isp.test:587 "
     "tls=verified"},
    {"relayhost = [one.test], [two.test]",
     "smarthost = one.test tls=may or two.test tls=may\n!left out: o"},
    {"relayhost = [one.test]\nsmtp_fallback_relay = [two.test] three.test\n"
     "transport_maps = inline:{{b.test=smtp:[b1.test] [b2.test]}}",
     "route = b.test b1.test tls=may or b2.test tls=may or two.test tls=may or three.test mx "
     "tls=may\nsmarthost = one.test tls=may or two.test tls=may or three.test mx tls=may\n"
     "fallback_relay = two.test tls=may or three.test mx tls=may"},
    {"relay_domains = b.test" PORT_25 "relay unix - - y - - smtp -o smtp_fallback_relay=",
     "relay_domains = b.test\n!left out: smtp_"},
    {"relay_domains = b.test\nsmtp_fallback_relay = [c.test]\nsmtp_generic_maps = "
     "inline:{a=a@a.test}" PORT_25
     "relay unix - - y - - smtp -o smtp_fallback_relay= -o smtp_generic_maps=",
     "left out: smtp_fallback_relay = ...\nleft out: smtp_generic_maps = ..."},
    {"relayhost = a b c d e f g h i", "left out: \"i mx tls=may\" is not used..."},
    {"default_transport = error\nrelay_transport = error", "route = * refuse"},
    {"fallback_relay = [spare.test]",
     "fallback_relay = spare.test tls=may\nfallback_for_unknown = yes\n!left out: smtp_f"},
    {"smtp_fallback_relay = [spare.test]\nsmtp_tls_policy_maps = inline:{b.test=encrypt}",
     "left out: smtp_fallback_relay..."},

    /* Routes and the classes of domains */
    {"relayhost = [isp.test]\ntransport_maps = hash:/etc/postfix/t" TABLE
     ".b.test smtp:[10.0.0.1]:26\nx.b.test smtp:\n.y.b.test :\nc.test error:gone\nd.test local:",
     "route = c.test refuse\nlocal_domains = d.test\nroute = x.b.test direct\n"
     "route = .y.b.test isp.test tls=may\nroute = .b.test 10.0.0.1:26 tls=may"},
    {"mydestination = a.test\ntransport_maps = inline:{a.test=smtp:[inside.test]}",
     "route = a.test inside.test tls=may\nrelay_domains = a.test\nlocal_domains = "},
    {"transport_maps = inline:{b.test=uucp:far}" MASTER
     "uucp unix - n n - - pipe user=uucp argv=uux",
     "held: Ringtwice cannot deliver by \"uucp:far\"...\nroute = b.test not-imported.invalid"},
    {"transport_maps = inline:{b.test=slow:}\nslow_destination_rate_delay = 2s" MASTER
     "slow unix - - n - - smtp -o smtp_tls_security_level=encrypt",
     "route = b.test direct\npace = b.test 30/m\ntls_policy = b.test required"},
    {"transport_maps = inline:{x@a.test=lmtp:[::1]}",
     "held: \"x@a.test lmtp...\nvirtual: x@a.test: :defer: ..."},
    {"relay_domains = b.test\nrelay_recipient_maps = inline:{ann@b.test=x}\n"
     "virtual_alias_maps = inline:{info@b.test=ann@b.test}",
     "relay_domains = b.test\nrelay_domains = .b.test\nknown_recipients = b.test "
     "file:tables/recipients-b.test\n"
     "known_recipients = .b.test postmaster\nredirect_domains = b.test\nrecipients-b.test: "
     "ann@b.test\n"
     "recipients-b.test: info@b.test"},
    {"relay_domains = b.test\nrelay_recipient_maps = inline:{ann@x.y.b.test=x, bob@ab.test=x}",
     "known_recipients = b.test postmaster\nrecipients-.b.test: "
     "ann@x.y.b.test\n!recipients-.b.test: bob"},
    {"virtual_mailbox_domains = b.test\nvirtual_transport = lmtp:unix:private/dovecot-lmtp\n"
     "virtual_mailbox_base = /var/vmail\nvirtual_uid_maps = static:5000",
     "relay_domains = b.test\nroute = b.test /run/dovecot/lmtp lmtp\n!relay_domains = ."},
    {"virtual_mailbox_domains = b.test", "held: Ringtwice cannot deliver by \"virtual:\"..."},
    {STORE "transport_maps = inline:{b.test=virtual:}" BOXES "@b.test all/\nx@c.test x/",
     "virtual_user = vmail\nvirtual_domains = b.test\nvirtual: ann@b.test: /v/a/\n"
     "virtual: cy@b.test: /v/c\nvirtual: @b.test: /v/all/\n!route\n!relay_domains\n!virtual: x@"},
    {STORE "virtual_alias_maps = inline:{@b.test=Ann@b.test}" BOXES,
     "virtual: @b.test: /v/a/\n!virtual: cy@"},
    {STORE "myorigin = b.test\nvirtual_alias_maps = inline:{root=ann, {cy=cy, ann}}" BOXES,
     "virtual: root@b.test: ann@b.test\nvirtual: cy@b.test: /v/c, ann@b.test\n"
     "virtual: ann@b.test: /v/a/"},
    {STORE "virtual_uid_maps = static:7" BOXES,
     "held: /etc/passwd has no user 7...\nvirtual_user = vmail7"},
    {STORE "virtual_uid_maps = inline:{ann@b.test=5000, cy@b.test=5001}" BOXES,
     "held: Ringtwice cannot deliver...\nroute = b.test not-imported.invalid\n!virtual"},
    {STORE "virtual_uid_maps = static:0" BOXES, "held: Ringtwice cannot deliver...\n!virtual"},
    {STORE "virtual_alias_maps = mysql:/x" BOXES, "held: Ringtwice cannot deliver...\n!virtual_u"},
    {STORE BOXES "dan@b.test d/, |command", "held: Ringtwice cannot deliver...\n!virtual"},

    /* Tables of addresses */
    {"virtual_alias_maps = hash:/etc/postfix/t" TABLE
     "shop.test x\n@shop.test ann\n  bob@b.test\nroot ops@b.test\nj.doe ann\nroot later",
     "virtual_domains = shop.test\nvirtual_keeps_tag = yes\n"
     "virtual: @shop.test: ann, bob@b.test\nvirtual: root: "
     "ops@b.test\n"
     "virtual: j.doe@mx.a.test: ann\n!virtual_domains = j\n!virtual: root: later"},
    {"myorigin = b.test\nvirtual_alias_maps = inline:{x@mx.a.test=ann}",
     "virtual: x@mx.a.test: ann@b.test"},
    {"myorigin = b.test\nvirtual_alias_domains = b.test\nvirtual_alias_maps = "
     "inline:{root=x@c.test}",
     "virtual: root@b.test: x@c.test"},
    {"virtual_alias_maps = inline:{x@mx.a.test=|/bin/sh}",
     "held: \"|/bin/sh\" is not...\nvirtual: x@mx.a.test: :defer: ..."},
    {"virtual_alias_domains = s.test\nvirtual_alias_maps = hash:/etc/postfix/t\n==> "
     "/etc/postfix/t.db\n",
     "held: virtual_alias_maps: /etc/postfix/t.db has no text...\n"
     "catch_all = recipients-not-imported\nvirtual: @s.test: :defer: ..."},
    {"virtual_alias_maps = pcre:/etc/postfix/t" TABLE "/^a.b@mx/ ann",
     "held: virtual_alias_maps: line 1...\nlisten = 0.0.0.0:25\ncatch_all = "
     "recipients-not-imported"},
    {"relocated_maps = inline:{ann=ann@b.test}",
     "virtual: ann: :fail: User has moved to ann@b.test"},
    {"smtp_generic_maps = inline:{@mx.a.test=all@b.test, root@mx.a.test=me@b.test}\n"
     "sender_canonical_maps = inline:{www=root}",
     "rewrite = www me@b.test\nrewrite = root@mx.a.test me@b.test\nrewrite = @mx.a.test "
     "all@b.test"},
    {"sender_canonical_maps = regexp:/etc/postfix/t" TABLE
     "/^root@a\\.test$/ admin@b.test\n/.+/ me@b.test\n/^x@a\\.test$/ never@b.test",
     "rewrite = root@a.test admin@b.test\nrewrite = @* me@b.test\n!rewrite = x"},
    {"masquerade_domains = a.test\nmasquerade_exceptions = root",
     "rewrite = root@mx.a.test root@mx.a.test\nrewrite = @.a.test @a.test"},

    /* Mailboxes and limits */
    {"alias_maps = hash:/etc/aliases hash:/etc/postfix/t\n==> /etc/aliases\nroot: ann\n" TABLE
     "root: bob\nlist: \"|cmd #1\"",
     "aliases = tables/aliases\naliases: root: ann\naliases: list: \"|cmd #1\"\n!aliases: root: "
     "bob"},
    {"myorigin = b.test\n==> /etc/aliases\nroot: ops",
     "alias_domain = b.test\nleft out: \\NAME in an alias..."},
    {"==> /etc/mailname\nother.test", "origin = mx.a.test\n!alias_domain"},
    {"mailbox_transport = dovecot" MASTER "dovecot unix - n n - - pipe user=vmail argv=/lda",
     "held: mailbox_transport = dovecot...\nmailbox_lmtp = not-imported.invalid lmtp"},
    {"mailbox_command_maps = hash:/x\nmailbox_transport = lmtp:[::1]",
     "held: mailbox_command_maps...\nmailbox_lmtp = not-imported.invalid lmtp\n!mailbox_lmtp = ["},
    {"home_mailbox = Mailbox", "held: home_mailbox...\nmailbox_lmtp = not-imported.invalid lmtp"},
    {"alias_maps = ldap:/x", "held: Ringtwice cannot read...\ncatch_all = recipients-not-imported"},
    {"home_mailbox = Mail/\nmailbox_command = procmail -a \"$EXTENSION\"\nluser_relay = "
     "$local@b.test",
     "catch_all = @b.test\nmailbox_command = procmail -a \"$EXTENSION\"\nmailbox_format = maildir\n"
     "maildir = Mail"},
    {"mailbox_transport = lmtp:inet:localhost:2424", "mailbox_lmtp = localhost:2424 lmtp tls=may"},
    {"mailbox_command = cmd #x\x01", "held: \"mailbox_command...\n!mailbox_command"},
    {"always_bcc = vault@b.test\nsmtpd_timeout = 30\nmailbox_size_limit = 1000\nhopcount_limit = x",
     "mailbox_quota = 1000\nsession_timeout = 30\narchive = vault@b.test\nleft out: \"hops_max..."},
    {"delay_warning_time = 4\nmaximal_queue_lifetime = 2\nbounce_queue_lifetime = 0\n"
     "minimal_backoff_time = 10m",
     "queue_warn = 4h\nqueue_return = 2d\nqueue_return.dsn = now\nretry_interval_max = 4000s\n"
     "retry: * * G,2d,10m,2"},
};

/* The omissions that hold mail, the settings as loaded, the others, and the companion files. */
static void describe(struct plan *plan, struct strings *lines)
{
    static const struct render_target target = {"postfix", "ringtwice.conf", "tables"};
    struct rendering rendering;
    struct problem problem;

    assert_true(render_plan(plan, &target, &rendering, &problem));
    for (size_t i = 0; i < plan->count; i++)
        if (plan->items[i].kind == ITEM_SERIOUS)
            strings_adopt(lines, mem_format("held: %s", plan->items[i].text));
    for (size_t i = 0; i < rendering.config->given.count; i++)
        strings_add(lines, rendering.config->given.items[i]);
    for (size_t i = 0; i < plan->count; i++)
        if (plan->items[i].kind == ITEM_MINOR)
            strings_adopt(lines, mem_format("left out: %s", plan->items[i].text));
    for (const struct item *item = plan->items; item < plan->items + plan->count; item++)
        if (item->kind == ITEM_LINE || item->kind == ITEM_SECRET)
            strings_adopt(lines, mem_format("%s%s: %s", item->kind == ITEM_SECRET ? "secret " : "",
                                            item->name, item->text));
    render_free(&rendering);
}

static size_t find(const struct strings *lines, size_t from, const char *wanted, bool whole)
{
    size_t length = strlen(wanted) + whole;

    if (text_ends_nocase(wanted, "..."))
        length = strlen(wanted) - strlen("...");
    while (from < lines->count && strncmp(lines->items[from], wanted, length) != 0)
        from++;
    return from;
}

/* The first wanted line that is wrong, or NULL. */
static const char *compare(const struct strings *lines, const struct strings *wanted)
{
    bool is_held = false;
    size_t at = 0;

    for (size_t i = 0; i < wanted->count; i++) {
        const char *line = wanted->items[i];
        bool anywhere = *line == '!' || text_after(line, "held: ");
        size_t found = find(lines, anywhere ? 0 : at, line + (*line == '!'), *line != '!');

        if ((found < lines->count) == (*line == '!'))
            return line;
        is_held |= text_after(line, "held: ") != NULL;
        at = anywhere ? at : found + 1;
    }
    return is_held == (find(lines, 0, "hold_remote_mail", false) < lines->count) ? NULL
                                                                                 : "the hold";
}

static bool holds(const struct example *example, bool quietly)
{
    char *text =
        mem_format(MAIN "%s%s", example->files, strstr(example->files, MASTER) ? "" : PORT_25);
    struct memory_files memory = memory_files_over(text, strlen(text));
    struct plan plan = {&memory.files};
    struct strings lines = {0};
    struct strings wanted = {0};
    struct problem problem;

    assert_true(postfix_read(&plan, &problem));
    describe(&plan, &lines);
    strings_split(&wanted, example->wanted, "\n");
    const char *wrong = compare(&lines, &wanted);

    if (wrong && !quietly)
        print_error("\n%s\nis wrong about \"%s\":\n", example->files, wrong);
    for (size_t i = 0; wrong && !quietly && i < lines.count; i++)
        print_error("    %s\n", lines.items[i]);
    strings_free(&lines);
    strings_free(&wanted);
    plan_free(&plan);
    free(text);
    return !wrong;
}

static void each_example_holds(void **state)
{
    size_t failures = 0;

    for (size_t i = 0; i < COUNT_OF(examples); i++)
        failures += !holds(&examples[i], false);
    assert_int_equal(failures, 0);
}

static void a_wrong_example_is_noticed(void **state)
{
    static const struct example wrong[] = {
        {"", "hostname = mx.a"},
        {"", "origin = mx.a.test\nhostname = mx.a.test"},
        {"", "!origin"},
        {"content_filter = x:", "hostname = mx.a.test"},
    };

    for (size_t i = 0; i < COUNT_OF(wrong); i++)
        assert_false(holds(&wrong[i], true));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_example_holds),
        cmocka_unit_test(a_wrong_example_is_noticed),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

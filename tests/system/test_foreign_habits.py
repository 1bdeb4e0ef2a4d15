"""Settings, aliases and .forward files as people bring them along from other mail servers."""
import os
import re

import pytest

from harness import build, message, wait_for

POSTFIX_VIRTUAL = """\
shop.test         anything
info@shop.test    a@x.test, b@x.test
sales@shop.test   root
old.test          # a remark
@old.test         @new.test
root              ops@x.test
first.last        c@x.test
Help@mta.test     d@x.test
@mail.test        %1@y.test
gone@shop.test    error:5.1.6:550 She has left
boss@relay.test   boss@relay.test, e@x.test
boss@other.test   never@x.test
"""


def ends(mta, *addresses, **options):
    lines = mta.ringtwice("route", "--verify", *addresses, **options).stdout.splitlines()
    return [line.split("... ")[0] for line in lines]


def rcpt(mta, address):
    client = mta.connect()
    client.command("HELO client.test")
    client.command("MAIL FROM:<>")
    reply = client.command(f"RCPT TO:<{address}>")
    return f"{reply.code} {reply.lines[0]}"


@pytest.mark.parametrize("compiled", [False, True])
def test_a_virtual_table_of_postfix_or_sendmail_works_as_it_is(mta, compiled):
    table = mta.write("virtual", POSTFIX_VIRTUAL)
    mta.configure(virtual_aliases=f"hash:{table}", local_domains="mta.test mail.test",
                  redirect_domains="relay.test", aliases="help: alias@x.test\n")
    if compiled:
        assert not mta.ringtwice("newaliases").stderr
    for address, targets in {
            "info+x@shop.test": "a@x.test b@x.test", "sales@shop.test": "ops@x.test",
            "Ann+x@old.test": "Ann+x@new.test", "root": "ops@x.test",
            "root@mta.test": "ops@x.test", "first.last@localhost": "c@x.test",
            "help@mta.test": "d@x.test", "help@localhost": "alias@x.test",
            "help@mail.test": "help@y.test", "boss@relay.test": "boss@relay.test e@x.test",
            "ann@relay.test": "ann@relay.test", "boss@other.test": "boss@other.test"}.items():
        assert ends(mta, address) == targets.split()
    assert "entries for other.test have no effect" in mta.ringtwice("check", status=None).stderr
    refusals = mta.ringtwice("route", "root@shop.test", "gone@shop.test", status=os.EX_NOUSER)
    assert "5.1.1 unknown user root@" in refusals.stdout and "5.1.6 She has left" in refusals.stdout


def test_a_line_that_was_a_mistake_when_it_was_compiled_is_read_from_the_text(mta):
    table = mta.write("virtual", "root ops@x.test\n")
    mta.configure(f"aliases = {table}\n").ringtwice("newaliases", status=None)
    assert os.path.exists(f"{table}.gdbm")
    assert ends(mta.configure("", virtual_aliases=table), "root") == ["ops@x.test"]


def test_a_virtual_alias_can_pass_on_the_tag(mta):
    mta.configure(virtual_keeps_tag="yes", virtual_aliases=mta.write(
        "virtual", POSTFIX_VIRTUAL + "info+y@shop.test y@x.test\n"))
    assert ends(mta, "info+X@shop.test", "info+y@shop.test", "ann+z@old.test") == [
        "a+X@x.test", "b+X@x.test", "y@x.test", "ann+z@new.test"]


def test_the_daemon_follows_such_a_table_for_strangers_and_for_an_outside_origin(mta, far):
    mta.configure(virtual_aliases=mta.write("virtual", POSTFIX_VIRTUAL), origin="corp.test",
                  relay_networks="", relay_domains="relay.test", redirect_domains="*").start()
    assert rcpt(mta, "none@shop.test").startswith("550 5.1.1")
    assert "5.7.1" in rcpt(mta, "boss@other.test")
    mta.send(["info@shop.test", "boss@relay.test", "ann@relay.test"])
    mta.sendmail("root", "bob")
    mta.wait_for_log(": finished", 2)
    assert sorted(far.recipients) == ["a@x.test", "ann@relay.test", "b@x.test", "bob@corp.test",
                                      "boss@relay.test", "e@x.test", "ops@x.test"]


def test_one_name_in_two_local_domains_can_lead_to_two_people(mta, far):
    """Also if the daemon has started before those domains had entries."""
    mta.configure(local_domains="mta.test a.test b.test",
                  virtual_aliases=mta.write("virtual", "")).start()
    mta.write("virtual", "all@mta.test info@a.test info@b.test\ninfo@a.test a@x.test\n"
                         "info@b.test b@x.test\nsales@a.test sales@b.test\nsales@b.test c@x.test\n"
                         f"both@a.test {mta.user}@a.test {mta.user}@b.test {mta.user}\n")
    assert ends(mta, "all@mta.test") == ["a@x.test", "b@x.test"]
    mta.send(["all@mta.test", "sales@a.test", "both@a.test"])
    mta.wait_for_log(": finished")
    assert sorted(far.recipients) == ["a@x.test", "b@x.test", "c@x.test"]
    assert len(mta.mailbox()) == 1


def test_unreadable_virtual_aliases_hold_up_no_other_domain(mta):
    mta.configure(virtual_aliases=mta.mkdir("folder"), origin="corp.test", forward_file="",
                  redirect_domains="relay.test", aliases="")
    assert ends(mta, "root@mta.test", "root") == ["root@mta.test", "root@corp.test"]
    ends(mta, "ann@relay.test", status=os.EX_TEMPFAIL)


def test_no_mail_bounces_while_the_table_that_declares_its_domain_is_missing(mta, dns, sink):
    far = sink()
    dns.add("mx-host=shop.test,mta.test", "host-record=x.test,127.0.0.2")
    mta.configure(virtual_aliases="virtual", virtual_domains="listed.test", relay_networks="",
                  route="mail.test refuse").start()
    for address in "info@shop.test", "help@mta.test":
        assert rcpt(mta, address).startswith("451")
    mta.ringtwice("route", "--client", "192.0.2.1", "info@shop.test", status=os.EX_TEMPFAIL)
    mta.sendmail("info@shop.test", "ann@old.test", "help@mta.test", "eve@mail.test", "other@x.test")
    for name in "info", "ann", "help", "eve":
        mta.wait_for_log(f"deferred to=<{name}@.*virtual")
    assert far.wait()[0].recipients == ["other@x.test"]
    mta.write("virtual", re.sub(r"@(new|y)\.", "@x.", POSTFIX_VIRTUAL) + "mail.test anything\n")
    wait_for(lambda: mta.ringtwice("flush") and len(far.recipients) == 6, "the waiting mail")
    assert sorted(far.recipients) == [f"{name}@x.test" for name in "a ann b d eve other".split()]


def test_a_domain_counts_as_soon_as_it_is_declared(mta, far):
    mta.configure(virtual_aliases=mta.write("virtual", "root ops@x.test\n"), relay_networks="")
    assert rcpt(mta.start(), "info@shop.test").startswith("554")
    mta.write("virtual", POSTFIX_VIRTUAL)
    mta.sendmail("ann@old.test", "bob@first.last")
    mta.send(["info@shop.test", "postmaster@shop.test"])
    assert rcpt(mta, "gone@shop.test") == "550 5.1.6 She has left"
    for address in "boss@other.test", "bob@first.last", "ann%x.test@old.test":
        assert rcpt(mta, address).startswith("554")
    mta.wait_for_log("delivered to=", 5)
    assert sorted(far.recipients) == ["a@x.test", "ann@new.test", "b@x.test", "bob@first.last"]


MIXED_VIRTUAL = """\
root           staff
info@mta.test  a@x.test
sales@b.test   info
@b.test        rest@x.test
"""


def test_the_local_targets_of_aliases_are_aliases_and_users_first_as_in_postfix(mta):
    mta.configure(local_domains="mta.test b.test", forward_file="",
                  virtual_aliases=mta.write("virtual", MIXED_VIRTUAL),
                  aliases="staff: root, s@x.test\nfull: root@b.test\nonly: info@mta.test\n"
                          "daemon: daemon, |log\nowned: bin@b.test\nowner-owned: root\n"
                          f"list: :include:{mta.write('list', 'bin@b.test')}\n")
    for address, targets in {
            "root": "root s@x.test", "staff": "root s@x.test", "only": "a@x.test",
            "root@localhost": "root s@x.test", "full": "root@b.test", "sales@b.test": "a@x.test",
            "daemon@mta.test": "daemon |log", "owned": "rest@x.test",
            "list": "rest@x.test"}.items():
        assert ends(mta, address) == targets.split(), address
    mta.configure(virtual_domains="b.test", aliases="full: daemon@b.test\n")
    assert ends(mta, "full") == ["rest@x.test"]


def test_a_user_in_a_domain_with_virtual_aliases_gets_all_things_once(mta, far):
    log = mta.mkdir("saved") / "log"
    mta.configure(virtual_aliases=mta.write("virtual", "info@mta.test a@x.test\n"),
                  forward_file=mta.mkdir("forward"), aliases=f"one: {mta.user}\ntwo: one\n")
    mta.write(f"forward/{mta.user}", f'{mta.user}, "|echo ran >>{log}", b@x.test\n')
    mta.sendmail("-odq", f"{mta.user}@mta.test")
    mta.sendmail("-odq", f"{mta.user}@localhost", "one", "two")
    mta.sendmail("-q")
    mta.wait_for_empty_queue()
    assert log.read_text() == "ran\n" * 2
    assert len(mta.mailbox()) == 2 and far.recipients == ["b@x.test"] * 2


def test_an_alias_can_refuse_mail_in_its_own_words(mta, far):
    mta.configure(aliases="gone: :fail: Ann has left, sorry\nmoving :defer: 451 4.2.0 Not now\n"
                          "hole: :blackhole:\nstaff: gone, a@x.test\nnone: :unknown:\n").start()
    assert rcpt(mta, "gone@mta.test") == "550 5.1.1 Ann has left, sorry"
    assert rcpt(mta, "moving@mta.test") == "451 4.2.0 Not now"
    assert rcpt(mta, "none@mta.test") == "550 5.1.1 No such recipient here"
    mta.send(["staff@mta.test", "hole@mta.test"])
    sent = {each.recipients[0]: each.data for each in far.wait(2)}
    assert "a@x.test" in sent and b"Ann has left, sorry" in sent["sender@client.test"]


@pytest.mark.parametrize("domain", ["hub.test", "mta.test"])
def test_a_hub_gets_the_mail_of_local_users(mta, far, domain):
    mta.configure(mail_hub=domain, aliases=f"staff: root, \\root, {mta.user}\n").start()
    assert rcpt(mta, "none@mta.test").startswith("550")
    mta.send(["staff@mta.test", "root@localhost", "root+x@mta.test"])
    mta.wait_for_log(": finished")
    assert sorted(far.recipients) == sorted(
        f"{name}@{domain}" for name in {"root", "root+x", mta.user})
    assert ends(mta.configure(mail_hub=f"{domain} all"), "none") == [f"\\none@{domain}"]


def test_a_host_can_refuse_to_send_mail_elsewhere(mta):
    mta.configure(route=["x.test direct", "* refuse"])
    assert ends(mta, "a@x.test") == ["a@x.test"]
    assert "5.7.1 mta.test sends no mail to y.test" in mta.ringtwice(
        "route", "a@y.test", status=os.EX_NOUSER).stdout


def test_a_catch_all_can_keep_the_name(mta):
    assert ends(mta.configure(catch_all="@x.test"), "who+x@mta.test") == ["who+x@x.test"]


def test_a_forward_names_paths_in_the_home_folder_and_a_filter_waits(host):
    host.write("/home/alice/.forward", "~/Maildir/, :include:~/more\n", owner="alice")
    host.write("/home/alice/more", "$HOME/saved\n", owner="alice")
    host.write("/home/bob/.forward", "\n#  EXIM  filter\nsave Maildir/\n", owner="bob")
    host.write("/home/pat/.forward", "Maildir/\n", owner="pat")
    host.start().send([f"{name}@mta.test" for name in ("alice", "bob", "pat")])
    host.wait_for_log("deferred to=<bob@.*a filter in Exim's")
    host.wait_for_log("deferred to=<pat@.*must start with /")
    host.wait_for_log("delivered to=", 2)
    assert len(list(host.path("/home/alice/Maildir/new").iterdir())) == 1
    assert host.path("/home/alice/saved").read_text().startswith("From ")


def test_a_tag_can_have_a_forward_of_its_own(mta, far):
    mta.configure(forward_file=mta.mkdir("forward"), tag_separator="+-")
    saved = mta.mkdir("saved") / "box"
    mta.write(f"forward/{mta.user}+lists", f"a@x.test, {saved}\n")
    mta.write(f"forward/{mta.user}-old", "never@x.test\n")
    for tag in "+other", "+Lists", "-old", "+" + "x" * 300:
        mta.sendmail("-odq", f"{mta.user}{tag}@mta.test")
    mta.sendmail("-q")
    mta.wait_for_empty_queue()
    assert far.recipients == ["a@x.test"] and len(mta.mailbox()) == 3
    assert saved.read_text().startswith("From ")


def test_the_mail_name_is_for_senders_and_leaves_roots_mail_here(host):
    def senders():
        host.sendmail("-q")
        host.wait_for_empty_queue()
        return [mail["Return-Path"] for mail in host.mailbox("bob")]

    host.run("hostname", "web1.a.test")
    host.write("/etc/mailname", "Corp.test\n")
    for settings in ({"hostname": None}, {"hostname": "mta.test"},
                     {"origin": "/etc/mailname", "recipient_domain": "mta.test"}):
        host.configure(aliases="root: bob\n", **settings)
        host.sendmail("-odq", "root", input=message())
        found = senders()
    assert found == ["<root@corp.test>"] * 3
    own = host.write("/root/own.conf", "hostname = own.test\n")
    host.write(host.config, "hostname = a.test\n")
    for path, origin in (own, "own.test"), (f"/etc/..{host.config}", "corp.test"):
        assert f"origin = {origin}\n" in host.ringtwice("-C", path, "config").stdout


def test_each_setting_that_is_suggested_for_another_servers_exists():
    source = build.SOURCE / "src/config"
    suggested = re.findall(r'\n    \{"(\w+)",\s+"', (source / "foreign.c").read_text())
    ours = re.findall(r"(?:SETTING|BY_CLASS)\((\w+),", (source / "settings.c").read_text())
    assert len(suggested) > 50 and not set(suggested) - set(ours)

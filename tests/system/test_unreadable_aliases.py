"""An alias file that cannot be read sends no mail the wrong way, and stops as little as it can."""
import os

import pytest

from harness import wait_for

VIRTUAL = "shop.test anything\ninfo@shop.test a@x.test\nhelp@mta.test b@x.test\nops c@x.test\n"


@pytest.fixture
def shop(mta, far):
    return mta.configure(virtual_aliases=mta.write("virtual", VIRTUAL), origin="corp.test",
                         retry="* * F,1d,1h\n")


def from_cron(mta, *recipients):
    mta.sendmail("-odq", *recipients)
    mta.sendmail("-qf")


@pytest.mark.parametrize("event", ["running", "start", "reload", "cron"])
def test_mail_goes_by_the_last_version_that_was_read(shop, far, event):
    shop.start()
    wait_for((shop.spool / "virtual_aliases.last").exists, "the copy")
    if event == "reload":
        shop.configure(virtual_aliases="virtaul").reload()
    else:
        shop.write("virtual", VIRTUAL, 0)
    if event == "start":
        shop.restart()
    elif event == "cron":
        shop.stop()
    from_cron(shop, "info@shop.test", "help@mta.test", "ops", "new@shop.test", "other@x.test")
    shop.wait_for_log("deferred to=<new@shop.test>.*cannot read .*/virt")
    shop.wait_for_log("delivered to=", 4)
    assert sorted(far.recipients) == [f"{name}@x.test" for name in ("a", "b", "c", "other")]
    assert "a@x.test" in shop.ringtwice("route", "info@shop.test").stdout


def test_a_domain_is_remembered_without_a_reload(shop, far):
    shop.start().write("virtual", VIRTUAL + "new.test anything\ninfo@new.test d@x.test\n")
    shop.send("other@x.test")
    far.wait()
    shop.settings["virtual_aliases"].unlink()
    shop.send("who@new.test")
    shop.wait_for_log("deferred to=<who@new.test>")
    shop.restart().send("info@new.test")
    assert far.wait(2)[1].recipients == ["d@x.test"]


@pytest.mark.parametrize("copy", ["none", "torn", "of a setting that was removed"])
def test_with_no_version_at_all_no_mail_is_refused_and_other_mail_goes(shop, far, copy):
    path = shop.settings["virtual_aliases"]
    if copy != "none":
        from_cron(shop, "first@x.test")
    if copy == "torn":
        os.truncate(last := shop.spool / "virtual_aliases.last", last.stat().st_size - len(VIRTUAL))
    elif copy != "none":
        shop.configure(virtual_aliases=None).sendmail("-q")
    path.unlink()
    far.messages.clear()
    shop.configure(virtual_aliases=path, route="shop.test refuse",
                   retry="* *\n")  # any failure that counted would bounce
    from_cron(shop, "info@shop.test", "other@x.test", f"{shop.user}@mta.test")
    assert len(shop.log_lines("deferred to=.*virtual_aliases may declare .*cannot read")) == 1
    assert far.recipients == ["other@x.test"] and len(shop.mailbox()) == 1
    shop.write("virtual", VIRTUAL)
    shop.sendmail("-qf")
    assert sorted(far.recipients) == ["a@x.test", "other@x.test"]


def test_only_the_mail_user_reads_the_copy(host, far):
    host.configure(virtual_aliases=host.write("/etc/virtual", VIRTUAL), aliases="desk: help\n")
    from_cron(host, "first@x.test")
    host.sh("rm /etc/virtual")
    from_cron(host, "desk", "info@shop.test")
    assert sorted(far.recipients) == ["a@x.test", "b@x.test", "first@x.test"]
    assert "a@x.test" not in host.ringtwice("route", "info@shop.test", status=None).stdout
    host.sh("chown root /var/spool/ringtwice/virtual_aliases.last")
    host.configure(route="shop.test refuse")
    from_cron(host, "info@shop.test")
    assert host.log_lines("deferred to=<info@shop.test>.*virtual_aliases may declare")


def test_the_default_alias_file_may_vanish_between_runs(host):
    host.configure(aliases="staff: bob\n")
    from_cron(host, "staff")
    host.sh("rm -f /etc/aliases /etc/aliases.gdbm")
    from_cron(host, "staff", "new")
    assert len(host.mailbox("bob")) == 2 and host.log_lines("deferred to=<new@.*/etc/aliases")
    host.configure(aliases="")
    host.sendmail("-qf")
    assert host.log_lines("failed to=<new@")


def test_settings_that_have_vanished_do_not_give_way_to_the_defaults(host, far):
    host.start().sh(f"mv {host.config} /root/saved")
    assert "has vanished" in host.ringtwice("reload", status=os.EX_CONFIG).stderr
    host.stop()
    host.sendmail("-odq", "a@nowhere.test")
    assert "has vanished" in host.sendmail("-q", status=os.EX_CONFIG).stderr
    host.sh(f"install -m 644 /var/spool/ringtwice/settings.last {host.config}")
    host.sendmail("-q")
    assert far.recipients == ["a@nowhere.test"]
    host.sh(f": >{host.config} && sendmail -q && rm {host.config} && sendmail -q")


def test_root_follows_no_link_to_see_whether_settings_have_vanished(host):
    host.sh(f"rm {host.config} && ln -s /root/secret /var/spool/ringtwice/settings.last")
    first = host.sendmail("-q", status=None)
    host.write("/root/secret", "", 0o600)
    host.sendmail("-q", status=first.returncode)


def test_a_user_gets_one_copy_through_the_virtual_aliases_of_two_local_domains(mta):
    """Postfix gives two."""
    me = mta.user
    table = f"a@mta.test {me}@mta.test\nb@two.test {me}@two.test\nc@two.test {me}@three.test\n" \
            f"d@mta.test {me}@mta.test, {me}@two.test, {me}@three.test, {me}\ne@two.test staff\n"
    mta.configure(local_domains="mta.test two.test three.test", aliases=f"staff: {me}\n",
                  virtual_aliases=mta.write("virtual", ""), forward_file=mta.mkdir("forward"))
    mta.start().write("virtual", table)
    cases = ["a@mta.test b@two.test", "c@two.test a@mta.test", "d@mta.test",
             f"{me}@three.test e@two.test b@two.test"]
    for step in "before a reload", "after it", "with a .forward":
        if step == "after it":
            mta.reload()
        elif step == "with a .forward":
            mta.write(f"forward/{me}", f"\\{me}, |cat >>{mta.mkdir('saved')}/mbox\n")
        for to in cases:
            mta.send(to.split(), f"Subject: {to} {step}\n\n")
        mta.wait_for_empty_queue()
    subjects = [each["Subject"] for each in mta.mailbox()]
    assert len(subjects) == len(set(subjects)) == 12
    assert (mta.folder / "saved/mbox").read_text().count("Subject: ") == 4

"""The modes of sendmail that submit nothing."""
import re
import shutil
import subprocess

import pytest

from harness import build, wait_for


def test_sendmail_and_its_helper_link_only_libc():
    if build.sanitized():
        pytest.skip("the sanitizers are libraries too")
    for name in "sendmail", "ringtwice-drop":
        needed = re.findall(r"NEEDED\s+(\S+)", build.shell(["objdump", "-p", build.BUILD / name]))
        assert [each for each in needed if not each.startswith("ld-")] == ["libc.so.6"]


def test_each_form_becomes_the_right_ringtwice_command(mta):
    shutil.copy(build.programs() / "sendmail", mta.folder)
    mta.write("ringtwice", '#!/bin/sh\necho "$@"\n', 0o755)
    for line, expected in [
        ("-q", "run"),
        ("-qq -v", "run -v"),
        ("-qf", "run --force"),
        ("-qqff", "run --force"),
        ("-qRa.test -q!Sann -qI 0123", "run --select Ra.test --select !Sann --select I0123"),
        ("-qfRfp", "run --force --select Rfp"),
        ("-q -oT5d/4h -O Timeout.queuewarn.urgent=1h -OQueueLA=8",
         "run -O T5d/4h -O Timeout.queuewarn.urgent=1h"),
        ("-q30", "daemon --no-listen --interval 30m"),
        ("-q 1h30m", "daemon --no-listen --interval 1h30m"),
        ("-qp", "daemon --no-listen"),
        ("-qp90s", "daemon --no-listen --interval 1m30s"),
        ("-bd", "daemon"),
        ("-q30m -bD -oT 2d", "daemon --foreground --interval 30m -O T2d"),
        ("-bi", "newaliases"),
        ("-I", "newaliases"),
        ("-bp", "mailq"),
        ("-bt -f s@x.test a b", "route -f s@x.test -- a b"),
        ("-bv -- -a", "route --verify -- -a"),
        ("-brt a.test refused", "rule -- a.test refused"),
    ]:
        done = mta.run(mta.folder / "sendmail", f"-C{mta.config}", *line.split())
        assert done.stdout == f"-C {mta.config} {expected}\n", line


def test_mailq_lists_and_bpc_counts(mta):
    assert mta.sendmail("-bpc").stdout == "0\n"
    assert "queue is empty" in mta.run(*mta.command("mailq")).stdout
    for _ in range(2):
        mta.sendmail("-odq", "-f", "s@x.test", "a@x.test")
    assert mta.sendmail("-bpc").stdout == "2\n"
    listing = mta.run(*mta.command("mailq")).stdout
    assert listing == mta.sendmail("-bp").stdout
    assert len(re.findall(r"(?m)^\w{12} +\d+ \w{3} \w{3} [ \d]\d \d\d:\d\d <s@x.test>\n"
                          r"\s+<a@x.test>$", listing)) == 2
    assert listing.endswith("\t\tTotal requests: 2\n")


def test_a_listing_without_its_last_line_is_an_error(mta):
    shutil.copy(build.programs() / "sendmail", mta.folder)
    mta.write("ringtwice", "#!/bin/sh\nprintf 'x\\n\\t\\tTotal requests: 1'\n", 0o755)
    done = mta.run(mta.folder / "sendmail", "-C", mta.config, "-bpc", status=75)
    assert done.stdout == "" and "cut short" in done.stderr


def test_selectors_and_force_ignore_retry_times(mta, sink):
    far = sink("127.0.0.2", replies={"RCPT": "450 4.2.0 later"})
    mta.configure(smarthost="127.0.0.2", retry="* * F,1d,1h\n")
    for name in "ann", "bob", "cid":
        mta.sendmail("-odi", "-f", f"{name}@from.test", f"{name}@to.test")
    far.replies.clear()
    mta.sendmail("-q")
    assert far.recipients == []
    mta.sendmail("-qRto.test", "-qSbob")
    assert far.recipients == ["bob@to.test"]
    mta.sendmail("-q!Rann")
    assert far.recipients == ["bob@to.test", "cid@to.test"]
    mta.sendmail("-qf")
    assert far.recipients == ["bob@to.test", "cid@to.test", "ann@to.test"]


def test_bd_detaches_and_takes_mail(mta):
    starter = mta.spawn(*mta.command("sendmail", "-bd", "-q30m"), stdin=subprocess.DEVNULL)
    wait_for(lambda: starter.poll() is not None, "sendmail -bd to return")
    assert starter.returncode == 0
    mta.send(f"{mta.user}@mta.test")
    assert mta.wait_for_mail()


def test_queries_reach_the_router_and_the_retry_rules(mta):
    mta.configure(retry="*.a.test refused F,2h,15m\n", aliases=f"team: {mta.user}\n")
    mta.run(*mta.command("newaliases"))
    assert mta.user in mta.sendmail("-bt", "team").stdout
    assert mta.user in mta.sendmail("-bv", "team").stdout
    mta.sendmail("-bv", "no-such-user", status=67)
    assert mta.sendmail("-brt", "mx.a.test", "refused").stdout.startswith("Retry rule: *.a.test")


def test_version_and_help_need_no_settings(mta):
    assert re.fullmatch(r"Ringtwice [\d.]+\n", mta.sendmail("-C/none/such", "-bV").stdout)
    assert "example: " in mta.run(build.programs() / "sendmail", "--help").stdout

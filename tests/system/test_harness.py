"""The fixtures themselves: a harness that hides a fault would make every other test worthless."""
import itertools
import smtplib
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from harness import FAKETIME, FarEnd, Line, Standalone, listening, waiting


def test_sink_answers_each_recipient_as_told_and_can_go_down(sink, ca):
    server = sink(replies={"b@x.test": ["450 later"]}, extensions=["DSN"],
                  tls=ca.issue("127.0.0.2").server_context())
    with smtplib.SMTP(server.address, server.port, "client.test") as client:
        client.starttls(context=ca.client_context())
        for _ in range(2):
            client.sendmail("", ["a@x.test", "b@x.test"], "Subject: s\n\n", ["RET=HDRS"])
    assert [each.recipients for each in server.wait(2)] == [["a@x.test"], ["a@x.test", "b@x.test"]]
    assert server.messages[0].tls and server.connections == 1
    with Line.connect(server.address, server.port) as line:
        line.reply()
        server.stop()
        assert line.at_end()
    assert not listening(server.address, server.port)
    server.start()
    assert listening(server.address, server.port)


def test_far_end_fails_the_test_when_the_client_leaves_the_script(smtp_port):
    with pytest.raises(AssertionError, match="not 'EHLO'"):
        with FarEnd(["220 hi", ("EHLO", "250 ok")], "127.0.0.2", smtp_port):
            with Line.connect("127.0.0.2", smtp_port) as line:
                line.reply()
                line.send("HELO a.test")
                assert line.at_end()


def test_sanitizer_report_fails_the_test(network):
    with pytest.raises(AssertionError, match="sanitizer"):
        with Standalone(network) as mta:
            mta.run("sh", "-c", 'echo "ERROR: LeakSanitizer" >"${ASAN_OPTIONS#*=}.1"')


def test_host_keeps_its_files_users_and_resolver_to_itself(bare_host, dns):
    dns.host("a.test", "127.0.0.9")
    bare_host.write("/etc/only-on-the-host", "text")
    assert bare_host.path("/etc/only-on-the-host").read_text() == "text"
    assert not Path("/etc/only-on-the-host").exists()
    assert bare_host.sh("id -un; hostname", user="alice").stdout == "alice\nmta.test\n"
    assert bare_host.sh("getent hosts a.test").stdout.split() == ["127.0.0.9", "a.test"]
    assert ("A", "a.test") in dns.queries()


@pytest.mark.parametrize("marks, looks", [([0, 0], 2), ([0, 1, 2, 2], 4), (range(99), 6)])
def test_a_wait_goes_on_while_there_is_progress_but_not_for_ever(monkeypatch, marks, looks):
    monkeypatch.setattr(waiting, "time", SimpleNamespace(monotonic=itertools.count(0, 2).__next__,
                                                         sleep=lambda seconds: None))
    progress = Mock(side_effect=marks)
    with pytest.raises(AssertionError, match="for nothing"):
        waiting.wait_for(lambda: False, "nothing", 1.9, progress)
    assert progress.call_count == looks


def test_faketime_starts_where_a_killed_one_had_its_pid(mta):
    litter = 'touch /dev/shm/sem.faketime_sem_$$; echo $$; exec "$@"'
    done = mta.run("sh", "-c", litter, "sh", *FAKETIME, "-f", "2030-01-01 00:00:00", "date", "+%Y",
                   status=None)
    pid, *year = done.stdout.split()
    Path(f"/dev/shm/sem.faketime_sem_{pid}").unlink(missing_ok=True)
    assert (done.returncode, year) == (0, ["2030"]), done.stderr

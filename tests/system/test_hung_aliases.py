"""An alias file on a network mount, for which a FUSE file system that can be stopped stands in."""
import os
import signal

import pytest

from harness import unpack, wait_for


@pytest.fixture(scope="module")
def bindfs():
    return unpack("bindfs")


@pytest.fixture
def server(bindfs, host):
    """The pid of the process that shows /run/export as /home/nfs, where the aliases are."""
    if not os.access("/dev/fuse", os.W_OK):
        pytest.skip("needs FUSE")
    host.write("/run/export/aliases", "staff: bob\n")
    host.sh("mkdir /home/nfs && ln -sf /home/nfs/aliases /etc/aliases")
    host.spawn("sh", "-c", "echo $$ >/run/bindfs.pid && exec $0 -f /run/export /home/nfs "
               "-o attr_timeout=0,entry_timeout=0", bindfs / "usr/bin/bindfs",
               env=bindfs.environment)
    wait_for(host.path("/home/nfs/aliases").exists, "the mount")
    pid = host.outer_pid(host.path("/run/bindfs.pid").read_text().strip())
    yield pid
    os.kill(pid, signal.SIGCONT)


def test_only_names_that_the_last_version_lacks_wait(host, server, sink):
    far = sink()
    host.configure(smarthost=far.address).start().send("staff@mta.test")
    host.wait_for_mail("bob")
    os.kill(server, signal.SIGSTOP)
    host.write("/run/export/aliases", "staff: bob\nnew: pat\n")

    def has_noticed():
        host.sendmail("-odi", "alice")
        return host.log_lines("runner.*/etc/aliases cannot be read: its file system does not")

    wait_for(has_noticed, "the end of the wait")
    host.sendmail("staff", "new", "a@far.test")
    host.wait_for_mail("bob", 2)
    assert far.wait()[0].recipients == ["a@far.test"]
    host.wait_for_log("deferred to=<new@.*its file system does not answer")
    os.kill(server, signal.SIGCONT)
    wait_for(lambda: host.sendmail("-qf") and host.mailbox("pat"), "the new alias")


def test_a_daemon_that_never_read_the_file_still_relays_and_says_why(host, server, sink):
    far = sink()
    host.configure(smarthost=far.address)
    # The leak checker stops every thread at the exit, and would wait for the one that hangs.
    host.environment["ASAN_OPTIONS"] += ":detect_leaks=0"
    os.kill(server, signal.SIGSTOP)
    host.start().sendmail("staff")
    client = host.connect()
    client.command("HELO client.test")
    client.command("MAIL FROM:<>")
    client.send("RCPT TO:<staff@mta.test>")
    host.send("a@far.test")
    assert far.wait()[0].recipients == ["a@far.test"]
    assert "its file system does not answer" in host.ringtwice("route", "staff", status=75).stdout
    host.wait_for_log("deferred to=<staff@.*its file system does not answer")
    assert client.reply().code == 451
    host.reload()
    host.stop()


def test_a_name_that_was_just_added_is_not_refused(host, server):
    host.start().send("staff@mta.test")
    host.wait_for_mail("bob")
    host.write("/run/export/aliases", "staff: bob\nnew: pat\n")
    host.ringtwice("route", "new")
    host.send("new@mta.test")
    host.wait_for_mail("pat")


def test_a_mount_that_comes_after_the_first_look_and_hangs_stops_no_relaying(host, server, sink):
    far = sink()
    host.sh("mkdir /home/late")
    host.configure(smarthost=far.address, virtual_domains="shop.test",
                   virtual_aliases="/home/late/aliases")
    host.environment["ASAN_OPTIONS"] += ":detect_leaks=0"  # as above
    host.start().sendmail("first@shop.test")
    host.wait_for_log("deferred to=<first@")
    host.sh("mount -n --bind /home/nfs /home/late")
    os.kill(server, signal.SIGSTOP)
    host.sendmail("second@shop.test")
    host.sendmail("a@far.test")
    assert far.wait()[0].recipients == ["a@far.test"]

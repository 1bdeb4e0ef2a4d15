"""Power loss, which a kill cannot show: only what a sync has covered is sure to be there."""
import os
import random
import re
import threading

import pytest

from faults import EXHAUSTIVE, label_of, preload, sealed
from faults.disk import Disk, calls, tracer


def stored(label, lines):
    return sealed(label, lines).replace("\n", "\r\n").encode()


def lines_of(label):
    return 1200 if label.endswith("-3") else 20


@pytest.fixture
def traced(mta, sink):
    """traced(rounds) runs three clients at once, and returns the calls and each id's label."""
    def run(rounds):
        labels = {}

        def client(name):
            for number in range(rounds):
                label = f"{name}-{number}"
                id = mta.send(["a@far.test", "gone@far.test"][:1 + (number == 1)],
                              sealed(label, lines_of(label)), "ann@far.test")
                labels[id] = label
                mta.wait_for_log(f"{id}: finished")

        far = sink(replies={"gone@far.test": "550 no such user"})
        mta.environment["ASAN_OPTIONS"] += ":detect_leaks=0"  # it cannot work under strace
        mta.configure(smarthost=far.address).start(wrapper=tracer(mta.folder / "trace"))
        clients = [threading.Thread(target=client, args=[name]) for name in "xyz"]
        for each in clients:
            each.start()
        for each in clients:
            each.join()
        assert len(labels) == 3 * rounds
        mta.wait_for_empty_queue()
        mta.stop()
        far.stop()
        assert len({id[:10] for id in labels}) < len(labels), "no file was reused"
        return calls((mta.folder / "trace").read_text()), labels
    return run


def acknowledged(call):
    return [id.decode() for text in call.texts if call.paths[0].startswith("socket:")
            for id in re.findall(rb"250 2\.0\.0 Ok: queued as (\w{12})", text)]


def freed(call):
    """The name of the file whose message this call ends."""
    return os.path.basename(call.paths[0]) if call.texts == [b"FREE"] else None


def audit(spool, trace, labels):
    """What the syncs failed to ensure. It also counts the promises that it looked at."""
    disk, faults, checked = Disk(spool), set(), 0
    bounced = set()
    for when, call in enumerate(trace):
        if not call.paths:
            continue
        # A file that the runner has ended is no longer owed, even if the 250 is late.
        for id in acknowledged(call):
            path = f"{spool}/queue/{id[:10]}"
            wanted = stored(labels[id], lines_of(labels[id]))
            checked += 1
            if not (file := disk.files.get(path)) or (now := file.contents(lambda: True))[8:12] \
                    != b"LIVE" or wanted not in now:
                continue
            if wanted not in file.contents(lambda: False):
                faults.add("acknowledged before its data was synced")
            if path not in disk.after_power_loss():
                faults.add("acknowledged before its name was synced")
        if call.name == "pwrite64" and call.texts[0].startswith(b"RTWQ") and (
                file := disk.files.get(call.paths[0])):
            if (old := file.contents(lambda: False))[8:12] == b"LIVE" \
                    and old[16:24] != call.texts[0][16:24]:
                faults.add("reused before its end was synced")
        if call.name in ("fsync", "fdatasync") or freed(call):
            bounced |= {label for contents in disk.after_power_loss().values()
                        if b"Action: failed" in contents
                        for label in re.findall(rb"Subject: (\w-1)\r\n", contents)}
        if freed(call):
            contents = disk.files[call.paths[0]].contents(lambda: True)
            label = re.search(rb"Subject: (.*)\r\n", contents)[1]
            if re.fullmatch(rb"\w-1", label) and label not in bounced:
                faults.add("ended before its bounce was synced")
        disk.apply(when, call)
    assert checked == len(labels)
    return faults


def test_every_promise_follows_the_syncs_that_it_rests_on(mta, traced):
    assert audit(mta.spool, *traced(8)) == set()


@pytest.mark.parametrize("skipped, fault", [
    ("rt-listener:file", "acknowledged before its data was synced"),
    ("rt-listener:folder", "acknowledged before its name was synced"),
    ("rt-runner:file", "reused before its end was synced"),
    ("rt-runner:file", "ended before its bounce was synced")])
def test_the_audit_notices_a_missing_sync(mta, traced, skipped, fault):
    preload(mta, FAULT_SKIP=skipped)
    assert fault in audit(mta.spool, *traced(6))


def test_sendmail_exits_only_after_its_file_and_name_are_synced(mta):
    mta.environment["ASAN_OPTIONS"] += ":detect_leaks=0"
    mta.ringtwice("setup")
    mta.run(*tracer(mta.folder / "trace"), *mta.command("sendmail", "-odq", "a@far.test"),
            input=sealed("dropped"))
    disk = Disk(mta.spool)
    for when, call in enumerate(calls((mta.folder / "trace").read_text())):
        disk.apply(when, call)
    [contents] = disk.after_power_loss().values()
    assert stored("dropped", 20).partition(b"\r\n\r\n")[2] in contents


def test_recovery_is_right_whichever_unsynced_writes_survive(mta, new_mta, traced, sink):
    trace, labels = traced(6)
    far = sink()
    dice = random.Random(8)
    moments = [when for when, call in enumerate(trace) if call.name == "pwrite64"]
    moments = set(moments if EXHAUSTIVE else dice.sample(moments, 10))
    disk, owed, ended, replaced = Disk(mta.spool), set(), set(), set()
    holders, recovered = {}, 0
    for when, call in enumerate(trace):
        disk.apply(when, call)
        if call.paths:
            owed |= {labels[id] for id in acknowledged(call)}
        if freed(call):
            ended.add(holders[call.paths[0]])
        if call.name == "pwrite64" and call.texts[0].startswith(b"RTWQ") and (
                subject := re.search(rb"Subject: (.*)\r\n", call.texts[0])):
            replaced.add(holders.get(call.paths[0]))
            holders[call.paths[0]] = subject[1].decode()
        for share in (0, 0.5, 0.9) if when in moments else ():
            with new_mta(smarthost=far.address) as after:
                after.ringtwice("setup")
                image = disk.after_power_loss(lambda: dice.random() < share)
                for path, contents in image.items():
                    after.write(path.replace(str(mta.spool), "spool"), contents)
                far.messages.clear()
                after.sendmail("-qf")
                assert after.queue() == []
            delivered = {label_of(each.data) for each in far.messages if each.sender}
            assert None not in delivered, "a damaged message was delivered"
            # Those with two recipients may have had one delivered, and be waiting for the bounce.
            assert {label for label in owed - ended if not label.endswith("-1")} <= delivered
            assert not delivered & replaced, "a reused file brought back an old message"
            recovered += len(delivered)
    assert recovered
    print(f"{3 * len(moments)} power losses, {recovered} messages recovered")

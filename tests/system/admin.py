"""What the tests of the admin commands share."""
import json
import os
import pty
import re
import subprocess

from harness import PATIENCE, wait_for

PATIENT = "* * F,2h,15m; G,16h,1h,1.5; F,4d,6h\n"
CONTROL = re.compile("[\0-\x08\x0a-\x1f\x7f-\x9f\u2028-\u202e\ud800-\udfff]")


def listing(mta, *arguments, **options):
    """`ringtwice queue --json`, by queue id."""
    lines = mta.ringtwice("queue", "--json", *arguments, **options).stdout.splitlines()
    return {each["queue_id"]: each for each in map(json.loads, lines)}


def ids(mta, *arguments):
    return set(mta.ringtwice("queue", "--ids", *arguments).stdout.split())


def defer(mta, to, *arguments, **options):
    """Sends a message, and waits until every recipient is deferred."""
    id = mta.send(to, *arguments, **options)
    mta.wait_for_log(f"{id}: deferred to=", 1 if isinstance(to, str) else len(to))
    return id


def flood(mta, count, to="user{}@far.test"):
    """Queues many messages, over a few connections."""
    clients = [mta.connect() for _ in range(10)]
    for client in clients:
        client.send("EHLO client.test")
        client.reply()
    for start in range(0, count, len(clients)):
        batch = list(zip(range(start, count), clients))
        for number, client in batch:
            client.send(f"MAIL FROM:<bulk@client.test>\r\nRCPT TO:<{to.format(number)}>\r\nDATA")
            assert [client.reply().code for _ in range(3)] == [250, 250, 354]
            client.send(f"Subject: {number}\r\n\r\nHello.\r\n.")
        for _, client in batch:
            assert client.reply().code == 250


def fields(text):
    """The labelled lines of `why`, as lists by label. A line without one joins that before it."""
    found = {}
    for label, value in re.findall(r"(?m)^(?=.{9} )([A-Z][A-Za-z]*(?: \w+)?)  +(.*(?:\n {10}.*)*)",
                                   text):
        found.setdefault(label, []).append(value)
    return found


def metrics(mta):
    lines = mta.ringtwice("metrics").stdout.splitlines()
    return {name: int(value) for name, value in
            (line.split() for line in lines if not line.startswith("#"))}


def on_terminal(mta, *arguments):
    """Runs `ringtwice` on a pseudo-terminal, and returns its exit status and what it wrote."""
    ours, theirs = pty.openpty()
    try:
        process = mta.spawn(*mta.command("ringtwice", *arguments), stdin=subprocess.DEVNULL,
                            stdout=theirs, stderr=theirs)
        status = process.wait(PATIENCE)
        os.write(theirs, b"END")
        text = bytearray()
        wait_for(lambda: text.extend(os.read(ours, 4096)) or text.endswith(b"END"))
        return status, text.decode().removesuffix("END")
    finally:
        os.close(ours)
        os.close(theirs)

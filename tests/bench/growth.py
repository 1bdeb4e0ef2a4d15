"""Inputs that can be made larger, to show that ten times the input costs ten times the time.

Each function prepares an input of size `n`, and returns the action to time.
"""
import itertools

from harness import Sink, message
from servers import UP

AUTHOR = "From: ann@mta.test\n"  # so that the message is signed
fresh = itertools.count()


def delivery(server, send, recipients=1):
    sink = server.sink(recipients)
    return lambda: (send(), sink.wait())


def relayed(server, text):
    """All but the text is sent beforehand, so that little of the time is Python's."""
    data = (AUTHOR + text + ".\n").replace("\n", "\r\n").encode()
    client = server.host.connect()
    for line in "EHLO client.test", "MAIL FROM:<ann@client.test>", "RCPT TO:<a@up.test>":
        client.command(line, 250)
    client.command("DATA", 354)
    return delivery(server, lambda: client.socket.sendall(data))


def submitted(server, text, *arguments, recipients=1):
    return delivery(server, lambda: server.host.sendmail(*arguments, input=AUTHOR + text),
                    recipients)


def addresses(n):
    return [f"r{number}@up.test" for number in range(n)]


def with_aliases(server, text):
    server.host.configure(aliases=text).ringtwice("newaliases")


def body_lines(server, n):
    return submitted(server, message(body=("x" * 70 + "\n") * n), "a@up.test")


def bytes_in_a_line(server, n):
    return relayed(server, message(body="x" * n + "\n"))


def header_fields(server, n):
    return relayed(server, "Cc: b@up.test\n" * n + message())


def lines_in_a_field(server, n):
    return relayed(server, message("\n word" * n))


def received_fields(server, n):
    return relayed(server, "Received: from a.test by b.test\n" * n + message())


def nested_comments(server, n):
    to = ",\n ".join(["(" * n + ")" * n + "a@up.test"] * 5000)
    return submitted(server, message(To=to), "-t")


def recipients_by_smtp(server, n):
    return lambda: server.relay(1, "-r", n, recipients=n)


def recipients_in_the_header(server, n):
    """In Bcc, as a To field would also grow each of the copies that go out."""
    return submitted(server, message(Bcc=",\n ".join(addresses(n))), "-t", recipients=n)


def members_of_a_list(server, n):
    with_aliases(server, "list: " + ",\n ".join(addresses(n)) + "\n")
    return submitted(server, message(), "list", recipients=n)


def local_members_of_a_list(server, n):
    folder = f"/var/spool/boxes{next(fresh)}"
    server.host.sh(f"mkdir -m 1777 {folder}")
    with_aliases(server, "list: " + ",\n ".join(f"{folder}/{each}" for each in range(n)) + "\n")
    return lambda: server.host.sendmail("-odi", "list", timeout=600)


def nested_includes(server, n):
    for depth in range(n):
        server.host.write(f"/etc/lists/{depth}",
                          f":include:/etc/lists/{depth - 1}\n" if depth else "a@up.test\n")
    with_aliases(server, f"list: :include:/etc/lists/{n - 1}\n")
    return submitted(server, message(), "list")


def aliases(server, n):
    server.host.configure(aliases="".join(f"name{each}: a@up.test\n" for each in range(n)))
    return lambda: server.host.ringtwice("newaliases")


def lines_in_a_reply(server, n):
    def act():
        reply = "250-so far, so good\r\n" * n + "250 taken"
        sink = Sink(UP, 25, {"RCPT": reply})
        server.host.send(addresses(100))
        sink.wait()
        sink.stop()
    return act


# The smaller size. Where there is a limit, ten times this is just below it.
INPUTS = {body_lines: 60000, bytes_in_a_line: 4000000, header_fields: 6000, lines_in_a_field: 12000,
          received_fields: 9, nested_comments: 5, recipients_by_smtp: 100,
          recipients_in_the_header: 2500, members_of_a_list: 9000, local_members_of_a_list: 200,
          nested_includes: 3, aliases: 20000, lines_in_a_reply: 140}

"""What the tests of the SMTP transport share."""
import contextlib
import socket
import threading

from aiosmtpd.smtp import AuthResult

from harness import message

GREETING = "220 far.test"
HELLO = [GREETING, ("EHLO", "250 far.test")]
ENVELOPE = [("MAIL", "250 ok"), ("RCPT", "250 ok"), ("DATA", "354 go on")]
TRANSACTION = [*ENVELOPE, (".", "250 ok")]


def ehlo(*extensions):
    lines = ["far.test", *extensions]
    return "EHLO", "".join(f"250-{line}\r\n" for line in lines[:-1]) + f"250 {lines[-1]}"


def send(mta, to="a@far.test", data=message(), **options):
    """Sends from the local user, who gets the reports."""
    return mta.send(to, data, f"{mta.user}@mta.test", **options)


def report(mta):
    """Waits for the first report, and returns the fields about each recipient."""
    parts = mta.wait_for_mail()[0].walk()
    return [part for part in parts if part["Final-Recipient"]]


def statuses(mta):
    return [fields["Status"] for fields in report(mta)]


def deferral(mta, id):
    return mta.wait_for_log(f"{id}: deferred to=")


def delivery(mta, id):
    return mta.wait_for_log(f"{id}: delivered to=")


def stall(line):
    """A step that reads whatever comes, and says nothing."""
    while line.socket.recv(65536):
        pass


class Accounts:
    """An authenticator for a sink, which keeps each attempt."""

    def __init__(self, password):
        self._password = password
        self.attempts = []

    def __call__(self, server, session, envelope, mechanism, data):
        self.attempts.append((mechanism, data.login.decode(), data.password.decode()))
        return AuthResult(success=data.password.decode() == self._password, handled=False)


@contextlib.contextmanager
def black_hole(address, port):
    """A port where connecting takes for ever, because the kernel's backlog is full."""
    with socket.create_server((address, port), backlog=0), \
            socket.create_connection((address, port)):
        yield


class BadResolver(contextlib.AbstractContextManager):
    """Answers every question with one response code, or not at all if that is None."""

    SERVFAIL, REFUSED = 2, 5

    def __init__(self, port, code):
        self.port = port
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", port))
        self._thread = threading.Thread(target=self._serve, args=[code], daemon=True)
        self._thread.start()

    def _serve(self, code):
        while (asked := self._socket.recvfrom(512))[0]:
            question, client = asked
            if code is not None:
                flags = bytes([0x81, 0x80 | code])
                self._socket.sendto(question[:2] + flags + question[4:], client)

    def __exit__(self, *exception):
        self._socket.sendto(b"", self._socket.getsockname())
        self._thread.join()
        self._socket.close()

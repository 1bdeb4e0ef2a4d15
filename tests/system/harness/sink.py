"""A real aiosmtpd server that keeps what it receives."""
import asyncio
import dataclasses
import email
import email.policy
import re
import socket
import threading

from aiosmtpd.smtp import SMTP

from .ports import listen
from .waiting import wait_for

DSN_PARAMETER = re.compile(r" (?:RET|ENVID|NOTIFY|ORCPT)=\S*", re.IGNORECASE)


@dataclasses.dataclass
class Received:
    sender: str  # "" for <>
    recipients: list
    data: bytes  # with CRLF
    helo: str
    tls: bool
    connection: int  # counted from 1

    @property
    def message(self):
        return email.message_from_bytes(self.data, policy=email.policy.default)


class Session(SMTP):
    """Counts connections, records MAIL and RCPT, and takes the DSN parameters if offered."""

    number = None

    def connection_made(self, transport):
        sink = self.event_handler
        if self.number is None:  # STARTTLS comes here again
            sink.connections += 1
            self.number = sink.connections
            sink.sessions.add(self)
            sink.most_at_once = max(sink.most_at_once, len(sink.sessions))
        super().connection_made(transport)

    def connection_lost(self, error):
        self.event_handler.sessions.discard(self)
        super().connection_lost(error)

    def _note(self, verb, argument):
        sink = self.event_handler
        sink.commands.append(f"{verb} {argument}")
        if self.session.authenticated:  # RFC 4954 has this parameter, and aiosmtpd does not
            argument = argument and re.sub(r" AUTH=\S*", "", argument)
        return DSN_PARAMETER.sub("", argument) if "DSN" in sink.extensions else argument

    async def smtp_MAIL(self, argument):
        await super().smtp_MAIL(self._note("MAIL", argument))

    async def smtp_RCPT(self, argument):
        await super().smtp_RCPT(self._note("RCPT", argument))


class Sink:
    """Accepts everything, except as `replies` says.

    The keys of `replies` are a recipient's address, or "MAIL", "RCPT" and "DATA" (the final dot)
    for all. A value is a reply, or a list of replies that are used once each. It may be changed
    at any time. `tls` is a server's SSLContext for STARTTLS, and `implicit_tls` one for TLS from
    the first byte. Other options go to aiosmtpd's SMTP.
    """

    def __init__(self, address, port, replies=None, extensions=("PIPELINING",), tls=None,
                 started=True, implicit_tls=None, **options):
        self.address, self.port = address, port
        self.replies = dict(replies or {})
        self.extensions = extensions
        self.messages = []  # of Received
        self.commands = []  # each MAIL and RCPT line, with its parameters
        self.connections = 0
        self.most_at_once = 0
        self.sessions = set()
        self._options = {"hostname": "sink.test", "tls_context": tls, **options}
        self._implicit_tls = implicit_tls
        self._thread = None
        if started:
            self.start()

    @property
    def recipients(self):
        """Of all messages so far."""
        return [recipient for each in self.messages for recipient in each.recipients]

    def wait(self, count=1):
        """Waits until there are that many messages, and returns all."""
        wait_for(lambda: len(self.messages) >= count, f"{count} message(s) at {self.address}",
                 progress=lambda: len(self.messages))
        return list(self.messages)

    def start(self):
        loop = self._loop = asyncio.new_event_loop()
        door = listen(self.address, self.port)
        # It writes each reply on its own, so pipelined ones would wait 40 ms for an ACK.
        door.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._server = loop.run_until_complete(loop.create_server(
            lambda: Session(self, loop=loop, **self._options), sock=door, backlog=512,
            ssl=self._implicit_tls))
        self._thread = threading.Thread(target=loop.run_forever, daemon=True)
        self._thread.start()

    def stop(self):
        """Drops its connections, and refuses new ones."""
        if not self._thread:
            return
        asyncio.run_coroutine_threadsafe(self._shut_down(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        self._thread = None

    async def _shut_down(self):
        self._server.close()
        while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            for session in list(self.sessions):
                if session.transport:
                    session.transport.abort()
            await asyncio.wait(tasks, timeout=0.01)
            for task in tasks:
                task.cancel()
        await asyncio.sleep(0)

    def _reply(self, *keys):
        for key in keys:
            if reply := self.replies.get(key):
                return reply if isinstance(reply, str) else reply.pop(0)
        return "250 OK"

    async def handle_EHLO(self, server, session, envelope, hostname, responses):
        session.host_name = hostname
        return [responses[0], *(f"250-{each}" for each in self.extensions), *responses[1:]]

    async def handle_MAIL(self, server, session, envelope, address, options):
        reply = self._reply("MAIL")
        if reply.startswith("2"):
            envelope.mail_from = address
        return reply

    async def handle_RCPT(self, server, session, envelope, address, options):
        reply = self._reply(address, "RCPT")
        if reply.startswith("2"):
            envelope.rcpt_tos.append(address)
        return reply

    async def handle_DATA(self, server, session, envelope):
        reply = self._reply("DATA")
        if reply.startswith("2"):
            self.messages.append(Received(
                envelope.mail_from.replace("<>", ""), envelope.rcpt_tos, envelope.original_content,
                session.host_name, session.ssl is not None, server.number))
        return reply

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.stop()

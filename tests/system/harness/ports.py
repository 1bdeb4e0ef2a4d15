"""Ports that no other test, in this run or another, will use.

They lie below the range that the kernel picks from, and each is claimed by binding an abstract
Unix socket named after it. So a port stays a test's own while nothing listens on it.
"""
import random
import socket


def listening(address, port):
    try:
        socket.create_connection((address, port), timeout=5).close()
    except OSError:
        return False
    return True


def listen(address, port):
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    return socket.create_server((address, port), family=family, backlog=512)


def is_free(port, address=""):
    try:
        with socket.create_server((address, port)), socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.bind((address, port))
    except OSError:
        return False
    return True


class Ports:
    def __init__(self, private_network):
        self._claims = []
        self.smtp = 25 if private_network else self.take()
        self.dns = 53 if private_network else self.take()

    def take(self):
        for port in random.SystemRandom().sample(range(12000, 32000), 200):
            claim = socket.socket(socket.AF_UNIX)
            try:
                claim.bind(f"\0ringtwice-test-port-{port}")
            except OSError:
                claim.close()
                continue
            self._claims.append(claim)
            if is_free(port):
                return port
        raise RuntimeError("no free port")

    def close(self):
        for claim in self._claims:
            claim.close()

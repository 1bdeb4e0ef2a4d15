"""A mail server that follows a script, for behaviour that no real one can be made to show."""
import contextlib
import socket
import threading

from .line import Line
from .ports import listen


def play(steps, line):
    for step in steps:
        if isinstance(step, str):
            line.send(step)
            continue
        expected, reply = step
        if expected == ".":
            line.read_data()
        else:
            line.expect(expected)
        line.send(reply)


class FarEnd:
    """Runs the script for each connection, in a thread, and then closes the connection.

    A script is a function that takes a Line, or a list of steps: a line to send, or a pair of
    the start of the expected command ("." for a whole message) and its reply. A failed assertion
    in a script fails the test; a client that hangs up does not.
    """

    def __init__(self, script, address, port):
        self.address, self.port = address, port
        self.connections = 0
        self.finished = 0  # scripts that ran to their end
        self._script = script if callable(script) else lambda line: play(script, line)
        self._failures = []
        self._lines = []
        self._socket = listen(address, port)
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                line = Line(self._socket.accept()[0])
                self._lines.append(line)
                self.connections += 1
                threading.Thread(target=self._serve, args=[line], daemon=True).start()

    def _serve(self, line):
        try:
            self._script(line)
            self.finished += 1
        except (EOFError, OSError):
            pass
        except Exception as failure:
            self._failures.append(failure)
        finally:
            line.close()

    def stop(self):
        for each in self._socket, *(line.socket for line in self._lines):
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        self._acceptor.join()
        self._socket.close()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.stop()
        if self._failures:
            raise self._failures[0]

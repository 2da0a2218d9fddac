"""A TCP proxy on loopback that counts what passes, and can cut, silence or fail connections."""

import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from .machine import LOOPBACK

PASS, CUT, SILENCE, HTTP_ERROR = "pass", "cut", "silence", "error"
# Takes a block, whether it goes to the server, and how much has gone that way on its connection.
Rule = Callable[[bytes, bool, int], str]


class Proxy:
    def __init__(self, listener: socket.socket, target: int) -> None:
        self.listener, self.target, self.port = listener, target, listener.getsockname()[1]
        self.rule: Rule = lambda *_: PASS
        self.sent = bytearray()
        self.sockets: list[socket.socket] = []

    def serve(self) -> None:
        with suppress(OSError):
            while True:
                client, _ = self.listener.accept()
                server = socket.create_connection((LOOPBACK, self.target))
                for end in [client, server]:
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self.sockets.append(end)
                silenced = threading.Event()
                for ends in [(client, server, True), (server, client, False)]:
                    threading.Thread(target=self.pump, args=(*ends, silenced), daemon=True).start()

    def pump(
        self, source: socket.socket, sink: socket.socket, upwards: bool, silenced: threading.Event
    ) -> None:
        total = 0
        with suppress(OSError):
            while block := source.recv(1 << 16):
                total += len(block)
                action = self.rule(block, upwards, total)
                if action == SILENCE:
                    silenced.set()
                if action == HTTP_ERROR:
                    source.sendall(b"HTTP/1.1 503 Slow Down\r\ncontent-length: 0\r\n\r\n")
                if action in (CUT, HTTP_ERROR) or silenced.is_set():
                    break
                if upwards:
                    self.sent += block
                sink.sendall(block)
        if not silenced.is_set():
            hang_up(source, sink)


def hang_up(*sockets: socket.socket) -> None:
    for end in sockets:
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
        end.close()


@contextmanager
def proxy(port: int) -> Iterator[Proxy]:
    relay = Proxy(socket.create_server((LOOPBACK, 0)), port)
    threading.Thread(target=relay.serve, daemon=True).start()
    try:
        yield relay
    finally:
        hang_up(relay.listener, *relay.sockets)

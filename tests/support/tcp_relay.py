"""A relay on loopback between a client and a test's own server, which can drop or stall a connection."""

import socket
import threading
from contextlib import suppress


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class TcpRelay:
    """The next `faults` connections are cut, or with `stall` fall silent, after `limit` bytes of answers."""

    def __init__(self, target_port):
        self.target_port = target_port
        self.limit, self.faults, self.stall, self.refusing = 0, 0, False, False
        self.connections = 0
        self._sockets = []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                self.connections += 1
                if self.refusing:
                    client.close()
                    continue
                server = socket.create_connection(("127.0.0.1", self.target_port))
                self._sockets += [client, server]
                for ends in ((client, server, False), (server, client, True)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, sink, answers):
        sent = 0
        with suppress(OSError):
            while data := source.recv(16384):
                sent += len(data)
                if answers and self.faults and sent > self.limit:
                    self.faults -= 1
                    if self.stall:
                        return
                    break
                sink.sendall(data)
        _shut(source, sink)

    def cut(self):
        _shut(*self._sockets)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        _shut(self._listener, *self._sockets)
        for end in (self._listener, *self._sockets):
            end.close()


def _shut(*sockets):
    for end in sockets:
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)

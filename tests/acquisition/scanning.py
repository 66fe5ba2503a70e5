"""Stream with a real Publisher, and through a link that can be made to go silent."""

import select
import shutil
import socket
import threading
from contextlib import ExitStack, suppress

from acquisition import Publisher
from acquisition.protocol.keys import make_keys
from tests.dense import distance


def send(publisher, readings, sources=None):
    for source in range(readings.shape[1]) if sources is None else sources:
        publisher.send(source, readings[:, source])


def stream(pipeline, readings, sources=None, label="", **options):
    with Publisher(*readings.shape[::-1], port=pipeline.port, **options) as publisher:
        publisher.start_scan(label)
        send(publisher, readings, sources)


def assert_exact(case, result, readings):
    assert result.complete
    assert distance(result.compressed.matrix, case.compressed(readings)) < 1e-12


def keys_for(folder):
    """The compressor's arguments, and the keywords of a Publisher that it lets in."""
    server, client = make_keys(folder, "server"), make_keys(folder, "client")
    (folder / "allowed").mkdir()
    shutil.copy(client[0], folder / "allowed")
    serving = "--key", server[1], "--allow", folder / "allowed"
    return serving, {"key": client[1], "server_key": server[0]}


class Proxy:
    """Forwards a port on loopback. A silenced connection stays open, and carries nothing."""

    def __init__(self, target):
        self._target, self._sockets = ("127.0.0.1", target), ExitStack()
        self._server = self._sockets.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.port = self._server.getsockname()[1]
        self._partners, self._done = {}, False
        self._thread = threading.Thread(target=self._forward)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._done = True
        self._thread.join()
        self._sockets.close()

    def silence(self):
        self._partners = {}

    def _forward(self):
        while not self._done:
            partners = self._partners
            for ready in select.select([self._server, *partners], [], [], 0.02)[0]:
                if ready is self._server:
                    near = self._sockets.enter_context(self._server.accept()[0])
                    far = self._sockets.enter_context(socket.create_connection(self._target))
                    self._partners |= {near: far, far: near}
                elif partners is self._partners:
                    with suppress(OSError):
                        if data := ready.recv(1 << 16):
                            partners[ready].sendall(data)
                            continue
                    del partners[ready]

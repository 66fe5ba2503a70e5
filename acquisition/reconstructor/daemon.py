"""The reconstruction daemon as a process: its sockets, its loop and its status."""

import math
import socket
import time
import uuid
from contextlib import closing
from dataclasses import asdict
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from threading import Event

import zmq
from threadpoolctl import threadpool_limits

from acquisition.protocol import wire
from acquisition.protocol.network import Listening, Network, Port, Remote, Socket, offer, pending
from acquisition.protocol.tallies import signature_fields, size_limit
from acquisition.protocol.wire import Kind
from acquisition.reconstructor.archive import Archive
from acquisition.reconstructor.reconstructor import Reconstructor
from reconstruction.core.errors import FluostreamError, printable
from reconstruction.model.model import Model
from reconstruction.online.method import Method
from reconstruction.store.model_file import load_model

_STANDBY_SECONDS = 5.0


def run_reconstructor(
    model_path: Path,
    method: Method,
    folder: Path,
    compressor: Remote,
    where: Listening,
    stop: Event,
    *,
    previews: bool,
) -> None:
    """Serve until `stop` is set."""
    model = load_model(model_path)
    with Network() as network, threadpool_limits(1), closing(_Mail()) as mail:
        status = network.listen(
            zmq.PUB, where, Port.RECONSTRUCTOR_STATUS, maxmsgsize=wire.MAX_CONTROL_BYTES, sndhwm=32
        )
        limit = size_limit(model.compression)
        link = network.connect(
            zmq.DEALER, compressor, Port.TALLIES, immediate=1, maxmsgsize=limit, rcvhwm=16
        )
        posts = partial(mail.post, status), partial(mail.post, link)
        reconstructor = Reconstructor(model, method, Archive(folder), *posts)
        loop = _Loop(model, reconstructor, mail, link, status, previews)
        with closing(reconstructor):
            reconstructor.events.info(
                f"Ready, with a model of rank {model.reduced.rank}. Results go to {folder}."
            )
            while not stop.is_set():
                loop.turn()
        mail.deliver()
        reconstructor.events.info("Stopped.")
        loop.report("stopped")


class _Mail:
    """Takes messages from the lanes to the one thread that may use the sockets, and wakes it."""

    def __init__(self) -> None:
        self._queue: SimpleQueue[tuple[Socket, bytes]] = SimpleQueue()
        self.bell, self._button = socket.socketpair()
        self.last: dict[Socket, bytes] = {}

    def post(self, destination: Socket, message: bytes) -> None:
        self._queue.put((destination, message))
        self._button.send(b"!")

    def deliver(self) -> None:
        while not self._queue.empty():
            destination, message = self._queue.get()
            self.bell.recv(1)
            offer(destination, message)
            self.last[destination] = message

    def close(self) -> None:
        self.bell.close()
        self._button.close()


class _Loop:
    def __init__(
        self,
        model: Model,
        reconstructor: Reconstructor,
        mail: _Mail,
        link: Socket,
        status: Socket,
        previews: bool,
    ) -> None:
        self._reconstructor, self._mail, self._link, self._status = (
            reconstructor,
            mail,
            link,
            status,
        )
        self._about = asdict(model.certificate) | {"rank": model.reduced.rank}
        self._about["dimension"] = model.scene.mesh.dimension
        hello = {"instance": uuid.uuid4().hex, "previews": previews}
        self._hello = wire.encode(Kind.HELLO, hello | signature_fields(model.compression.signature))
        self._poller = zmq.Poller()
        self._poller.register(link, zmq.POLLIN)
        self._poller.register(mail.bell, zmq.POLLIN)
        self._reported = self._repeated = self._accepted = -math.inf
        self._put_off: float | None = None

    def turn(self) -> None:
        self._poller.poll(50)
        now = time.monotonic()
        for _, data in pending(self._link):
            try:
                self._receive(data, now)
            except wire.NewerVersion as error:
                raise FluostreamError(f"The compressor's {error}.") from None
            except wire.Malformed as error:
                self._reconstructor.events.warning(f"Rejected a message: {error}.", "rejected")
        self._mail.deliver()
        if self._reconstructor.crash:
            raise self._reconstructor.crash
        if now - self._reported >= wire.STATUS_SECONDS:
            self._reported = now
            offer(self._link, self._hello)
            attached = "busy" if self._reconstructor.busy else "running"
            self.report(attached if now - self._accepted < 1.5 else "waiting")
        # For monitors that attach late.
        if now - self._repeated >= 1 and self._status in self._mail.last:
            self._repeated = now
            offer(self._status, self._mail.last[self._status])

    def report(self, state: str) -> None:
        reconstructor = self._reconstructor
        fields = {
            "process": "reconstructor",
            "state": state,
            "model": self._about,
            "saved": reconstructor.saved,
            "scans": list(reconstructor.recent),
            "events": list(reconstructor.events.recent),
        }
        offer(self._status, wire.encode(Kind.STATUS, fields))

    def _receive(self, data: bytes, now: float) -> None:
        message = wire.decode_control(data)
        if message.kind in (Kind.TALLY, Kind.PREVIEW):
            self._reconstructor.receive(data, message)
        elif message.kind == Kind.ACK:
            self._accepted, self._put_off = now, None
        elif message.kind == Kind.REFUSE:
            # After a crash, the compressor needs a moment to give up on our predecessor.
            self._put_off = self._put_off or now
            if not message.get("retry", bool) or now - self._put_off > _STANDBY_SECONDS:
                reason = printable(message.get("reason", str))
                raise FluostreamError(f"The compressor refuses this daemon: {reason}.")

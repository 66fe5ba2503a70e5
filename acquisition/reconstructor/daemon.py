"""The reconstruction daemon as a process: its sockets, its loop and its status."""

import math
import socket
import time
import uuid
from contextlib import closing
from dataclasses import asdict
from functools import partial
from queue import SimpleQueue
from threading import Event

import zmq
from threadpoolctl import threadpool_limits

from acquisition.protocol import wire
from acquisition.protocol.compressed_scans import signature_fields, size_limit
from acquisition.protocol.link import Link
from acquisition.protocol.network import Listening, Network, Port, Remote, Socket, offer
from acquisition.protocol.wire import Kind
from acquisition.reconstructor.job import Job
from acquisition.reconstructor.reconstructor import Reconstructor
from reconstruction.core.errors import FluostreamError, printable

_STANDBY_SECONDS = 5.0
_GONE_SECONDS = 1.5
# For monitors that attach late.
_REPEAT_SECONDS = 1.0


def run_reconstructor(job: Job, compressor: Remote, where: Listening, stop: Event) -> None:
    """Serve until `stop` is set."""
    with (
        Network(compressor, where) as network,
        threadpool_limits(1),
        closing(_SendQueue()) as queue,
    ):
        status = network.listen(
            zmq.PUB, where, Port.RECONSTRUCTOR_STATUS, maxmsgsize=wire.MAX_CONTROL_BYTES, sndhwm=32
        )
        limit = size_limit(job.model.compression)
        link = Link(network, compressor, Port.COMPRESSED, maxmsgsize=limit, rcvhwm=16)
        announce, confirm = partial(queue.post, status), partial(queue.post, link.socket)
        reconstructor = Reconstructor(job, announce, confirm)
        loop = _Loop(job, reconstructor, queue, link, status)
        with closing(reconstructor):
            reconstructor.events.info(
                f"Ready, with a model of rank {job.model.reduced.rank}. Results go to {job.folder}."
            )
            while not stop.is_set():
                loop.turn()
        queue.deliver()
        if unfinished := len(reconstructor.writer.archive.pending):
            reconstructor.events.info(
                f"{unfinished:,} results still have the linear image. The next run with these "
                "options finishes them."
            )
        reconstructor.events.info("Stopped.")
        loop.report("stopped")


class _SendQueue:
    """A queue of messages from the workers to the thread that owns the sockets, which it wakes."""

    def __init__(self) -> None:
        self._messages: SimpleQueue[tuple[Socket, bytes]] = SimpleQueue()
        self.wakeup, self._waker = socket.socketpair()
        self.last: dict[Socket, bytes] = {}

    def post(self, destination: Socket, message: bytes) -> None:
        self._messages.put((destination, message))
        self._waker.send(b"!")

    def deliver(self) -> None:
        while not self._messages.empty():
            destination, message = self._messages.get()
            self.wakeup.recv(1)
            offer(destination, message)
            self.last[destination] = message

    def close(self) -> None:
        self.wakeup.close()
        self._waker.close()


class _Loop:
    """The main thread's event loop: messages in, messages out, and the status."""

    def __init__(
        self, job: Job, reconstructor: Reconstructor, queue: _SendQueue, link: Link, status: Socket
    ) -> None:
        self._reconstructor, self._queue = reconstructor, queue
        self._link, self._status = link, status
        model = job.model
        self._about = asdict(model.certificate) | {"rank": model.reduced.rank}
        self._about["dimension"] = model.scene.mesh.dimension
        # Previews that nobody is to see still let the solver prepare for a scan's gaps.
        hello = {"instance": uuid.uuid4().hex, "previews": True}
        self._hello = wire.encode(Kind.HELLO, hello | signature_fields(model.compression.signature))
        self._poller = zmq.Poller()
        self._poller.register(link.socket, zmq.POLLIN)
        self._poller.register(queue.wakeup, zmq.POLLIN)
        self._reported = self._repeated = self._accepted = -math.inf
        self._started = time.monotonic()
        self._put_off: float | None = None
        self._curves_sent: int | None = None

    def turn(self) -> None:
        self._poller.poll(50)
        now = time.monotonic()
        for data in self._link.receive():
            try:
                self._receive(data, now)
            except wire.NewerVersion as error:
                raise FluostreamError(f"The compressor's {error}.") from None
            except wire.Malformed as error:
                self._reconstructor.events.warning(f"Rejected a message: {error}.", "rejected")
        self._queue.deliver()
        self._reconstructor.tick()
        if now - self._repeated >= _REPEAT_SECONDS:
            self._repeated, self._curves_sent = now, None
            if self._status in self._queue.last:
                offer(self._status, self._queue.last[self._status])
        if now - self._reported >= wire.STATUS_SECONDS:
            self._reported = now
            self._link.send(self._hello)
            attached = "busy" if self._reconstructor.busy else "running"
            self.report(attached if now - self._accepted < _GONE_SECONDS else "waiting")

    def report(self, state: str) -> None:
        reconstructor, writer = self._reconstructor, self._reconstructor.writer
        alarms = reconstructor.alarms
        if time.monotonic() - max(self._accepted, self._started) > _STANDBY_SECONDS:
            alarms["link"] = f"The reconstructor gets no scans: {self._link.diagnosis}."
        fields = {
            "process": "reconstructor",
            "state": state,
            "model": self._about,
            "saved": writer.saved,
            "scans": list(writer.recent),
            "refined": list(writer.refined),
            "alarms": alarms,
            "events": list(reconstructor.events.recent),
        }
        if self._curves_sent != reconstructor.curves.changes:
            self._curves_sent = reconstructor.curves.changes
            fields["curves"] = reconstructor.curves.fields()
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

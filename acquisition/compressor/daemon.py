"""The compressor as a process: its sockets, its loop and its status."""

import time
from contextlib import closing
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np
import zmq
from threadpoolctl import threadpool_limits

from acquisition.compressor.checkpoint import Checkpoint
from acquisition.compressor.compressor import Compressor
from acquisition.protocol import wire
from acquisition.protocol.network import Listening, Network, Port, offer, pending
from reconstruction.core.errors import FluostreamError
from reconstruction.store.model_file import load_compression

_QUEUE_BYTES = 16 << 20
_SIGNAL_BINS = 160


def run_compressor(
    model: Path, where: Listening, state: Path, stop: Event, *, batch: int, stall_seconds: float
) -> None:
    """Serve until `stop` is set."""
    compression = load_compression(model)
    largest = max(wire.frame_size(compression.signature.detectors), wire.MAX_BUNDLE_BYTES)
    inflow = {"maxmsgsize": largest, "rcvhwm": max(_QUEUE_BYTES // largest, 4)}
    # The other core belongs to the scanner or the reconstruction; batches are small anyway.
    with Network(where) as network, threadpool_limits(1):
        frames = network.listen(zmq.ROUTER, where, Port.FRAMES, **inflow)
        inputs = [
            frames,
            network.listen(zmq.PULL, where, Port.PUSHED, **inflow),
            network.listen(zmq.SUB, where, Port.PUBLISHED, subscribe=b"", **inflow),
        ]
        small = wire.MAX_CONTROL_BYTES
        tallies = network.listen(zmq.ROUTER, where, Port.TALLIES, maxmsgsize=small, sndhwm=16)
        status = network.listen(zmq.PUB, where, Port.COMPRESSOR_STATUS, maxmsgsize=small, sndhwm=8)
        poller = zmq.Poller()
        for socket in (*inputs, tallies):
            poller.register(socket, zmq.POLLIN)
        with closing(Checkpoint(state)) as checkpoint:
            compressor = Compressor(
                compression,
                checkpoint,
                partial(offer, frames),
                partial(offer, tallies),
                time.monotonic(),
                batch=batch,
                stall_seconds=stall_seconds,
            )
            compressor.events.info(
                f"Listening on {where.address}:{where.port}, with state in {state}."
            )
            reporter = Reporter(compressor, time.monotonic())
            while not stop.is_set():
                for socket, _ in poller.poll(50):
                    receive: Any = (
                        compressor.outbox.receive if socket is tallies else compressor.receive
                    )
                    for peer, message in pending(socket, 32):
                        receive(peer, message, time.monotonic())
                compressor.tick(now := time.monotonic())
                if now - reporter.last >= wire.STATUS_SECONDS:
                    offer(status, reporter.message(now, "running"))
            # A scanner that gets no answers never sends again what is in these queues.
            for socket in inputs[1:]:
                for peer, message in pending(socket, 100_000):
                    compressor.receive(peer, message, time.monotonic())
            if not compressor.save(time.monotonic()):
                raise FluostreamError(f"Stopped without a last checkpoint: see {state}'s disk.")
            compressor.events.info("Stopped.")
            offer(status, reporter.message(time.monotonic(), "stopped"))


class Reporter:
    """Makes the compressor's STATUS messages."""

    def __init__(self, compressor: Compressor, now: float) -> None:
        self._compressor, self.last = compressor, now
        self._history = [(self.last, 0, 0)]

    def message(self, now: float, state: str) -> bytes:
        compressor, self.last = self._compressor, now
        counts = compressor.counts
        self._history = [*self._history[-5:], (now, counts["frames"], counts["bytes"])]
        seconds, frames, size = np.subtract(self._history[-1], self._history[0])
        silence = now - compressor.scanner_heard
        fields = {
            "process": "compressor",
            "state": state,
            "scanner_silence": silence if np.isfinite(silence) else None,
            "frames_per_second": frames / max(seconds, 1e-3),
            "bytes_per_second": size / max(seconds, 1e-3),
            **{
                name: counts[name]
                for name in ("frames", "bytes", "resent", "duplicates", "rejected")
            },
            "waiting_scans": len(compressor.outbox),
            "scan": self._scan(),
            "events": list(compressor.events.recent),
        }
        return wire.encode(wire.Kind.STATUS, fields)

    def _scan(self) -> dict[str, Any] | None:
        if (scan := self._compressor.latest) is None:
            return None
        tally = scan.tally
        starts = np.unique(np.arange(_SIGNAL_BINS) * len(tally.seen) // _SIGNAL_BINS)
        energy, seen = (
            np.add.reduceat(tally.energy, starts),
            np.add.reduceat(1 * tally.seen, starts),
        )
        return {
            "id": scan.info.id,
            "label": scan.info.label,
            "status": scan.info.status,
            "frames": scan.frames,
            "sources": len(tally.seen),
            "seconds_left": scan.seconds_left(self.last),
            "raw_bytes": scan.raw_bytes,
            "held_bytes": tally.nbytes,
            "signal": [
                float(np.sqrt(e / n)) if n else None for e, n in zip(energy, seen, strict=True)
            ],
        }

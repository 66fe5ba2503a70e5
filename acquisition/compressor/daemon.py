"""The compressor as a process: its sockets and its loop."""

import time
from contextlib import closing
from functools import partial
from pathlib import Path
from threading import Event

import zmq
from threadpoolctl import threadpool_limits

from acquisition.compressor.checkpoint import Checkpoint
from acquisition.compressor.compressor import Compressor
from acquisition.compressor.scanner_sockets import ScannerSockets
from acquisition.compressor.status import ModelWatch, Reporter
from acquisition.protocol import wire
from acquisition.protocol.network import Listening, Network, Port, Socket, offer, pending
from reconstruction.core.errors import FluostreamError
from reconstruction.store.model_file import load_compression


def run_compressor(
    model: Path, where: Listening, state: Path, stop: Event, *, batch: int, stall_seconds: float
) -> None:
    """Serve until `stop` is set."""
    # The other core belongs to the scanner or the reconstruction; batches are small anyway.
    with Network(where) as network, threadpool_limits(1):
        watch = ModelWatch(model)
        compression = load_compression(model)
        scanners = ScannerSockets(network, where, compression.signature.detectors)
        small = wire.MAX_CONTROL_BYTES
        compressed_scans = network.listen(
            zmq.ROUTER, where, Port.COMPRESSED, maxmsgsize=small, sndhwm=32
        )
        status = network.listen(zmq.PUB, where, Port.COMPRESSOR_STATUS, maxmsgsize=small, sndhwm=8)
        with closing(Checkpoint(state)) as checkpoint:
            compressor = Compressor(
                compression,
                checkpoint,
                partial(offer, scanners.answered),
                partial(offer, compressed_scans),
                time.monotonic(),
                batch=batch,
                stall_seconds=stall_seconds,
            )
            compressor.events.info(
                f"Listening on {where.address}:{where.port}, with state in {state}."
            )
            reporter = Reporter(compressor, time.monotonic())
            poller = zmq.Poller()
            for socket in (*scanners.sockets, compressed_scans):
                poller.register(socket, zmq.POLLIN)
            while not stop.is_set():
                _receive(poller, scanners, compressed_scans, compressor)
                now = time.monotonic()
                compressor.tick(now)
                if now - reporter.last >= wire.STATUS_SECONDS:
                    watch.check(compressor)
                    scanners.log_connections(compressor, now)
                    offer(status, reporter.message(now, "running"))
            scanners.drain(compressor)
            if not compressor.scans.save(time.monotonic()):
                raise FluostreamError(
                    f"Stopped without a last checkpoint. {compressor.scans.trouble}."
                )
            compressor.events.info("Stopped.")
            offer(status, reporter.message(time.monotonic(), "stopped"))


def _receive(
    poller: zmq.Poller, scanners: ScannerSockets, compressed_scans: Socket, compressor: Compressor
) -> None:
    for socket, _ in poller.poll(50):
        if socket is not compressed_scans:
            scanners.take(socket, compressor)
            continue
        for peer, message in pending(compressed_scans, 32):
            compressor.outbox.receive(peer or b"", message, time.monotonic())

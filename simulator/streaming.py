"""Stream simulated or recorded frames at a set pace."""

import logging
import time
from collections.abc import Iterable, Iterator
from itertools import count
from typing import Any

import numpy as np

from acquisition.protocol import wire
from acquisition.protocol.events import scan_name
from acquisition.protocol.network import Remote
from acquisition.publisher.publisher import Publisher
from reconstruction.core.errors import printable
from reconstruction.core.signature import Signature
from reconstruction.model.compression import Compression
from reconstruction.readers.readings import Scan
from simulator.scanner import Frame, SimulatedScanner

_DEFAULT_SCAN_SECONDS = 3.0
_log = logging.getLogger("fluostream")


def simulate(
    scanner: SimulatedScanner, to: Remote, timeout: float, scans: int | None, rate: float | None
) -> None:
    """Stream that many scans, or with 0 without end. None leaves it to the configuration."""
    settings = scanner.config.scan
    scans = settings.scans if scans is None else scans
    rate = settings.rate if rate is None else rate
    rate = scanner.signature.sources / _DEFAULT_SCAN_SECONDS if rate is None else rate
    with _publisher(scanner.signature, to, timeout) as publisher:
        for scan in range(scans) if scans else count():
            label = settings.label if scans == 1 else f"{settings.label[:180]} {scan + 1}"
            _stream(publisher, label, scanner.metadata(scan), scanner.frames(scan), rate)
    _log.info("The compressor has every frame on disk.")


def replay(scan: Scan, model: Compression, to: Remote, timeout: float, rate: float) -> None:
    """Stream a recording. A live source without any reading is left out, as missing."""

    def frames() -> Iterator[Frame]:
        for source, live in enumerate(model.live_sources):
            if not (live and np.isnan(scan.readings[:, source]).all()):
                light = None if scan.excitation is None else scan.excitation[:, source]
                yield source, scan.readings[:, source], light

    with _publisher(model.signature, to, timeout) as publisher:
        _stream(publisher, scan.label[: wire.MAX_LABEL], scan.metadata, frames(), rate)
    _log.info("The compressor has every frame on disk.")


def _publisher(signature: Signature, to: Remote, timeout: float) -> Publisher:
    return Publisher(
        signature.sources,
        signature.detectors,
        host=to.host,
        port=to.port,
        timeout=timeout,
        signature=signature,
        key=to.key,
        server_key=to.server_key,
    )


def _stream(
    publisher: Publisher, label: str, metadata: dict[str, Any], frames: Iterable[Frame], rate: float
) -> None:
    name = printable(scan_name(label, publisher.start_scan(label, metadata=metadata)))
    start, sent = time.monotonic(), 0
    for sent, frame in enumerate(frames, start=1):
        if rate:
            time.sleep(max(start + sent / rate - time.monotonic(), 0))
        publisher.send(*frame)
    publisher.end_scan()
    _log.info("Scan %s: sent %d frames.", name, sent)

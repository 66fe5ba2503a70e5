"""Feed simulated or recorded frames to a publisher at a set pace."""

import logging
import time
from collections.abc import Iterable, Iterator
from itertools import count
from typing import Any

import numpy as np

from acquisition.events import scan_name
from acquisition.publisher import Publisher
from reconstruction.errors import printable
from reconstruction.files.scan_file import Scan
from simulator.scanner import Frame, SimulatedScanner


def simulate(scanner: SimulatedScanner, publisher: Publisher, scans: int, rate: float) -> None:
    """Stream that many scans, or with 0 scans without end."""
    label = scanner.config.scan.label
    for scan in range(scans) if scans else count():
        name = label if scans == 1 else f"{label[:180]} {scan + 1}"
        _stream(publisher, name, scanner.metadata(scan), scanner.frames(scan), rate)


def replay(scan: Scan, publisher: Publisher, rate: float, live: Iterable[bool]) -> None:
    """Stream a recording. A `live` source without any reading is left out, as missing."""

    def frames() -> Iterator[Frame]:
        for source, expected in enumerate(live):
            if not (expected and np.isnan(scan.readings[:, source]).all()):
                light = None if scan.excitation is None else scan.excitation[:, source]
                yield source, scan.readings[:, source], light

    _stream(publisher, scan.label[:200], scan.metadata, frames(), rate)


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
    logging.getLogger("fluostream").info("Scan %s: sent %d frames.", name, sent)

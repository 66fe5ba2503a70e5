"""Stream simulated or recorded frames at a set pace."""

import logging
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import chain, count, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acquisition.protocol import wire
from acquisition.protocol.events import scan_name
from acquisition.protocol.network import Remote
from acquisition.publisher.publisher import Publisher
from acquisition.publisher.recorder import undelivered
from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError, printable
from reconstruction.core.signature import Signature
from reconstruction.model.compression import Compression
from reconstruction.readers.readings import Scan
from simulator.pacing import Pace, made_ahead
from simulator.scanner import SimulatedScanner

_DEFAULT_SCAN_SECONDS = 3.0
_AHEAD_BYTES = 128 << 20
_AHEAD_FRAMES = 128
_log = logging.getLogger("fluostream")

# A source, its readings, and perhaps its excitation readings.
_Frame = tuple[int, NDArray[Any], NDArray[Any] | None]


@dataclass(frozen=True)
class Destination:
    """The compressor, how long to wait for it, and perhaps a folder to record into."""

    compressor: Remote
    timeout: float
    record: Path | None = None


def simulate(
    scanner: SimulatedScanner, to: Destination, scans: int | None, rate: float | None
) -> None:
    """Stream that many scans, or with 0 without end. None leaves it to the configuration."""
    settings, signature = scanner.config.scan, scanner.signature
    scans = settings.scans if scans is None else scans
    if rate is None:
        rate = settings.rate
    pace = Pace(signature.sources / _DEFAULT_SCAN_SECONDS if rate is None else rate)

    readings = scanner.config.readings
    configured = readings.exposure_ms, readings.excitation_exposure_ms
    exposures = [np.full(signature.sources, ms) if ms else None for ms in configured]

    def numbers() -> Iterable[int]:
        return range(scans) if scans else count()

    frames: Iterator[_Frame] = chain.from_iterable(map(scanner.frames, numbers()))
    if pace.rate:
        ahead = min(_AHEAD_BYTES // wire.frame_size(signature.detectors), _AHEAD_FRAMES)
        frames = made_ahead(frames, max(ahead, 2))
    with _publishing(signature, to) as publisher:
        for scan in numbers():
            label = settings.label if scans == 1 else f"{settings.label[:180]} {scan + 1}"
            one_scan = islice(frames, signature.sources)
            scan_id = publisher.start_scan(label, metadata=scanner.metadata(scan))
            _stream(publisher, scan_name(label, scan_id), one_scan, pace, *exposures)
        pace.check()


def replay(scans: Iterable[Scan], model: Compression, to: Destination, rate: float) -> None:
    """Stream stored scans as new ones, with the start times that they have."""
    pace = Pace(rate)
    with _publishing(model.signature, to) as publisher:
        for scan in scans:
            label = scan.label[: wire.MAX_LABEL]
            scan_id = publisher.start_scan(label, metadata=scan.metadata, started=scan.started)
            send_scan(publisher, scan_name(label, scan_id), scan, model, pace)
        pace.check()


def send_scan(
    publisher: Publisher,
    name: str,
    scan: Scan,
    model: Compression,
    pace: Pace,
    sent: Container[int] = (),
) -> None:
    """Send a stored scan as the open one, but for the sources that were `sent`, and end it."""
    exposures = (
        _known(scan.exposure_ms, model.preprocessing.exposure_ms),
        _known(scan.excitation_exposure_ms, model.preprocessing.excitation_exposure_ms),
    )
    frames = (frame for frame in _frames_of(scan, model) if frame[0] not in sent)
    _stream(publisher, name, frames, pace, *exposures)


def deliver(folder: Path, model: Compression, to: Destination) -> None:
    """Send what a scanner has left undelivered in a folder of recordings."""
    if not undelivered(folder):
        _log.info("No recording in %s waits to be delivered.", folder)
        return
    with _publishing(model.signature, replace(to, record=folder)) as publisher:
        publisher.flush()
        if left := undelivered(folder):
            raise FluostreamError(
                f"{len(left)} recordings are not delivered, such as {left[0]}; the reasons are "
                "above. Replay each by name with the model that suits it."
            )


def _frames_of(scan: Scan, model: Compression) -> Iterator[_Frame]:
    """A live source without any reading is left out, as missing."""
    for source, live in enumerate(model.live_sources):
        readings = scan.readings[:, source]
        if live and readings.dtype.kind == "f" and np.isnan(readings).all():
            continue
        yield source, readings, None if scan.excitation is None else scan.excitation[:, source]


def _known(exposures: Floats | None, configured: float | None) -> Floats | None:
    """A frame whose exposure is unknown has the reference's, as it does in `solve`."""
    if exposures is None or np.isnan(exposures).all():
        return None
    return np.nan_to_num(exposures, nan=configured or float(np.nanmax(exposures)))


@contextmanager
def _publishing(signature: Signature, to: Destination) -> Iterator[Publisher]:
    """Unlike an instrument's, these frames can be made again, so a stop need not rescue them."""
    publisher = Publisher(
        signature.sources,
        signature.detectors,
        host=to.compressor.host,
        port=to.compressor.port,
        timeout=to.timeout,
        signature=signature,
        key=to.compressor.key,
        server_key=to.compressor.server_key,
        record=to.record,
    )
    try:
        yield publisher
        publisher.flush()
    except BaseException:
        publisher.end_scan(aborted=True)
        publisher.timeout = min(to.timeout, 1.0)
        with suppress(FluostreamError):
            publisher.flush()
        raise
    finally:
        publisher.close()
    _log.info("The compressor has every frame on disk.")


def _stream(
    publisher: Publisher,
    name: str,
    frames: Iterable[_Frame],
    pace: Pace,
    exposure_ms: Floats | None = None,
    excitation_exposure_ms: Floats | None = None,
) -> None:
    """Send the open scan's frames and end it. The exposures are by source."""
    sent = 0
    for source, readings, excitation in frames:
        pace.wait()
        ms = None if exposure_ms is None else exposure_ms[source]
        excitation_ms = None
        if excitation is not None and excitation_exposure_ms is not None:
            excitation_ms = excitation_exposure_ms[source]
        publisher.send(
            source, readings, excitation, exposure_ms=ms, excitation_exposure_ms=excitation_ms
        )
        sent += 1
    publisher.end_scan()
    _log.info("Scan %s: sent %d frames.", printable(name), sent)

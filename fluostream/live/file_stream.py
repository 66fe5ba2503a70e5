"""Stream a scan while its files are being written, and note that it was done."""

import hashlib
import time
from contextlib import suppress
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from acquisition.protocol import wire
from acquisition.protocol.compressed_scans import INPUT_WARNINGS
from acquisition.protocol.network import Remote
from acquisition.publisher.publisher import Publisher
from acquisition.reconstructor.archive import is_provisional
from reconstruction.core.atomic import write_atomically
from reconstruction.core.errors import FluostreamError
from reconstruction.model.compression import Compression
from reconstruction.readers.readings import Scan
from reconstruction.store.result_file import load_result
from simulator.pacing import Pace
from simulator.streaming import send_scan


@dataclass(frozen=True)
class Receipt:
    """The note that files with this `stamp` and `first_frame` were sent as the scan `scan_id`."""

    stamp: str = ""
    first_frame: str = ""
    scan_id: str = ""

    @classmethod
    def read(cls, results: Path, name: str) -> Self:
        with suppress(OSError, ValueError, TypeError):
            return cls(*(results / ".sent" / f"{name}.txt").read_text().split())
        return cls()

    def write(self, results: Path, name: str) -> None:
        write_atomically(results / ".sent" / f"{name}.txt", " ".join(astuple(self)).encode())

    def files_in(self, results: Path) -> list[Path]:
        return list(results.glob(f"*_{self.scan_id}.h5"))

    def has_final_result(self, results: Path) -> bool:
        # Windows refuses to open a file while it is being replaced.
        with suppress(FluostreamError, OSError):
            return any(not is_provisional(load_result(path)) for path in self.files_in(results))
        return False


class FileStream:
    """A scan that is open at the compressor, and digests of the frames that it has been sent.

    Frames of unfinished files serve the previews. They stay in the image only if the finished
    files bear them out, and until then the scan is kept from completing. Its result gets the
    `warnings`.
    """

    def __init__(
        self,
        to: Remote,
        model: Compression,
        label: str,
        scan_id: str | None,
        started: float,
        warnings: list[str],
    ) -> None:
        self._model, self._warnings, signature = model, warnings, model.signature
        self.sent: dict[int, tuple[str, float | None]] = {}
        self._publisher = Publisher(
            signature.sources,
            signature.detectors,
            host=to.host,
            port=to.port,
            signature=signature,
            key=to.key,
            server_key=to.server_key,
        )
        self.scan_id = self._publisher.start_scan(
            label[: wire.MAX_LABEL],
            metadata={INPUT_WARNINGS: warnings} if warnings else None,
            scan_id=scan_id,
            started=min(started, time.time()),
        )
        self.close = self._publisher.close

    def send_early(
        self, source: int, frame: NDArray[Any], exposure: float | None, light: Scan | None
    ) -> None:
        if len(self.sent) < np.count_nonzero(self._model.live_sources) - 1:
            self._publisher.send(
                source,
                frame,
                light.readings[:, source] if light else None,
                exposure_ms=exposure,
                excitation_exposure_ms=_of(light.exposure_ms, source) if light else None,
            )
            self.sent[source] = digest(frame), exposure

    def agrees_with(self, scan: Scan, warnings: list[str]) -> bool:
        return warnings == self._warnings and all(
            sent == (digest(scan.readings[:, source]), _of(scan.exposure_ms, source))
            for source, sent in self.sent.items()
        )

    def finish(self, scan: Scan) -> None:
        send_scan(self._publisher, scan.label, scan, self._model, Pace(0), self.sent)
        self._publisher.flush()
        self.close()


def digest(frame: NDArray[Any]) -> str:
    return hashlib.sha256(np.ascontiguousarray(frame).data).hexdigest()


def _of(exposures: NDArray[Any] | None, source: int) -> float | None:
    return None if exposures is None else float(exposures[source])

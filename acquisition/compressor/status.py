"""The compressor's STATUS messages."""

from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from acquisition.compressor.compressor import Compressor
from acquisition.compressor.open_scan import OpenScan
from acquisition.protocol import wire

_SIGNAL_BINS = 160
_COUNTS = ("frames", "bytes", "resent", "duplicates", "rejected")


class Reporter:
    """The maker of STATUS messages. `last` is the time of the last one."""

    def __init__(self, compressor: Compressor, now: float) -> None:
        self._compressor, self.last = compressor, now
        self._history = deque([(now, 0, 0)], maxlen=6)

    def message(self, now: float, state: str) -> bytes:
        compressor, self.last = self._compressor, now
        counts, scan = compressor.counts, compressor.scans.latest
        self._history.append((now, counts["frames"], counts["bytes"]))
        seconds, frames, size = np.subtract(self._history[-1], self._history[0])
        silence = now - compressor.scanner_heard
        fields = {
            "process": "compressor",
            "state": state,
            "scanner_silence": silence if np.isfinite(silence) else None,
            "frames_per_second": frames / max(seconds, 1e-3),
            "bytes_per_second": size / max(seconds, 1e-3),
            **{name: counts[name] for name in _COUNTS},
            "waiting_scans": len(compressor.outbox),
            "scan": _progress(scan, now) | {"views": compressor.views} if scan else None,
            "alarms": compressor.alarms.current(now),
            "events": list(compressor.events.recent),
        }
        return wire.encode(wire.Kind.STATUS, fields)


def _progress(scan: OpenScan, now: float) -> dict[str, Any]:
    compressed, sources = scan.compressed, len(scan.taken)
    starts = np.unique(np.arange(_SIGNAL_BINS) * sources // _SIGNAL_BINS)
    energies = np.add.reduceat(compressed.energy, starts)
    counts = np.add.reduceat(compressed.seen.astype(int), starts)
    return {
        "id": scan.info.id,
        "label": scan.info.label,
        "status": scan.info.status,
        "frames": scan.frames,
        "sources": sources,
        "seconds_left": scan.seconds_left(now),
        "raw_bytes": scan.raw_bytes,
        "held_bytes": compressed.nbytes,
        "signal": [
            float(np.sqrt(energy / count)) if count else None
            for energy, count in zip(energies, counts, strict=True)
        ],
    }


class ModelWatch:
    """A watch on the model file, which tells whoever replaces it that the old one is in use."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._loaded = self._stamp()
        self._told = False

    def check(self, compressor: Compressor) -> None:
        if not self._told and self._stamp() != self._loaded:
            self._told = True
            compressor.alarms.warn(
                "model",
                "The model file has changed; the one loaded at the start is still in use. To use "
                f"{self._path} as it is now, restart both daemons.",
            )

    def _stamp(self) -> tuple[int, int] | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_size, status.st_mtime_ns

"""The folder of results: one file per scan, however often the scan is delivered."""

import os
import re
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from acquisition.reconstructor.pending import PendingResults
from reconstruction.core.atomic import PARTIAL, check_writable
from reconstruction.core.errors import FluostreamError
from reconstruction.model.result import Result, ScanInfo
from reconstruction.store.result_file import load_result, save_result

# Larger meshes are stored once for the folder, not in every result.
_SHARED_MESH_NODES = 100_000
_ID_DIGITS = 32
_PROVISIONAL = "This is the linear image: "


class Archive:
    """A folder of results, in which one thread at a time may `keep` one.

    `recipe` tells the model and the method from others.
    """

    def __init__(self, folder: Path, recipe: str, *, series: bool = False) -> None:
        check_writable(folder / "result.h5")
        self.folder, self._series = folder, series
        self.pending = PendingResults(folder, recipe)
        # By scan id. Searching the folder for each scan would slow as it fills.
        self._names: dict[str, str] = {}
        self._last: tuple[str, tuple[int, bool, int]] | None = None
        with os.scandir(folder) as entries:
            for entry in entries:
                if entry.name.startswith(PARTIAL):
                    _remove_if_abandoned(Path(entry))
                elif entry.name.endswith(".h5"):
                    self._names[entry.name.removesuffix(".h5")[-_ID_DIGITS:]] = entry.name

    def has(self, scan: ScanInfo) -> bool:
        return scan.id in self._names

    def keep(self, result: Result) -> tuple[Path, bool]:
        """Store the result unless as good a one is there. Returns its file and if it is new."""
        try:
            path, stored = self._place(result)
            if stored and _completeness(stored) >= _completeness(result):
                return path, False
            # The mark comes first, so that no crash leaves a provisional file without one.
            if is_provisional(result):
                self.pending.mark(path.name)
            large = len(result.concentration) > _SHARED_MESH_NODES
            save_result(result, path, share_mesh=large, series=self._series)
        except OSError as error:
            raise FluostreamError(
                f"Cannot write in {self.folder}: {error.strerror}. Free some space or mend the "
                "folder."
            ) from None
        self._names[result.scan.id] = path.name
        self._last = result.scan.id, _completeness(result)
        if is_provisional(result):
            self.pending.add(path.name)
        else:
            self.pending.remove(path.name)
        return path, True

    def _place(self, result: Result) -> tuple[Path, Result | None]:
        """The scan's file, and the readable result in it that might be the better one."""
        scan = result.scan
        path = self.folder / (self._names.get(scan.id) or file_name(scan))
        if self._last and self._last[0] == scan.id and self._last[1] < _completeness(result):
            return path, None
        stored, model = _readable(path), result.signature.model
        # A recorded scan, replayed with another model, must not pass for stored already.
        for name in (file_name(scan), file_name(scan, model[:8])):
            if stored and stored.signature.model != model:
                path = self.folder / name
                stored = _readable(path)
        return path, stored


def provisional(linear: Result, wanted: str) -> Result:
    """The linear result, saying that it stands in for the `wanted` one."""
    warning = (
        f"{_PROVISIONAL}the {wanted} has not been made yet. The reconstruction daemon replaces "
        "this file when it has time, and `fluostream solve` makes the image from it at once."
    )
    return replace(linear, warnings=(*linear.warnings, warning))


def is_provisional(result: Result) -> bool:
    return any(warning.startswith(_PROVISIONAL) for warning in result.warnings)


def file_name(scan: ScanInfo, tag: str = "") -> str:
    """The start in UTC, so that names sort by time; the label's letters and digits; the id."""
    label = re.sub(r"[\W_]+", "-", scan.label)[:40].strip("-")
    start = time.strftime("%Y%m%dT%H%M%S", time.gmtime(scan.started))
    milliseconds = int(scan.started % 1 * 1e3)
    return "_".join(filter(None, (f"{start}.{milliseconds:03}Z", label, tag, scan.id))) + ".h5"


def _completeness(result: Result) -> tuple[int, bool, int]:
    ended = result.scan.status not in ("stalled", "superseded")
    refined = result.fit.nonnegative or result.fit.prior
    stage = 2 if refined else 0 if is_provisional(result) else 1
    return result.compressed.frames, ended, stage


def _readable(path: Path) -> Result | None:
    with suppress(FluostreamError):
        return load_result(path) if path.exists() else None
    return None


def _remove_if_abandoned(draft: Path) -> None:
    """A killed writer leaves its draft behind. A recent one may be another daemon's."""
    with suppress(OSError):
        if time.time() - draft.stat().st_mtime > 600:
            draft.unlink()

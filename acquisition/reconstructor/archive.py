"""The folder of results: one file per scan, however often the scan is delivered."""

import re
import threading
import time
from contextlib import suppress
from pathlib import Path

from reconstruction.core.atomic import PARTIAL, check_writable
from reconstruction.core.errors import FluostreamError
from reconstruction.model.result import Result, ScanInfo
from reconstruction.store.result_file import load_result, save_result

# Larger meshes are stored once for the folder, not in every result.
_SHARED_MESH_NODES = 100_000


class Archive:
    def __init__(self, folder: Path) -> None:
        check_writable(folder / "result.h5")
        self.folder, self._lock = folder, threading.Lock()
        # A killed writer leaves its draft behind. A recent one may be another daemon's.
        for draft in folder.glob(f"{PARTIAL}*"):
            with suppress(OSError):
                if time.time() - draft.stat().st_mtime > 600:
                    draft.unlink()

    def keep(self, result: Result) -> tuple[Path, bool]:
        """Store the result unless as good a one is there. Returns its file and if it is new."""
        with self._lock:
            path = next(self.folder.glob(f"*{result.scan.id}.h5"), None)
            if path is not None:
                with suppress(FluostreamError):
                    if _merit(load_result(path)) >= _merit(result):
                        return path, False
            path = path or self.folder / file_name(result.scan)
            save_result(result, path, share_mesh=len(result.concentration) > _SHARED_MESH_NODES)
            return path, True


def file_name(scan: ScanInfo) -> str:
    """The start in UTC, so that names sort by time; the label's letters and digits; the id."""
    label = re.sub(r"[\W_]+", "-", scan.label)[:40].strip("-")
    start = time.strftime("%Y%m%dT%H%M%S", time.gmtime(scan.started))
    return (
        "_".join(filter(None, (f"{start}.{int(scan.started % 1 * 1e3):03}Z", label, scan.id)))
        + ".h5"
    )


def _merit(result: Result) -> tuple[int, bool, bool]:
    ended = result.scan.status not in ("stalled", "superseded")
    return result.tally.frames, ended, result.fit.nonnegative

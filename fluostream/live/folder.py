"""The animals and scans in a watched folder, and whether their files are still changing.

It is polled, because network shares do not announce changes, and it is only ever read.
"""

import hashlib
import os
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from reconstruction.core.errors import FluostreamError
from reconstruction.readers.stacks import TIFF_ENDINGS

_SCAN_ENDINGS = (*TIFF_ENDINGS, ".npy", ".npz", ".mat", ".h5", ".hdf5", ".csv")
_DRAFT_ENDINGS = (".part", ".partial", ".filepart", ".tmp", ".temp", "~")
# Of a volume or a mesh in several files, this is the one to name.
_HEADER_ENDINGS = (".hdr", ".mhd", ".nhdr", ".node")


@dataclass(frozen=True)
class Animal:
    """One sub-folder: an animal in one pose."""

    name: str
    excitations: list[Path]
    anatomies: list[Path]
    scans: list[Path]

    @property
    def excitation(self) -> Path:
        if not self.excitations:
            raise FluostreamError("Its scans wait for a stack or a folder named excitation.")
        return _only(self.excitations)

    @property
    def anatomy(self) -> Path | None:
        headers = [path for path in self.anatomies if path.suffix.lower() in _HEADER_ENDINGS]
        return _only(headers or self.anatomies) if self.anatomies else None


def animals_in(watched: Path) -> list[Animal]:
    return [_animal(entry) for entry in _entries(watched) if entry.is_dir()]


def _animal(folder: Path) -> Animal:
    entries = []
    # One that was just moved away, or that may not be read, must not hide the others.
    with suppress(OSError):
        entries = _entries(folder)
    stacks = [path for path in entries if path.suffix.lower() in _SCAN_ENDINGS or path.is_dir()]
    return Animal(
        folder.name,
        [path for path in stacks if path.name.lower().startswith("excitation")],
        [path for path in entries if path.name.lower().partition(".")[0] == "anatomy"],
        [path for path in stacks if path.name.lower().startswith("emission")],
    )


def _entries(folder: Path) -> list[Path]:
    """Without what is hidden, or bears the name of a copy in progress."""
    visible = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted(path for path in visible if not path.name.lower().endswith(_DRAFT_ENDINGS))


def _only(paths: list[Path]) -> Path:
    if len(paths) > 1:
        raise FluostreamError(f"It has both {paths[0].name} and {paths[1].name}. Keep one.")
    return paths[0]


def _files(path: Path) -> list[Path]:
    inner = [Path(folder, name) for folder, _, names in os.walk(path) for name in names]
    return sorted(inner) if path.is_dir() else [path]


def stamp(*paths: Path) -> str:
    """A digest of the names, sizes and times of these files, and of those in these folders."""
    facts = []
    for file in (file for path in paths for file in _files(path)):
        # File managers leave notes in the folders that they show.
        if not file.name.startswith(".") and file.name != "Thumbs.db":
            with suppress(OSError):
                status = file.stat()
                facts.append((file.name, status.st_size, status.st_mtime_ns))
    return hashlib.blake2b(ascii(facts).encode(), digest_size=16).hexdigest()


def first_written(path: Path) -> float:
    return min((file.stat().st_mtime for file in _files(path)), default=time.time())

"""Versioned, checksummed HDF5 files, read with the care that a stranger's file needs."""

import io
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from reconstruction.core.atomic import write_atomically
from reconstruction.core.errors import FluostreamError, printable
from reconstruction.core.memory import Memory
from reconstruction.readers.guards import require_file
from reconstruction.readers.hdf5_files import POINTS_ELSEWHERE, open_hdf5
from reconstruction.store.schema import STORED_NAMES

FORMAT_VERSION = 3
_PREFIX = "fluostream-"
_CHUNK_BYTES = 1 << 18
_SOFTWARE = version("fluostream")


def write_file(
    path: Path,
    kind: str,
    attributes: Mapping[str, Any],
    arrays: Mapping[str, Any],
    format_version: int = 1,
) -> None:
    """`arrays` maps names to arrays or external links. Whatever is None is left out.

    `format_version` is the oldest whose readers would not misread the file.
    """
    stamp = {
        "format": _PREFIX + kind,
        "format_version": format_version,
        "software_version": _SOFTWARE,
        "created": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
    }
    # The file is laid out in memory: HDF5 does not recover from a disk that fills up under it.
    image = io.BytesIO()
    # From format 1.10 on, the structure has checksums too. They cover strings of fixed length.
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        for name, value in {**stamp, **attributes}.items():
            if isinstance(value, str):
                text = value.encode(errors="backslashreplace")
                file.attrs.create(name, text, dtype=h5py.string_dtype(length=max(len(text), 1)))
            elif value is not None:
                file.attrs[name] = value
        for name, array in arrays.items():
            if isinstance(array, np.ndarray) and array.size:
                rows = int(np.clip(_CHUNK_BYTES // (array.nbytes // len(array)), 1, len(array)))
                chunks = (rows, *array.shape[1:])
                file.create_dataset(name, data=array, chunks=chunks, fletcher32=True)
            elif array is not None:
                file[name] = array
    write_atomically(path, image.getbuffer())


class Reader:
    """An open file. `kind` is "model", "scan", "result" or "mesh"."""

    def __init__(self, path: Path, *kinds: str) -> None:
        require_file(path)
        self.path = path
        if not h5py.is_hdf5(path):
            raise FluostreamError(f"{path} is not an HDF5 file, so it is no {' or '.join(kinds)}.")
        with self.guarded():
            self._file = open_hdf5(path)
            stamp = self._stamp()
            self.foreign = not stamp.startswith(_PREFIX)
            # A scan may come from another program, whose attributes have meanings of their own.
            if self.foreign:
                self.kind, found = "scan" if "readings" in self._file else "", 1
            else:
                self.kind, found = stamp.removeprefix(_PREFIX), int(self.get("format_version", 1))
        if found > FORMAT_VERSION:
            problem = (
                f"has format version {found}; this fluostream reads up to version "
                f"{FORMAT_VERSION}. Upgrade fluostream."
            )
        elif kinds and self.kind not in kinds:
            what = (
                f"a {printable(self.kind)} file" if self.kind else "an HDF5 file of another program"
            )
            problem = f"is {what}, but a {' or '.join(kinds)} is needed here."
        else:
            return
        self.close()
        raise FluostreamError(f"{path} {problem}")

    def _stamp(self) -> str:
        value = self._file.attrs.get("format", "")
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    def close(self) -> None:
        self._file.close()

    @contextmanager
    def guarded(self) -> Iterator[None]:
        try:
            yield
        except (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError) as error:
            raise FluostreamError(
                f"{self.path} is damaged or incomplete ({error}). Restore it or make it again."
            ) from None

    def __contains__(self, name: str) -> bool:
        return self._file.get(name, getlink=True) is not None

    def __getitem__(self, attribute: str) -> Any:
        value = self._file.attrs[attribute]
        value = value.item() if isinstance(value, np.generic) else value
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    def get(self, attribute: str, default: Any = None) -> Any:
        return self[attribute] if attribute in self._file.attrs else default

    def values(self, record: type) -> dict[str, Any]:
        """A record's attributes. Older files lack those that have defaults."""
        return {name: self[name] for name in STORED_NAMES[record] if name in self._file.attrs}

    def arrays(self, record: type, group: str) -> dict[str, Any]:
        """A record's datasets."""
        return {name: self.array(f"{group}/{name}") for name in STORED_NAMES[record]}

    def link(self, name: str) -> str | None:
        """The file that `name` points to, if it is an external link."""
        link = self._file.get(name, getlink=True)
        return str(link.filename) if isinstance(link, h5py.ExternalLink) else None

    def dataset(self, name: str) -> Any:
        """The dataset, unread. One that would read other files is refused."""
        node = self._file
        for step in name.split("/"):
            if isinstance(node.get(step, getlink=True), h5py.ExternalLink | h5py.SoftLink):
                break
            node = node[step]
        else:
            if not isinstance(node, h5py.Dataset) or node.dtype.kind not in "fiub":
                raise FluostreamError(f"{self.path}: /{name} must be an array of real numbers.")
            if not node.external and not node.is_virtual:
                return node
        raise FluostreamError(f"{self.path}: /{name} {POINTS_ELSEWHERE}.")

    def array(self, name: str) -> NDArray[Any]:
        dataset = self.dataset(name)
        Memory().require(dataset.nbytes, f"/{name} of {self.path}", "Is the file damaged?")
        return np.asarray(dataset[()])

    def optional(self, name: str) -> NDArray[Any] | None:
        return self.array(name) if name in self else None


def kind_of(path: Path) -> str | None:
    """The kind of one of our files, or None for any other."""
    if not (path.is_file() and h5py.is_hdf5(path)):
        return None
    with read_file(path) as file:
        return file.kind or None


@contextmanager
def read_file(path: Path, *kinds: str) -> Iterator[Reader]:
    """Open a file of one of these kinds, if any. What goes wrong in reading it is explained."""
    reader = Reader(path, *kinds)
    try:
        with reader.guarded():
            yield reader
    finally:
        reader.close()

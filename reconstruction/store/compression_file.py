"""The compressor's part of a model file."""

import tempfile
import threading
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Ints, Rows, blocks
from reconstruction.core.signature import Signature
from reconstruction.model.compression import Compression
from reconstruction.model.data_space import DataSpace, LegacyBornSpace, TableSpace
from reconstruction.store import preprocessing_file
from reconstruction.store.hdf5 import Reader
from reconstruction.store.schema import stored

_HELD_BYTES = 16 << 20
_SPACE_ARRAYS = {
    "source_modes": "compression/source_modes",
    "detector_modes": "compression/detector_modes",
    "source_weights": "compression/source_weights",
    "detector_weights": "compression/detector_weights",
}
_DUALS = {"source_duals": "optodes/source_duals", "detector_duals": "optodes/detector_duals"}


def compression_attributes(compression: Compression) -> dict[str, Any]:
    space = compression.space
    return {
        **stored(compression.signature),
        **preprocessing_file.preprocessing_attributes(compression.preprocessing),
        "views": space.view_count,
        "born_weights": isinstance(space, LegacyBornSpace),
        "pair_weights": space.weighting,
    }


def compression_arrays(compression: Compression) -> dict[str, Any]:
    space = compression.space
    arrays = {name: getattr(space, field) for field, name in (_SPACE_ARRAYS | _DUALS).items()}
    if isinstance(space, TableSpace):
        arrays["compression/pair_weights"] = space.pair_weights
    return arrays | preprocessing_file.preprocessing_arrays(compression.preprocessing)


def compression_version(compression: Compression) -> int:
    """The oldest format version whose readers would compress a scan in the same way."""
    space = compression.space
    of_space = 3 if space.view_count > 1 else 2 if space.weighted else 1
    return max(of_space, preprocessing_file.preprocessing_version(compression.preprocessing))


def read_compression(file: Reader, *, lean: bool = False) -> Compression:
    """A `lean` one only compresses: it has no duals, and keeps large tables on disk."""

    def table(name: str) -> Rows | None:
        if lean and name in file and file.dataset(name).nbytes > _HELD_BYTES:
            return _SpilledRows(file.dataset(name))
        return file.optional(name)

    rules = preprocessing_file.read_preprocessing(file, table)
    names = _SPACE_ARRAYS if lean else _SPACE_ARRAYS | _DUALS
    parts: dict[str, Any] = {
        field: file.array(name) if field.endswith("modes") else file.optional(name)
        for field, name in names.items()
    }
    parts |= {"view_count": file.get("views", 1), "weighting": file.get("pair_weights", "uniform")}
    space: DataSpace
    if (pair_weights := table("compression/pair_weights")) is not None:
        space = TableSpace(**parts, pair_weights=pair_weights)
    elif file["born_weights"] and rules.excitation is not None:
        parts["weighting"] = "born"
        space = LegacyBornSpace(**parts, light=rules.excitation)
    else:
        space = DataSpace(**parts)
    signature = replace(Signature(**file.values(Signature)), weighting=space.weighting)
    return Compression(signature, rules, space)


class _SpilledRows:
    """A table as large as a scan, in a temporary file that no other program can name."""

    def __init__(self, dataset: Any) -> None:
        self._type, self._width = dataset.dtype, dataset.shape[1]
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._lock = threading.Lock()
        for rows in blocks(len(dataset), 2**19 // self._width):
            self._file.write(dataset[rows].data)
        self._file.flush()

    def __getitem__(self, sources: Ints) -> NDArray[Any]:
        rows = np.empty((len(sources), self._width), self._type)
        with self._lock:
            for source, row in zip(sources.tolist(), rows, strict=True):
                self._file.seek(source * row.nbytes)
                self._file.readinto(row.data)
        return rows

    def __del__(self) -> None:
        self._file.close()

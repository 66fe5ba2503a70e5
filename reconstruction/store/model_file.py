"""The model file. docs/formats.md lists its contents."""

from collections.abc import Callable
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Ints
from reconstruction.core.signature import Signature
from reconstruction.geometry.mesh import Mesh
from reconstruction.model.compression import Compression, Rows
from reconstruction.model.model import Model
from reconstruction.model.reduced import Certificate, Reduced
from reconstruction.store.hdf5 import Reader, contents, read_file, write_file
from reconstruction.store.scene_file import read_scene, scene_contents

_ARRAYS = (
    "source_modes",
    "detector_modes",
    "live_sources",
    "live_detectors",
    "dark",
    "excitation_dark",
)
_TABLES = ("links", "excitation")
_RULES = ("saturation", "born", "born_weights")


def save_model(model: Model, path: Path, problem: dict[str, Any], origin: dict[str, str]) -> None:
    """`problem` holds the datasets from which `verify` sets up the full problem again."""
    compression = model.compression
    attributes = {
        **asdict(compression.signature),
        **asdict(model.certificate),
        **{name: getattr(compression, name) for name in _RULES},
        "unit": model.scene.unit,
        **origin,
    }
    arrays = {
        **{f"compression/{name}": getattr(compression, name) for name in _ARRAYS + _TABLES},
        **contents(model.reduced, "reduced"),
        **scene_contents(model.scene),
        **problem,
        "support/nodes": model.support,
        "support/norm_weights": model.norm_weights,
        "optodes/source_duals": model.source_duals,
        "optodes/detector_duals": model.detector_duals,
    }
    write_file(path, "model", attributes, arrays)


def load_model(path: str | PathLike[str]) -> Model:
    """Read a model file, checksums and all."""
    with read_file(Path(path), "model") as file:
        return Model(
            _compression(file, file.array),
            Reduced(**file.arrays(Reduced, "reduced")),
            Certificate(**file.values(Certificate)),
            read_scene(file, Mesh(**file.arrays(Mesh, "mesh"))),
            file.array("support/nodes"),
            file.array("support/norm_weights"),
            file.optional("optodes/source_duals"),
            file.optional("optodes/detector_duals"),
        )


def load_compression(path: Path) -> Compression:
    """The compressor's part alone. Tables as large as a scan stay on disk, read by the row."""
    file = Reader(path, "model")
    with file.guarded():
        return _compression(file, lambda name: _StoredRows(file, name))


class _StoredRows:
    def __init__(self, file: Reader, name: str) -> None:
        self._file, self._dataset = file, file.dataset(name)

    def __getitem__(self, sources: Ints) -> NDArray[Any]:
        with self._file.guarded():
            return np.asarray(self._dataset[sources])


def _compression(file: Reader, table: Callable[[str], Rows]) -> Compression:
    parts: dict[str, Any] = {name: file[name] for name in _RULES}
    parts |= {name: file.array(f"compression/{name}") for name in _ARRAYS}
    for name in _TABLES:
        parts[name] = table(f"compression/{name}") if f"compression/{name}" in file else None
    return Compression(Signature(**file.values(Signature)), **parts)

"""The model file. docs/formats.md lists its contents."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from reconstruction.geometry.mesh import Mesh
from reconstruction.model.background import BackgroundModel
from reconstruction.model.compression import Compression
from reconstruction.model.model import Model
from reconstruction.model.reduced import Certificate, Reduced, ReducedPairs
from reconstruction.store import compression_file
from reconstruction.store.hdf5 import Reader, read_file, write_file
from reconstruction.store.scene_file import read_scene, scene_contents
from reconstruction.store.schema import stored
from reconstruction.store.uncertainty_file import error_model_contents, error_model_in


def save_model(model: Model, path: Path, problem: dict[str, Any], origin: dict[str, Any]) -> None:
    """`problem` and `origin` are the datasets and attributes that say what it was built from."""
    compression, reduced = model.compression, model.reduced
    attributes = {
        **compression_file.compression_attributes(compression),
        **stored(model.certificate),
        "unit": model.scene.unit,
        "excitation_misfit": model.excitation_misfit,
        **origin,
    }
    arrays = {
        **compression_file.compression_arrays(compression),
        **stored(reduced, "reduced"),
        **scene_contents(model.scene),
        **problem,
        "support/nodes": model.support,
        "support/norm_weights": model.norm_weights,
        **_background_contents(model.background),
        **error_model_contents(model.errors),
    }
    version = compression_file.compression_version(compression)
    write_file(path, "model", attributes, arrays, format_version=version)


def load_model(path: str | PathLike[str]) -> Model:
    """Read a model file, checksums and all."""
    with read_file(Path(path), "model") as file:
        return Model(
            compression=compression_file.read_compression(file),
            reduced=_read_reduced(file),
            certificate=Certificate(**file.values(Certificate)),
            scene=read_scene(file, Mesh(**file.arrays(Mesh, "mesh"))),
            support=file.array("support/nodes"),
            norm_weights=file.array("support/norm_weights"),
            background=_read_background(file),
            errors=error_model_in(file),
            excitation_misfit=file.get("excitation_misfit", 0.0),
        )


def load_compression(path: Path) -> Compression:
    """The compressor's part alone. What happens to the file afterwards does not affect it."""
    with read_file(path, "model") as file:
        return compression_file.read_compression(file, lean=True)


def _background_contents(background: BackgroundModel | None) -> dict[str, Any]:
    if background is None:
        return {}
    columns = np.vstack([background.even, background.leak, background.smooth])
    return {"background/spacing": np.array([background.spacing]), "background/columns": columns}


def _read_background(file: Reader) -> BackgroundModel | None:
    if "background" not in file:
        return None
    columns = file.array("background/columns")
    return BackgroundModel(
        file.array("background/spacing").item(), columns[0], columns[1], columns[2:]
    )


def _read_reduced(file: Reader) -> Reduced | ReducedPairs:
    if "reduced/projection" in file:
        return ReducedPairs(**file.arrays(ReducedPairs, "reduced"))
    return Reduced(**file.arrays(Reduced, "reduced"), view_count=file.get("views", 1))

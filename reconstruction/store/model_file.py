"""The model file. docs/formats.md lists its contents."""

import tempfile
import threading
from collections.abc import Callable
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Ints, blocks
from reconstruction.core.binning import Binning
from reconstruction.core.signature import Signature
from reconstruction.geometry.mesh import Mesh
from reconstruction.model.cleaning import Cleaning
from reconstruction.model.compression import Compression
from reconstruction.model.model import Model
from reconstruction.model.reduced import Certificate, Reduced, ReducedPairs
from reconstruction.model.weights import Rows, Weights
from reconstruction.store.hdf5 import Reader, contents, read_file, write_file
from reconstruction.store.scene_file import read_scene, scene_contents

_HELD_BYTES = 16 << 20


def save_model(model: Model, path: Path, problem: dict[str, Any], origin: dict[str, str]) -> None:
    """`problem` holds the datasets from which `verify` sets up the full problem again."""
    rules = model.compression
    attributes = {
        **asdict(rules.signature),
        **asdict(model.certificate),
        "saturation": rules.cleaning.saturation,
        "finds_clipping": rules.cleaning.finds_clipping,
        "born": rules.born,
        "born_weights": rules.born_weights,
        "pair_weights": rules.weights.kind,
        "bleed": rules.bleed,
        "unit": model.scene.unit,
        **origin,
    }
    arrays = {
        **{f"compression/{name}": array for name, array in _compression_arrays(rules).items()},
        **contents(model.reduced, "reduced"),
        **scene_contents(model.scene),
        **problem,
        "support/nodes": model.support,
        "support/norm_weights": model.norm_weights,
        "optodes/source_duals": model.source_duals,
        "optodes/detector_duals": model.detector_duals,
    }
    plain = rules.weights.trivial and rules.emission_gain is None and not rules.bleed
    version = 1 if plain and not rules.cleaning.finds_clipping else 2
    write_file(path, "model", attributes, arrays, format_version=version)


def load_model(path: str | PathLike[str]) -> Model:
    """Read a model file, checksums and all."""
    with read_file(Path(path), "model") as file:
        kind = ReducedPairs if "reduced/projection" in file else Reduced
        return Model(
            compression=_read_compression(file, file.array),
            reduced=kind(**file.arrays(kind, "reduced")),
            certificate=Certificate(**file.values(Certificate)),
            scene=read_scene(file, Mesh(**file.arrays(Mesh, "mesh"))),
            support=file.array("support/nodes"),
            norm_weights=file.array("support/norm_weights"),
            source_duals=file.optional("optodes/source_duals"),
            detector_duals=file.optional("optodes/detector_duals"),
        )


def load_compression(path: Path) -> Compression:
    """The compressor's part alone. What happens to the file afterwards does not affect it."""
    with read_file(path, "model") as file:

        def table(name: str) -> Rows:
            dataset = file.dataset(name)
            return file.array(name) if dataset.nbytes <= _HELD_BYTES else _SpilledRows(dataset)

        return _read_compression(file, table)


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


def _compression_arrays(rules: Compression) -> dict[str, Any]:
    cleaning, binning = rules.cleaning, rules.cleaning.binning
    return {
        "source_modes": rules.source_modes,
        "detector_modes": rules.detector_modes,
        "live_sources": rules.live_sources,
        "live_detectors": rules.live_detectors,
        "dark": cleaning.dark,
        "excitation_dark": cleaning.excitation_dark,
        "dead_pixels": cleaning.dead_pixels,
        "binning": np.array([binning.frame, binning.size]) if binning else None,
        "links": rules.links,
        "link_order": rules.link_order,
        "excitation": rules.excitation,
        "emission_gain": rules.emission_gain,
        "source_weights": rules.weights.sources,
        "detector_weights": rules.weights.detectors,
        "pair_weights": rules.weights.pairs,
    }


def _read_compression(file: Reader, read_table: Callable[[str], Rows]) -> Compression:
    def table(name: str) -> Rows | None:
        return read_table(f"compression/{name}") if f"compression/{name}" in file else None

    sizes = file.optional("compression/binning")
    cleaning = Cleaning(
        dark=file.array("compression/dark"),
        excitation_dark=file.array("compression/excitation_dark"),
        saturation=file["saturation"],
        binning=None if sizes is None else Binning(*map(tuple, sizes.tolist())),
        dead_pixels=file.optional("compression/dead_pixels"),
        finds_clipping=file.get("finds_clipping", False),
    )
    weights = Weights(
        kind=file.get("pair_weights", "uniform"),
        detectors=file.optional("compression/detector_weights"),
        sources=file.optional("compression/source_weights"),
        pairs=table("pair_weights"),
    )
    return Compression(
        signature=Signature(**file.values(Signature)),
        source_modes=file.array("compression/source_modes"),
        detector_modes=file.array("compression/detector_modes"),
        live_sources=file.array("compression/live_sources"),
        live_detectors=file.array("compression/live_detectors"),
        cleaning=cleaning,
        born=file["born"],
        born_weights=file["born_weights"],
        links=table("links"),
        link_order=file.optional("compression/link_order"),
        excitation=table("excitation"),
        weights=weights,
        emission_gain=file.optional("compression/emission_gain"),
        bleed=file.get("bleed", 0.0),
    )

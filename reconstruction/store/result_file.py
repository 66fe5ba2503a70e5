"""The result file. docs/formats.md lists its contents."""

import hashlib
import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from reconstruction.core.arrays import Floats, digest
from reconstruction.core.signature import Signature
from reconstruction.geometry.mesh import Mesh
from reconstruction.model.compressed_scan import CompressedScan
from reconstruction.model.reduced import Certificate
from reconstruction.model.result import Blank, Fit, Result, ScanInfo
from reconstruction.model.scene import Scene
from reconstruction.model.statistics import STATISTICS
from reconstruction.store.hdf5 import Reader, read_file, write_file
from reconstruction.store.scene_file import read_scene, scene_contents
from reconstruction.store.schema import stored
from reconstruction.store.shared_file import read_shared, share
from reconstruction.store.uncertainty_file import uncertainty_contents, uncertainty_in

_REQUIRED_ARRAYS = ("matrix", "seen", "energy", "lit")
_OPTIONAL_ARRAYS = ("missing", "saturated", "excitation")
_BULK = ("concentration", "linear_concentration", "background", "compressed/matrix")


def save_result(
    result: Result,
    path: str | PathLike[str],
    *,
    share_mesh: bool = False,
    series: bool = False,
    deviations: Mapping[str, float] | None = None,
) -> None:
    """With `share_mesh`, the mesh is a link to one file that the folder's results share.

    With `series`, so are the regions, optodes and blank, and the large arrays are in single
    precision. `deviations` are those of the regions' amounts, which take the model to work out.
    """
    path = Path(path)
    scene = scene_contents(result.scene)
    blank = _compressed_contents(result.blank.compressed, "blank") if result.blank else {}
    layout, errors = uncertainty_contents(result.uncertainty)
    attributes = _attributes(result) | layout
    attributes["scene"] = _scene_fingerprint(result, scene)
    attributes["amount_sd"] = json.dumps(deviations) if deviations else None
    arrays = {
        "concentration": result.concentration,
        "linear_concentration": result.linear_concentration,
        "background": result.background,
        **errors,
        "missing_sources": result.missing_sources,
        **_compressed_contents(result.compressed, "compressed"),
    }
    if series:
        arrays |= {name: _single(arrays[name]) for name in _BULK if arrays[name] is not None}
        shared = path.with_name(f"scene-{attributes['scene']}.hdf5")
        scene = share(shared, {"unit": result.scene.unit}, scene)
        if blank:
            attributes["blank_id"] = _exact_fingerprint(blank)
            blank = share(path.with_name(f"blank-{attributes['blank_id']}.hdf5"), {}, blank)
    elif share_mesh:
        shared = path.with_name(f"mesh-{result.signature.mesh}.hdf5")
        mesh = stored(result.scene.mesh, "mesh")
        scene |= dict.fromkeys(mesh) | share(shared, {}, mesh)
    # A reader of format version 1 would redo a result without its blank.
    version = 2 if series or blank else 1
    write_file(path, "result", attributes, arrays | scene | blank, format_version=version)


def load_result(path: str | PathLike[str]) -> Result:
    """Read a result file, checksums and all."""
    with read_file(Path(path), "result") as file:
        refined = "linear_concentration" in file
        metadata = json.loads(file["metadata"])
        return Result(
            concentration=_double(file, "concentration"),
            linear_concentration=_double(file, "linear_concentration") if refined else None,
            fit=Fit(**file.values(Fit)),
            warnings=tuple(json.loads(file["warnings"])),
            scan=ScanInfo(
                file["scan_id"], file["label"], file["started"], file["status"], metadata
            ),
            compressed=_read_compressed(file, "compressed", file["normalised"]),
            scene=_read_scene(file),
            signature=Signature(**file.values(Signature)),
            certificate=Certificate(**file.values(Certificate)),
            blank=_read_blank(file) if "blank" in file else None,
            background=_double(file, "background") if "background" in file else None,
            uncertainty=uncertainty_in(file),
            input_warnings=tuple(json.loads(file.get("input_warnings", "[]"))),
        )


def _attributes(result: Result) -> dict[str, Any]:
    scan, blank = result.scan, result.blank
    return {
        **stored(result.fit),
        **stored(result.signature),
        **stored(result.certificate),
        "complete": result.complete,
        "status": scan.status,
        "scan_id": scan.id,
        "label": scan.label,
        "started": scan.started,
        "metadata": json.dumps(scan.metadata),
        "normalised": result.compressed.normalised,
        "warnings": json.dumps(result.warnings),
        "input_warnings": json.dumps(result.input_warnings) if result.input_warnings else None,
        "unit": result.scene.unit,
        "blank": blank and blank.label,
        "blank_normalised": blank and blank.compressed.normalised,
        "blank_shared_from": blank and (blank.shared_from or None),
    }


def _compressed_contents(compressed: CompressedScan, group: str) -> dict[str, Any]:
    arrays = {name: getattr(compressed, name) for name in _REQUIRED_ARRAYS + _OPTIONAL_ARRAYS}
    return {f"{group}/{name}": array for name, array in (arrays | compressed.statistics).items()}


def _scene_fingerprint(result: Result, scene: dict[str, Any]) -> str:
    """Equal for results of one scene, so that a reader of many needs to read it only once."""
    besides_mesh = [array for name, array in scene.items() if not name.startswith("mesh/")]
    known = result.signature.mesh + result.scene.unit
    return digest(np.frombuffer(known.encode(), np.uint8), *besides_mesh)


def _exact_fingerprint(arrays: dict[str, Any]) -> str:
    state = hashlib.sha256()
    for name, array in arrays.items():
        if array is not None:
            state.update(name.encode() + array.tobytes())
    return state.hexdigest()[:16]


def _single(array: Floats) -> Floats:
    """In float32, unless the unit of the readings puts the values beyond its range."""
    largest = float(np.abs(array).max(initial=0))
    return array if largest > 1e30 or 0 < largest < 1e-25 else array.astype(np.float32)


def _double(file: Reader, name: str) -> Floats:
    return file.array(name).astype(float, copy=False)


def _read_compressed(file: Reader, group: str, normalised: bool) -> CompressedScan:
    arrays: dict[str, Any] = {name: file.array(f"{group}/{name}") for name in _REQUIRED_ARRAYS}
    arrays |= {name: file.optional(f"{group}/{name}") for name in _OPTIONAL_ARRAYS}
    arrays["matrix"] = arrays["matrix"].astype(float, copy=False)
    present = [name for name in STATISTICS if f"{group}/{name}" in file]
    statistics = {name: file.array(f"{group}/{name}") for name in present}
    return CompressedScan(**arrays, normalised=normalised, statistics=statistics)


def _read_blank(file: Reader) -> Blank:
    label, normalised = file["blank"], file["blank_normalised"]
    shared_from = file.get("blank_shared_from", "")
    if file.link("blank") is None:
        return Blank(_read_compressed(file, "blank", normalised), label, shared_from)
    with read_shared(file, "blank", f"blank-{file['blank_id']}.hdf5") as shared:
        return Blank(_read_compressed(shared, "blank", normalised), label, shared_from)


def _read_scene(file: Reader) -> Scene:
    if file.link("mesh") is None:
        return read_scene(file, Mesh(**file.arrays(Mesh, "mesh")))
    in_series = file.link("optodes") is not None
    expected = f"scene-{file['scene']}.hdf5" if in_series else f"mesh-{file['mesh']}.hdf5"
    with read_shared(file, "mesh", expected) as shared:
        return read_scene(shared if in_series else file, Mesh(**shared.arrays(Mesh, "mesh")))

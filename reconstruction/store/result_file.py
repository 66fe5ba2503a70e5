"""The result file. docs/formats.md lists its contents."""

import json
from dataclasses import MISSING, asdict, fields
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from reconstruction.core.arrays import Floats, digest
from reconstruction.core.errors import FluostreamError
from reconstruction.core.signature import Signature
from reconstruction.geometry.mesh import Mesh
from reconstruction.model.reduced import Certificate
from reconstruction.model.result import Fit, Result, ScanInfo
from reconstruction.model.scene import Scene
from reconstruction.model.tally import Tally
from reconstruction.store.hdf5 import Reader, contents, read_file, write_file
from reconstruction.store.scene_file import read_scene, scene_contents

_TALLY = ("matrix", "seen", "energy", "lit")
_BULK = ("concentration", "linear_concentration", "compressed/matrix")


def save_result(
    result: Result, path: str | PathLike[str], *, share_mesh: bool = False, series: bool = False
) -> None:
    """With `share_mesh`, the mesh is a link to one file that the folder's results share.

    With `series`, so are the regions and optodes, and the large arrays are in single precision.
    """
    path = Path(path)
    scene = scene_contents(result.scene)
    attributes = _attributes(result)
    attributes["scene"] = _fingerprint(result, scene)
    arrays = {
        "concentration": result.concentration,
        "linear_concentration": result.linear_concentration,
        "missing_sources": result.missing_sources,
        **{f"compressed/{name}": getattr(result.tally, name) for name in (*_TALLY, "missing")},
    }
    # Shared files are not *.h5, which in such a folder means a result.
    if series:
        arrays |= {name: _single(arrays[name]) for name in _BULK if arrays[name] is not None}
        shared = path.with_name(f"scene-{attributes['scene']}.hdf5")
        scene = _links_to(shared, {"unit": result.scene.unit}, scene)
    elif share_mesh:
        shared = path.with_name(f"mesh-{result.signature.mesh}.hdf5")
        mesh = contents(result.scene.mesh, "mesh")
        scene |= dict.fromkeys(mesh) | _links_to(shared, {}, mesh)
    write_file(path, "result", attributes, arrays | scene, format_version=2 if series else 1)


def load_result(path: str | PathLike[str]) -> Result:
    """Read a result file, checksums and all."""
    with read_file(Path(path), "result") as file:
        tally = Tally(
            matrix=_double(file, "compressed/matrix"),
            **{name: file.array(f"compressed/{name}") for name in _TALLY[1:]},
            missing=file.optional("compressed/missing"),
            normalised=file["normalised"],
        )
        refined = "linear_concentration" in file
        metadata = json.loads(file["metadata"])
        return Result(
            concentration=_double(file, "concentration"),
            linear_concentration=_double(file, "linear_concentration") if refined else None,
            fit=_read_fit(file),
            warnings=tuple(json.loads(file["warnings"])),
            scan=ScanInfo(
                file["scan_id"], file["label"], file["started"], file["status"], metadata
            ),
            tally=tally,
            scene=_read_scene(file),
            signature=Signature(**file.values(Signature)),
            certificate=Certificate(**file.values(Certificate)),
        )


def _attributes(result: Result) -> dict[str, Any]:
    scan = result.scan
    return {
        **asdict(result.fit),
        **asdict(result.signature),
        **asdict(result.certificate),
        "complete": result.complete,
        "status": scan.status,
        "scan_id": scan.id,
        "label": scan.label,
        "started": scan.started,
        "metadata": json.dumps(scan.metadata),
        "normalised": result.tally.normalised,
        "warnings": json.dumps(result.warnings),
        "unit": result.scene.unit,
    }


def _fingerprint(result: Result, scene: dict[str, Any]) -> str:
    """Equal for results of one scene, so that a reader of many needs to read it only once."""
    besides_mesh = [array for name, array in scene.items() if not name.startswith("mesh/")]
    known = result.signature.mesh + result.scene.unit
    return digest(np.frombuffer(known.encode(), np.uint8), *besides_mesh)


def _links_to(shared: Path, attributes: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
    """Links to the groups of `arrays` in the file `shared`, which is written if it is missing."""
    if not shared.exists():
        write_file(shared, "mesh", attributes, arrays)
    groups = sorted({name.partition("/")[0] for name in arrays})
    return {group: h5py.ExternalLink(shared.name, f"/{group}") for group in groups}


def _single(array: Floats) -> Floats:
    """In float32, unless the unit of the readings puts the values beyond its range."""
    largest = float(np.abs(array).max(initial=0))
    return array if largest > 1e30 or 0 < largest < 1e-25 else array.astype(np.float32)


def _double(file: Reader, name: str) -> Floats:
    return file.array(name).astype(float, copy=False)


def _read_fit(file: Reader) -> Fit:
    """Files of format version 1 lack the fields that have defaults."""
    names = [f.name for f in fields(Fit) if f.default is MISSING or file.get(f.name) is not None]
    return Fit(**{name: file[name] for name in names})


def _read_scene(file: Reader) -> Scene:
    if file.link("mesh") is None:
        return read_scene(file, Mesh(**file.arrays(Mesh, "mesh")))
    whole = file.link("optodes") is not None
    expected = f"scene-{file['scene']}.hdf5" if whole else f"mesh-{file['mesh']}.hdf5"
    with read_file(_shared_file(file, "mesh", expected), "mesh") as shared:
        return read_scene(shared if whole else file, Mesh(**shared.arrays(Mesh, "mesh")))


def _shared_file(file: Reader, group: str, expected: str) -> Path:
    """The file beside the result that holds `group`. No other link is followed."""
    if file.link(group) != expected or Path(expected).name != expected:
        raise FluostreamError(f"{file.path} links its {group} to a file other than its own.")
    shared = file.path.with_name(expected)
    if not shared.exists():
        raise FluostreamError(f"{file.path} needs its {group}, {expected}, in the same folder.")
    return shared

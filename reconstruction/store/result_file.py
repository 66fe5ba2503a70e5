"""The result file. docs/formats.md lists its contents."""

import json
from dataclasses import MISSING, asdict, fields
from os import PathLike
from pathlib import Path

import h5py

from reconstruction.core.errors import FluostreamError
from reconstruction.core.signature import Signature
from reconstruction.geometry.mesh import Mesh
from reconstruction.model.reduced import Certificate
from reconstruction.model.result import Fit, Result, ScanInfo
from reconstruction.model.tally import Tally
from reconstruction.store.hdf5 import Reader, contents, read_file, write_file
from reconstruction.store.scene_file import read_scene, scene_contents

_TALLY = ("matrix", "seen", "energy", "lit")


def save_result(result: Result, path: str | PathLike[str], *, share_mesh: bool = False) -> None:
    """With `share_mesh`, the mesh is a link to one file that the folder's results share."""
    path, scan = Path(path), result.scan
    attributes = {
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
    arrays = {
        "concentration": result.concentration,
        "linear_concentration": result.linear_concentration,
        "missing_sources": result.missing_sources,
        **{f"compressed/{name}": getattr(result.tally, name) for name in (*_TALLY, "missing")},
        **scene_contents(result.scene),
    }
    if share_mesh:
        # Not *.h5, which in such a folder means a result.
        shared = path.with_name(f"mesh-{result.signature.mesh}.hdf5")
        mesh = contents(result.scene.mesh, "mesh")
        if not shared.exists():
            write_file(shared, "mesh", {}, mesh)
        arrays |= dict.fromkeys(mesh) | {"mesh": h5py.ExternalLink(shared.name, "/mesh")}
    write_file(path, "result", attributes, arrays)


def _read_fit(file: Reader) -> Fit:
    """Files of format version 1 lack the fields that have defaults."""
    names = [f.name for f in fields(Fit) if f.default is MISSING or file.get(f.name) is not None]
    return Fit(**{name: file[name] for name in names})


def load_result(path: str | PathLike[str]) -> Result:
    """Read a result file, checksums and all."""
    path = Path(path)
    with read_file(path, "result") as file:
        if (link := file.link("mesh")) is None:
            mesh = Mesh(**file.arrays(Mesh, "mesh"))
        elif link != f"mesh-{file['mesh']}.hdf5" or Path(link).name != link:
            raise FluostreamError(f"{path} links its mesh to a file other than its own.")
        elif not path.with_name(link).exists():
            raise FluostreamError(f"{path} needs its mesh, {link}, in the same folder.")
        else:
            with read_file(path.with_name(link), "mesh") as shared:
                mesh = Mesh(**shared.arrays(Mesh, "mesh"))
        tally = Tally(
            **{name: file.array(f"compressed/{name}") for name in _TALLY},
            missing=file.optional("compressed/missing"),
            normalised=file["normalised"],
        )
        metadata = json.loads(file["metadata"])
        return Result(
            file.array("concentration"),
            file.optional("linear_concentration"),
            _read_fit(file),
            tuple(json.loads(file["warnings"])),
            ScanInfo(file["scan_id"], file["label"], file["started"], file["status"], metadata),
            tally,
            read_scene(file, mesh),
            Signature(**file.values(Signature)),
            Certificate(**file.values(Certificate)),
        )

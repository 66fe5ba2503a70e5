"""Write a configuration again, fitted or as it stands, keeping its comments and its form."""

import os
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit
from scipy.spatial.transform import Rotation

from reconstruction.analysis.calibration import Calibration, Misplacement
from reconstruction.core.arrays import Floats
from reconstruction.core.atomic import mark, write_atomically
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.motion import Motion
from reconstruction.readers.text import read_text
from reconstruction.setup.config import Config
from reconstruction.setup.config_file import load_config
from reconstruction.setup.fingerprints import named_files, set_key
from reconstruction.setup.mua_map import write_mua_map
from reconstruction.setup.pose import pose_of


def fitted_files(path: Path) -> dict[Path, str]:
    """The files that a calibration saved at `path` may consist of, with their kinds."""
    return {path: "configuration", path.with_suffix(".png"): "picture", _map_file(path): "volume"}


def write_fitted(source: Path, output: Path, found: Calibration) -> None:
    config = load_config(source)
    document = _document(source, config, output)
    optics = document.get("optics", {})
    if not _scale_mua(optics.get("excitation", {}), found):
        document["mua_factor"] = _rounded(config.mua_factor * found.factor)
    if found.mua_map and found.misplacement and found.source:
        _scale_mua(optics.get("emission", {}), found)
        _place(document, config, found.source.mesh, found.misplacement)
        if found.source.spacing:
            # The default follows the absorption, and the fit has checked this mesh.
            document["mesh"]["spacing"] = found.source.spacing
        write_mua_map(found.mua_map, _map_file(output))
        optics["excitation"]["mua_map"] = _map_file(output).name
        document.setdefault("readings", {})["excitation_misfit"] = round(found.light_misfit, 3)
    _save(document, output)


def copy_config(source: Path, copy: Path, anatomy: Path | None = None) -> None:
    """Write a configuration in another folder, so that it names the same files from there."""
    document = _document(source, load_config(source), copy)
    if anatomy is not None:
        document["mesh"].pop("shape", None)
        document["mesh"]["file"] = _seen_from(copy.parent, anatomy)
    _save(document, copy)


def paths_from(folder: Path, config: Config) -> dict[tuple[str, ...], str]:
    """The files that a configuration names, by their keys, as paths from `folder`."""
    return {keys: _seen_from(folder, path) for keys, path in named_files(config).items()}


def _map_file(path: Path) -> Path:
    return path.with_name(f"{path.stem}-mua.nii")


def _document(source: Path, config: Config, output: Path) -> Any:
    document: Any = tomlkit.parse(read_text(source).removeprefix(_heading()))
    for keys, path in paths_from(output.parent, config).items():
        # A path that does not depend on the folder stays as it was written.
        given = Path(reduce(getitem, keys, document).replace("\\", "/"))
        if not given.expanduser().is_absolute():
            set_key(document, keys, path)
    return document


def _save(document: Any, path: Path) -> None:
    write_atomically(path, (_heading() + tomlkit.dumps(document)).encode())


def _heading() -> str:
    return f"# {mark('configuration')}\n"


def _scale_mua(medium: Any, found: Calibration) -> bool:
    """Multiply a section's mua by the fit's factors, if it is given in numbers."""
    given = medium.get("mua")
    if isinstance(given, dict):
        for key in list(given):
            given[key] = _rounded(given[key] * found.own.get(key, found.factor))
    elif isinstance(given, int | float):
        medium["mua"] = _rounded(given * found.factor)
    return isinstance(given, dict | int | float)


def _place(document: Any, config: Config, mesh: Mesh, error: Misplacement) -> None:
    given = pose_of(config, mesh)
    pose = Motion.of(error.turn, error.center, error.shift).after(given)
    center = np.round(config.pose.center or given.inverse()(error.center), 3)
    table = document.setdefault("pose", {})
    # The fiducials gave the first pose, which is now part of this one.
    for key in ("anatomy_fiducials", "scanner_fiducials"):
        table.pop(key, None)
    table["shift"] = _numbers(pose(center) - center)
    table["turn"] = _numbers(Rotation.from_matrix(pose.rotation).as_rotvec(degrees=True))
    table["center"] = _numbers(center)
    if config.sources.direction:
        document["sources"]["offset"] = _numbers(error.beam_offset + (config.sources.offset or 0))
    if config.stage and error.axis_offset is not None:
        document["stage"]["center"] = _numbers(error.axis_offset + config.stage.center)


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def _numbers(vector: Floats) -> list[float]:
    return [round(float(value), 3) + 0.0 for value in vector]


def _seen_from(folder: Path, path: Path) -> str:
    place = path.parent.resolve() / path.name
    try:
        return Path(os.path.relpath(place, folder.resolve())).as_posix()
    except ValueError:
        # On Windows no relative path leads to another drive.
        return place.as_posix()

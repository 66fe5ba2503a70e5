"""NRRD volumes, and the segmentations that 3D Slicer saves in that format."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError, printable
from reconstruction.core.limits import MAX_CONFIG_BYTES
from reconstruction.readers.guards import parsing, require_room
from reconstruction.readers.volumes.voxels import (
    Voxels,
    affine_of,
    check_shape,
    data_file,
    millimetres,
    placed_as_in_itk,
)

NRRD_ENDINGS = (".nrrd", ".nhdr")
_LAYER_KINDS = ("list", "vector")


def read_nrrd(path: Path) -> Voxels:
    import nrrd

    with parsing(path, "an NRRD volume"), path.open("rb") as file:
        header = _header(file)
        sizes = header["sizes"].tolist()
        segmented = any(key.startswith("Segment0_") for key in header)
        layered = segmented and len(sizes) == 4 and header["kinds"][0] in _LAYER_KINDS
        check_shape(sizes[layered:], 1, path)
        require_room(sizes, 4, path)
        if detached := _detached(header):
            data_file(path, detached)
        stored = nrrd.read_data(header, file, str(path))
        names: dict[int, str] = {}
        if segmented:
            stored, names = _segments(header, stored if layered else stored[None])
        lps = _lps(header, [axis for axis in range(layered, len(sizes)) if sizes[axis] > 1])
        word = (header.get("space units") or header.get("units") or [""])[0] or "mm"
    if word.startswith("pixel") or not {"space directions", "spacings"} & header.keys():
        return replace(placed_as_in_itk(stored, lps), affine=None, names=names)
    if (unit := millimetres(word)) is None:
        raise FluostreamError(f"{path} has lengths in '{printable(word)}'. Save it in mm.")
    return replace(placed_as_in_itk(stored, lps, unit), names=names)


def nrrd_data_file(path: Path) -> Path | None:
    with parsing(path, "an NRRD volume"), path.open("rb") as file:
        name = _detached(_header(file))
    return data_file(path, name) if name else None


def _detached(header: dict[str, Any]) -> str:
    return str(header.get("data file", header.get("datafile", "")))


def _header(file: BinaryIO) -> dict[str, Any]:
    """The fields, with the file left at the voxels. From bytes, pynrrd would drop all accents."""
    import nrrd

    text = re.split(rb"(?<=\n)\r?\n", start := file.read(MAX_CONFIG_BYTES), maxsplit=1)[0]
    file.seek(start.find(b"\n", len(text)) + 1)
    return dict(nrrd.read_header(text.decode("utf-8-sig", "replace").split("\n")))


def _lps(header: dict[str, Any], axes: list[int]) -> Floats:
    """The affine. A space with no anatomical directions counts as LPS, as it does in ITK."""
    if "space directions" not in header:
        spacings = header["spacings"][axes] if "spacings" in header else np.ones(3)
        return np.diag([*np.nan_to_num(spacings, nan=1.0), 1.0])
    directions = np.array([header["space directions"][axis] for axis in axes], float)
    affine = affine_of(directions[:, :3], header.get("space origin", np.zeros(3))[:3])
    space = header.get("space", "").lower()
    if space.startswith(("right-anterior", "ras")):
        affine[:2] *= -1
    elif space.startswith(("left-anterior", "las")):
        affine[1] *= -1
    return affine


def _segments(header: dict[str, Any], layers: NDArray[Any]) -> tuple[NDArray[Any], dict[int, str]]:
    """One label for each segment, and their names. Of two that overlap, the smaller wins.

    Slicer puts overlapping segments into layers of their own, in which labels repeat.
    """
    places: dict[int, tuple[int, int]] = {}
    names = {}
    while f"Segment{(number := len(places))}_Name" in header:
        value = int(header.get(f"Segment{number}_LabelValue", 1))
        # Slicer 4.10 and older give each segment a layer, and name none.
        layer = int(header.get(f"Segment{number}_Layer", number if len(layers) > 1 else 0))
        label = max(places) + 1 if value in places else value
        places[label], names[label] = (layer, value), header[f"Segment{number}_Name"]
    if len(layers) == 1:
        return layers[0], names
    sizes = {label: np.sum(layers[layer] == value) for label, (layer, value) in places.items()}
    merged = np.zeros(layers.shape[1:], np.min_scalar_type(max(places)))
    for label in sorted(places, key=lambda label: -sizes[label]):
        layer, value = places[label]
        merged[layers[layer] == value] = label
    return merged, names

"""Read many results: only their images, and a few facts of each."""

import json
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from h5py import h5a, h5d, h5f, h5g, h5l, h5p, h5s, h5t

from reconstruction.analysis.conditions import REFERENCES, Conditions
from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.model.uncertainty import Uncertainty
from reconstruction.store.hdf5 import FORMAT_VERSION, kind_of, read_file
from reconstruction.store.result_file import load_result
from reconstruction.store.uncertainty_file import decoded

Places = str | PathLike[str] | Iterable[str | PathLike[str]]

_ENDINGS = (".h5", ".hdf5")
_MOST_NODES = 10**7
_UNUSUAL = OSError, KeyError, RuntimeError, ValueError, TypeError, IndexError
_NO_LOCK = h5p.create(h5p.FILE_ACCESS)
_NO_LOCK.set_file_locking(False, True)


@dataclass(frozen=True, eq=False)
class StoredScan:
    """The facts of a result file that a table or a series needs.

    `scene` is a fingerprint: results that agree in it have the same mesh and regions.
    `deviations` are those that were saved with it, by the `key` of each region.
    """

    path: Path
    label: str
    started: float
    status: str
    scene: str
    conditions: Conditions
    warnings: tuple[str, ...]
    deviations: dict[str, float]
    has_uncertainty: bool


def read_images(places: Places) -> Iterator[tuple[StoredScan, Floats]]:
    """Each result that is named or lies in a named folder, once, in the order of their names."""
    seen: set[str] = set()
    for place in map(Path, [places] if isinstance(places, str | PathLike) else places):
        is_folder, found = place.is_dir(), False
        for path in _candidates(place) if is_folder else [place]:
            quick = _read_quickly(path)
            if not quick and is_folder and _is_another_kind(path):
                continue
            found = True
            if (identity := os.path.abspath(path)) not in seen:  # noqa: PTH100
                seen.add(identity)
                yield quick or _read_in_full(path)
        if not found:
            raise FluostreamError(
                f"{place} holds no result (*.h5). Name the folder that `reconstruct` or `batch` "
                "wrote to."
            )


def read_image(path: Path) -> Floats:
    return (_read_quickly(path) or _read_in_full(path))[1]


def read_uncertainty(path: Path) -> Uncertainty | None:
    """That of a result file, without reading its image or mesh."""
    with suppress(*_UNUSUAL):
        file = h5f.open(os.fsencode(path), h5f.ACC_RDONLY, _NO_LOCK)
        group = _group(file, b"uncertainty")
        arrays = _array(group, b"scales"), _array(group, b"codes", dimensions=2)
        counts = _numbers(file, "uncertainty_rows")
        return decoded(_number(file, "uncertainty_spacing"), counts, *arrays)
    return load_result(path).uncertainty


def _candidates(folder: Path) -> list[Path]:
    names = [
        name
        for name in os.listdir(folder)  # noqa: PTH208
        if name.lower().endswith(_ENDINGS) and not name.startswith(".")
    ]
    # Padded numbers put "scan 2" before "scan 10".
    names.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(12), name))
    return [folder / name for name in names]


def _is_another_kind(path: Path) -> bool:
    """Models, scans and shared meshes may lie among results. An unreadable file may be a result."""
    return path.is_dir() or (h5f.is_hdf5(os.fsencode(path)) and kind_of(path) != "result")


def _read_in_full(path: Path) -> tuple[StoredScan, Floats]:
    image = load_result(path).concentration
    with read_file(path, "result") as file:
        text = partial(file.get, default="")

        def number(name: str) -> float:
            if name in REFERENCES and f"compressed/{name}" in file:
                return float(file.array(f"compressed/{name}").max())
            return float(file.get(name, math.nan))

        return _stored_scan(path, text, number, "uncertainty" in file), image


def _read_quickly(path: Path) -> tuple[StoredScan, Floats] | None:
    """By h5py's low-level calls, since its attributes take longer to read than an image does.

    None if anything is out of the ordinary. `load_result` then reads the file, or says why not.
    """
    with suppress(*_UNUSUAL):
        # It closes with its last reference; `close` would search all of h5py's open objects.
        file = h5f.open(os.fsencode(path), h5f.ACC_RDONLY, _NO_LOCK)
        text, number = partial(_text, file), partial(_number, file)
        if text("format") == "fluostream-result" and number("format_version") <= FORMAT_VERSION:
            return _stored_scan(path, text, number, file.links.exists(b"uncertainty")), _array(
                file, b"concentration"
            )
    return None


def _stored_scan(
    path: Path, text: Callable[[str], str], number: Callable[[str], float], has_uncertainty: bool
) -> StoredScan:
    """`text` and `number` read an attribute. One that is absent is empty or NaN."""
    return StoredScan(
        path=path,
        label=text("label"),
        started=number("started"),
        status=text("status"),
        # A result of format 1 may have no regions, and then its mesh is all that counts.
        scene=text("scene") or text("mesh"),
        conditions=Conditions.read(text, number),
        warnings=tuple(json.loads(text("warnings"))),
        deviations=dict(json.loads(text("amount_sd") or "{}")),
        has_uncertainty=has_uncertainty,
    )


def _group(file: Any, name: bytes) -> Any:
    if file.links.get_info(name).type != h5l.TYPE_HARD:
        raise ValueError("a link")
    return h5g.open(file, name)


def _array(group: Any, name: bytes, dimensions: int = 1) -> Floats:
    if group.links.get_info(name).type != h5l.TYPE_HARD:
        raise ValueError("a link")
    dataset = h5d.open(group, name)
    shape = dataset.shape
    is_usual = len(shape) == dimensions and math.prod(shape) <= _MOST_NODES
    # A chunked dataset cannot draw on other files.
    if not is_usual or dataset.get_create_plist().get_layout() != h5d.CHUNKED:
        raise ValueError("not as results are written")
    single = dataset.get_type().get_size() == 4
    image = np.empty(shape, np.float32 if single else float)
    dataset.read(h5s.ALL, h5s.ALL, image, h5t.NATIVE_FLOAT if single else h5t.NATIVE_DOUBLE)
    return image.astype(float, copy=False)


def _text(file: Any, name: str) -> str:
    if not h5a.exists(file, name.encode()):
        return ""
    attribute = h5a.open(file, name.encode())
    kind = attribute.get_type()
    if not isinstance(kind, h5t.TypeStringID) or kind.is_variable_str():
        raise TypeError("not a string of fixed length")
    value = np.empty(attribute.get_storage_size(), np.uint8)
    attribute.read(value, kind)
    return value.tobytes().rstrip(b"\0").decode()


def _number(file: Any, name: str) -> float:
    if name in REFERENCES:
        group = _group(file, b"compressed")
        return float(_array(group, name.encode())[0]) if name.encode() in group else math.nan
    return float(_numbers(file, name)[0]) if h5a.exists(file, name.encode()) else math.nan


def _numbers(file: Any, name: str) -> Floats:
    attribute = h5a.open(file, name.encode())
    values = np.empty(attribute.get_space().get_simple_extent_npoints())
    attribute.read(values, h5t.NATIVE_DOUBLE)
    return values

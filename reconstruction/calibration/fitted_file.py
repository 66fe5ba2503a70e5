"""Write a configuration again with fitted absorption, keeping its comments and its form."""

import os
from pathlib import Path
from typing import Any

import tomlkit

from reconstruction.core.atomic import write_atomically
from reconstruction.readers.text import read_text

_FILE_KEYS = ("file", "links", "dark", "excitation_dark", "emission_gain")
_PROPERTY_KEYS = ("mua", "musp", "refractive_index", "kappa", "mu", "rho")


def write_fitted(source: Path, output: Path, factors: dict[str | None, float]) -> None:
    """`factors` has one for each key of the table `mua`, or a single one under None."""
    document: Any = tomlkit.parse(read_text(source))
    medium = document.get("optics", {}).get("excitation", {})
    given = medium.get("mua")
    if isinstance(given, dict):
        for key, factor in factors.items():
            given[key] = _rounded(given[key] * factor)
    elif isinstance(given, int | float):
        medium["mua"] = _rounded(given * factors[None])
    else:
        document["mua_factor"] = _rounded(document.get("mua_factor", 1) * factors[None])
    if source.parent.resolve() != output.parent.resolve():
        _repoint(document, source.parent.resolve(), output.parent.resolve())
    write_atomically(output, tomlkit.dumps(document).encode())


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def _repoint(table: Any, old: Path, new: Path) -> None:
    """Paths are relative to the configuration, so they change with its folder."""
    for key, value in list(table.items()):
        if isinstance(value, dict):
            _repoint(value, old, new)
        elif isinstance(value, str) and key in _FILE_KEYS + _PROPERTY_KEYS:
            path = Path(value.replace("\\", "/")).expanduser()
            if path.is_absolute() or not (key in _FILE_KEYS or (old / path).is_file()):
                continue
            try:
                table[key] = Path(os.path.relpath(old / path, new)).as_posix()
            except ValueError:
                # On Windows no relative path leads to another drive.
                table[key] = (old / path).as_posix()

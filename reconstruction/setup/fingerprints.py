"""Tell by their contents whether the inputs of a model or of an image have changed."""

import hashlib
import json
import os
import re
from collections.abc import Iterator
from dataclasses import astuple
from functools import cache, reduce
from operator import getitem
from pathlib import Path
from typing import Any

from reconstruction.core.errors import FluostreamError
from reconstruction.readers.expected import FrameOptions
from reconstruction.readers.open_frames import files_of
from reconstruction.readers.text import require_file
from reconstruction.readers.volume import volume_files
from reconstruction.setup.config import Config

Keys = tuple[str, ...]

# Raise it when files or frames come to be read differently, so that their models are built anew.
READERS = 3
# What only the simulator reads, and what changes no number.
_NOT_OF_THE_MODEL: Any = {
    "phantom": True,
    "noise": True,
    "scan": True,
    "reduction": {"memory_gb"},
}
# Formats that spread a mesh or a volume over several files of one name.
_FAMILIES = (
    {"", ".node", ".elem", ".ele", ".param", ".region", ".source", ".meas", ".link"},
    {".hdr", ".img"},
    {".xdmf", ".xmf", ".h5"},
)
_INCLUDE = re.compile(rb'^\*.*\binput\s*=\s*"?([^,"\r\n]+)', re.IGNORECASE | re.MULTILINE)


def fingerprint(*parts: object) -> str:
    """Of values that JSON can hold."""
    return hashlib.blake2b(json.dumps(parts, sort_keys=True).encode(), digest_size=8).hexdigest()


class Fingerprints:
    """A cache of the fingerprints of files, whose names and times do not count."""

    def __init__(self) -> None:
        self.of_data = cache(_of_data)

    def of_model(self, config: Config) -> str:
        """Of all that a build reads: the keys, and the files and folders that they name."""
        settings = config.model_dump(exclude=_NOT_OF_THE_MODEL, exclude_defaults=True)
        files = named_files(config)
        for keys, path in files.items():
            members = dict.fromkeys([*_family(path), *_parts(path)])
            contents = [[member.suffix.lower(), self.of_data(member)] for member in members]
            set_key(settings, keys, contents)
        # Leaving a key out may mean something else than giving it its default, as `placement` does.
        given = config.model_dump(exclude=_NOT_OF_THE_MODEL, exclude_unset=True)
        at_default = [keys for keys, _ in _leaves(given) if not _holds(settings, keys)]
        if files or at_default or config.detectors.kind == "camera":
            return fingerprint(settings, sorted(at_default), READERS)
        return fingerprint(settings)

    def of_scan(self, path: Path) -> str:
        """Of a file or folder of readings, and of the other parts of its recording."""
        own, others = self.of_data(path), list(map(self.of_data, _parts(path)))
        return fingerprint(own, others) if others else own

    def of_options(self, options: FrameOptions) -> str:
        values = astuple(options)
        return fingerprint([self.of_data(v) if isinstance(v, Path) else v for v in values])


def named_files(config: Config) -> dict[Keys, Path]:
    """The files and folders that a build reads, by the keys that name them."""
    found = {}
    for keys, value in _leaves(config.model_dump(exclude=_NOT_OF_THE_MODEL)):
        if isinstance(value, Path):
            found[keys] = value
        # An optical property may name a file, or an array in the mesh's.
        elif isinstance(value, str) and Path(value).suffix:
            path = config.folder / value.replace("\\", "/")
            if os.path.isfile(path):  # noqa: PTH113
                found[keys] = path
    return found


def set_key(table: Any, keys: Keys, value: object) -> None:
    reduce(getitem, keys[:-1], table)[keys[-1]] = value


def _leaves(table: dict[str, Any], above: Keys = ()) -> Iterator[tuple[Keys, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _leaves(value, (*above, key))
        else:
            yield (*above, key), value


def _holds(table: dict[str, Any], keys: Keys) -> bool:
    return keys[0] in table and (len(keys) == 1 or _holds(table[keys[0]], keys[1:]))


def _of_data(path: Path) -> str:
    """Of a file, or of a folder of frames."""
    if path.is_dir():
        files = [file for file in sorted(path.rglob("*")) if file.is_file()]
        shown = [file for file in files if not file.name.startswith(".")]
        return fingerprint([(file.relative_to(path).as_posix(), _of_data(file)) for file in shown])
    require_file(path)
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise FluostreamError(f"Cannot read {path}: {error.strerror}.") from None


def _parts(named: Path) -> list[Path]:
    """The other files that this one refers to, or makes a series with."""
    if not named.is_file():
        return []
    return [part for part in (*files_of(named), *volume_files(named)) if part != named]


def _family(named: Path) -> list[Path]:
    """The file itself, and those beside it that its reader opens too."""
    if named.is_dir() or not named.parent.is_dir():
        return [named]
    if named.suffix.lower() == ".inp":
        return _with_includes(named)
    # NIRFAST's files are named by their common stem, which is no file and may have dots.
    stem, ending = (named.stem, named.suffix.lower()) if named.exists() else (named.name, "")
    family = next((endings for endings in _FAMILIES if ending in endings), set())
    found = [
        path
        for path in named.parent.iterdir()
        if path.stem.lower() == stem.lower() and path.suffix.lower() in family and path.is_file()
    ]
    return sorted(found) or [named]


def _with_includes(deck: Path) -> list[Path]:
    """An Abaqus file, and those that it draws in."""
    found = [deck.resolve()]
    for path in found:
        names = _INCLUDE.findall(path.read_bytes()) if path.is_file() else []
        for name in names:
            included = (path.parent / os.fsdecode(name).strip().replace("\\", "/")).resolve()
            if included.is_file() and included not in found:
                found.append(included)
    return found

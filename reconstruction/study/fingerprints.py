"""Tell by their contents whether the inputs of a model or of an image have changed."""

import hashlib
import json
import os
import re
from functools import cache
from pathlib import Path
from typing import Any

from reconstruction.core.errors import FluostreamError
from reconstruction.readers.text import require_file
from reconstruction.setup.config import Config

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
    {".hdr", ".img", ".mhd", ".nhdr", ".raw", ".zraw"},
    {".xdmf", ".xmf", ".h5"},
)
_INCLUDE = re.compile(rb'^\*.*\binput\s*=\s*"?([^,"\r\n]+)', re.IGNORECASE | re.MULTILINE)


def fingerprint(*parts: object) -> str:
    """Of values that JSON can hold."""
    return hashlib.blake2b(json.dumps(parts, sort_keys=True).encode(), digest_size=8).hexdigest()


class Fingerprints:
    """Reads each file once, however many rows name it. Names and times of files do not count."""

    def __init__(self) -> None:
        self.of_data = cache(_of_data)

    def of_model(self, config: Config) -> str:
        settings = config.model_dump(exclude=_NOT_OF_THE_MODEL, exclude_defaults=True)
        if mesh := config.mesh.file:
            settings["mesh"]["file"] = [[path.suffix.lower(), path] for path in _family(mesh)]
        return fingerprint(self._with_contents(settings, config.folder))

    def _with_contents(self, value: Any, folder: Path) -> Any:
        """The settings, with the fingerprint of each file in place of its name."""
        match value:
            case dict():
                return {key: self._with_contents(item, folder) for key, item in value.items()}
            case list() | tuple():
                return [self._with_contents(item, folder) for item in value]
            case Path():
                return self.of_data(value)
            # An optical property may name a file, or an array in the mesh's.
            case str() if os.path.isfile(path := folder / value.replace("\\", "/")):  # noqa: PTH113
                return self.of_data(path)
        return value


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


def _family(mesh: Path) -> list[Path]:
    """The file itself, and those beside it that its reader opens too."""
    if mesh.is_dir() or not mesh.parent.is_dir():
        return [mesh]
    if mesh.suffix.lower() == ".inp":
        return _with_includes(mesh)
    # NIRFAST's files are named by their common stem, which is no file and may have dots.
    stem, ending = (mesh.stem, mesh.suffix.lower()) if mesh.exists() else (mesh.name, "")
    family = next((endings for endings in _FAMILIES if ending in endings), set())
    found = [
        path
        for path in mesh.parent.iterdir()
        if path.stem.lower() == stem.lower() and path.suffix.lower() in family and path.is_file()
    ]
    return sorted(found) or [mesh]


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

"""Files that hold what the results of one folder have in common, and the links to them.

Their kind is "mesh" whatever they hold. They end in .hdf5, since *.h5 there means a result.
"""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py

from reconstruction.core.errors import FluostreamError
from reconstruction.store.hdf5 import Reader, read_file, write_file


def share(shared: Path, attributes: Mapping[str, Any], arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Write the file, unless it is there and sound. Returns a link for each group of `arrays`."""
    names = tuple(name for name, array in arrays.items() if array is not None)
    if not _is_sound(shared, names):
        write_file(shared, "mesh", attributes, arrays)
    groups = sorted({name.partition("/")[0] for name in names})
    return {group: h5py.ExternalLink(shared.name, f"/{group}") for group in groups}


def read_shared(file: Reader, group: str, expected: str) -> AbstractContextManager[Reader]:
    """Open the file that `group` links to. It must have the `expected` name, in the same folder."""
    if file.link(group) != expected or Path(expected).name != expected:
        raise FluostreamError(f"{file.path} links its {group} to a file other than its own.")
    shared = file.path.with_name(expected)
    if not shared.exists():
        raise FluostreamError(f"{file.path} needs its {group}, {expected}, in the same folder.")
    return read_file(shared, "mesh")


def _is_sound(shared: Path, names: tuple[str, ...]) -> bool:
    """Every later result would depend on it. It is read again only after it has changed."""
    try:
        state = shared.stat()
        _check_readable(shared, names, (state.st_ino, state.st_size, state.st_mtime_ns))
    except (OSError, FluostreamError):
        return False
    return True


@lru_cache(64)
def _check_readable(shared: Path, names: tuple[str, ...], state: tuple[int, ...]) -> None:
    with read_file(shared, "mesh") as file:
        for name in names:
            file.array(name)

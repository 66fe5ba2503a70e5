"""Write a file so that it appears whole and durable, or not at all."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from reconstruction.core.errors import FluostreamError

PARTIAL = ".partial-"


def check_writable(path: Path) -> None:
    """Make the folder of `path`, and fail now if the file could not be written later."""
    if path.is_dir():
        raise FluostreamError(f"{path} is a folder. Name a file to write.")
    if path.parent.is_file():
        raise FluostreamError(f"{path.parent} is a file, where a folder is needed. Name another.")
    with _explained(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    check_writable(path)
    draft = path.with_name(f"{PARTIAL}{os.urandom(8).hex()}")
    with _explained(path):
        try:
            with draft.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        if os.name == "posix":
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FluostreamError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or choose "
            "another place."
        ) from None

"""Write a file so that it appears whole and durable, or not at all."""

import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from reconstruction.core.errors import FluostreamError

PARTIAL = ".partial-"
_REPLACE_SECONDS = 2.0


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
                flush_to_drive(file.fileno())
            _replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
        flush_folder(path.parent)


def flush_to_drive(descriptor: int) -> None:
    """Return once the file would outlive a power cut."""
    if sys.platform == "darwin":
        import fcntl

        # There fsync leaves the data in the drive's cache. Some file systems have nothing better.
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def flush_folder(folder: Path) -> None:
    """Make the names in a folder durable. Windows has no call for that."""
    if sys.platform != "win32":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            flush_to_drive(descriptor)
        finally:
            os.close(descriptor)


def _replace(draft: Path, path: Path) -> None:
    """Windows cannot replace an open file. A reader or a virus scanner soon lets go of it."""
    deadline = time.monotonic() + _REPLACE_SECONDS
    while True:
        try:
            draft.replace(path)
            return
        except PermissionError:
            if sys.platform != "win32":
                raise
        if time.monotonic() > deadline:
            raise FluostreamError(
                f"Cannot replace {path}: another program has it open, or it is read-only. Close "
                "it there, or choose another name."
            )
        time.sleep(0.05)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FluostreamError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or choose "
            "another place."
        ) from None

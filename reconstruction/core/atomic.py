"""Write a file so that it appears whole and durable, or not at all."""

import errno
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from reconstruction.core.errors import FluostreamError

PARTIAL = ".partial-"
_REPLACE_SECONDS = 2.0


def mark(kind: str) -> str:
    """The words near the start of a file by which a command knows that it may replace it."""
    return f"Written by fluostream ({kind})"


def check_writable(path: Path) -> None:
    """Make the folder of `path`, and fail now if the file could not be written later."""
    if path.is_dir():
        raise FluostreamError(f"{path} is a folder. Name a file to write.")
    if path.parent.is_file():
        raise FluostreamError(f"{path.parent} is a file, where a folder is needed. Name another.")
    with _explained(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with _draft(path) as (_, file):
            file.close()


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    with open_atomically(path) as file:
        file.write(content)


@contextmanager
def open_atomically(path: Path) -> Iterator[BinaryIO]:
    """A file that becomes `path` when the block ends without an error."""
    check_writable(path)
    with _explained(path), _draft(path) as (draft, file):
        with file:
            yield file
            file.flush()
            flush_to_drive(file.fileno())
        when_closed(path, lambda: draft.replace(path))
        flush_folder(path.parent)


@contextmanager
def _draft(path: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """Not by `tempfile`, which on Windows tries name after name in a folder that it may not use."""
    draft = path.with_name(f"{PARTIAL}{os.urandom(8).hex()}")
    file = draft.open("xb")
    try:
        yield draft, file
    finally:
        draft.unlink(missing_ok=True)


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
    """Make the names in a folder durable. Windows has no call for that, and some shares refuse."""
    if sys.platform == "win32":
        return
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            flush_to_drive(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno in (errno.EIO, errno.ENOSPC, errno.EDQUOT):
            raise


def when_closed(path: Path, change: Callable[[], object]) -> None:
    """Windows cannot replace or remove an open file. A reader or virus scanner soon lets go."""
    deadline = time.monotonic() + _REPLACE_SECONDS
    while True:
        try:
            change()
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

"""Keep other publishers out of a folder of recordings."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from reconstruction.core.errors import FluostreamError

_held: set["FolderLock"] = set()


class FolderLock:
    """A lock that lasts until it is released, or its process dies. It leaves no file behind."""

    def __init__(self, folder: Path) -> None:
        if sys.platform == "win32":
            self._descriptor = os.open(folder / ".lock", os.O_CREAT | os.O_RDWR | os.O_TEMPORARY)
        else:
            self._descriptor = os.open(folder, os.O_RDONLY)
        try:
            _lock(self._descriptor, locked=True)
        except (BlockingIOError, PermissionError):
            os.close(self._descriptor)
            raise FluostreamError(
                f"Another scanner is recording into {folder}. Stop it, or give another folder."
            ) from None
        except OSError:
            pass  # Some network file systems have no locks.
        _held.add(self)

    def release(self) -> None:
        if self in _held:
            _held.remove(self)
            # A child that was forked just now may still share the descriptor.
            with suppress(OSError):
                _lock(self._descriptor, locked=False)
            os.close(self._descriptor)


def _lock(descriptor: int, *, locked: bool) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK if locked else msvcrt.LK_UNLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if locked else fcntl.LOCK_UN)


def _leave_to_parent() -> None:
    """A forked child would otherwise hold the locks for as long as it outlives its parent."""
    while _held:
        os.close(_held.pop()._descriptor)


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_leave_to_parent)

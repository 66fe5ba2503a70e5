"""Refuse a step that will not fit, before it starts."""

import ctypes
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from reconstruction.core.errors import FluostreamError


@dataclass(frozen=True)
class Memory:
    """The memory of this host or container, and an optional lower `limit` in bytes."""

    limit: float = float("inf")

    def available(self) -> float:
        # glibc keeps what threads have freed, which can be a tenth of a large build's memory.
        if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
            trim(0)
        limit = self.limit
        with suppress(OSError, ValueError):
            limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
        used = psutil.Process().memory_info().rss
        return max(min(psutil.virtual_memory().available, limit - used), 0)

    def require(self, size: float, what: str, remedy: str) -> None:
        # Asking the system takes longer than small steps do.
        if (size > 5e7 or self.limit < float("inf")) and size > (free := self.available()):
            raise FluostreamError(
                f"Not enough memory: {what} needs about {size / 1e9:,.2f} GB and "
                f"{free / 1e9:,.2f} GB is available. {remedy}"
            )

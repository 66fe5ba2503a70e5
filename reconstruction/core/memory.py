"""Refuse a step that will not fit, before it starts."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import psutil

from reconstruction.core.cgroups import cgroup_room
from reconstruction.core.errors import FluostreamError


@dataclass(frozen=True)
class Memory:
    """The memory of this host, container or job, and an optional lower `limit` in bytes."""

    limit: float = float("inf")

    def available(self) -> float:
        return self._tightest()[0]

    def require(self, size: float, what: str, remedy: str) -> None:
        # Asking the system takes longer than small steps do.
        if size <= 5e7 and self.limit == float("inf"):
            return
        free, bound = self._tightest()
        if size > free:
            raise FluostreamError(
                f"Not enough memory: {what} needs about {size / 1e9:,.2f} GB and "
                f"{free / 1e9:,.2f} GB is available {bound}. {remedy}"
            )

    def _tightest(self) -> tuple[float, str]:
        # glibc keeps what threads have freed, which can be a tenth of a large build's memory.
        if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
            trim(0)
        free, bound = min(self._bounds())
        return max(free, 0), bound

    def _bounds(self) -> Iterator[tuple[float, str]]:
        """The bytes that each limit leaves, and the words for it."""
        process = psutil.Process()
        used = process.memory_info()
        yield psutil.virtual_memory().available, "on this host"
        yield self.limit - used.rss, "under [reduction] memory_gb"
        yield cgroup_room(used.rss), "under the limit of this job or container"
        if sys.platform == "linux":
            with suppress(psutil.Error, OSError):
                if (cap := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
                    yield cap - used.vms, "under ulimit -v"

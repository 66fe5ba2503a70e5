"""Work on blocks of rows, spread over the cores.

The workers sleep while they wait. BLAS's own threads spin instead, which on a busy machine slows
a decomposition a hundredfold, so long computations run under `serial_blas`.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import OpenBLASController, ThreadpoolController

from reconstruction.core.arrays import Floats

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
# Each worker holds its own scratch arrays, so more of them cost memory.
WORKERS = min(_CORES or 1, 8)
_this_thread = threading.local()


def _work_alone() -> None:
    _this_thread.alone = True


@cache
def _libraries(with_scipy: bool) -> Any:
    """The BLAS libraries. SciPy brings its own, and may be imported after the first search."""
    return ThreadpoolController().select(user_api="blas")


def _cede_control() -> None:
    """threadpoolctl 3.8 lets only the thread that set a limit lift it, unless that one cedes."""
    if cede := getattr(OpenBLASController, "clear_controlling_thread", None):
        cede()


class _Process:
    """What the threads of one process share: the workers, and the limit on BLAS.

    The limit is global, so it is set by the first that asks and lifted by the last that leaves.
    """

    def __init__(self) -> None:
        self.workers = ThreadPoolExecutor(WORKERS, "blocks", _work_alone)
        self._lock = threading.RLock()
        self._holders: dict[object, int] = {}  # each one's thread
        self._limits: dict[bool, Any] = {}

    def hold(self, holder: object) -> None:
        with self._lock:
            self._holders[holder] = threading.get_ident()
            with_scipy = "scipy.linalg._fblas" in sys.modules
            if with_scipy not in self._limits:
                self._limits[with_scipy] = _libraries(with_scipy).limit(limits=1)
                _cede_control()

    def release(self, holder: object) -> None:
        with self._lock:
            self._holders.pop(holder, None)
            self._lift_if_free()

    def after_fork(self) -> None:
        """Only the thread that forked lives on: the workers and all other holders are gone."""
        self.workers = ThreadPoolExecutor(WORKERS, "blocks", _work_alone)
        self._lock = threading.RLock()
        survivor = threading.get_ident()
        self._holders = {key: owner for key, owner in self._holders.items() if owner == survivor}
        self._lift_if_free()

    def _lift_if_free(self) -> None:
        while self._limits and not self._holders:
            self._limits.popitem()[1].restore_original_limits()
            _cede_control()


_process = _Process()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_process.after_fork)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. Any number of threads may do so at once, and nested."""
    holder = object()
    try:
        _process.hold(holder)
        yield
    finally:
        _process.release(holder)


@contextmanager
def limited_cores(count: int) -> Iterator[None]:
    """Keep the whole process to that many cores. One caller at a time may do so."""
    usual = _process.workers
    limited = ThreadPoolExecutor(max(min(count, WORKERS), 1), "blocks", _work_alone)
    _process.workers = limited
    try:
        with serial_blas():
            yield
    finally:
        _process.workers = usual
        limited.shutdown(wait=False)


def in_parallel(work: Callable[[_Item], _Value], items: Iterable[_Item]) -> Iterator[_Value]:
    """`map` on all cores, in order. Inside `work` it is a plain `map`.

    BLAS is held to one thread meanwhile: whole blocks in parallel also share out the gathers
    and elementwise products, which threaded BLAS leaves to one core.
    """
    items = list(items)
    if len(items) == 1 or getattr(_this_thread, "alone", False):
        yield from map(work, items)
        return
    with serial_blas():
        yield from _process.workers.map(work, items)


def go_to_background() -> None:
    """From now on this thread leaves the workers, and where it can the processor, to others."""
    _work_alone()
    if sys.platform == "linux":
        os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), 19)


def for_each(work: Callable[[_Item], None], items: Iterable[_Item]) -> None:
    """`in_parallel` for work that writes its own output."""
    for _ in in_parallel(work, items):
        pass


def summed(work: Callable[[_Item], Floats], items: Iterable[_Item]) -> Floats:
    """The sum of what `in_parallel` yields; a zero that broadcasts if there are no items."""
    return sum(in_parallel(work, items), np.zeros(()))

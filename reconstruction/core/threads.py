"""Work on blocks of rows, spread over the cores."""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from reconstruction.core.arrays import Floats

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
# Each worker holds its own scratch arrays, so more of them cost memory.
WORKERS = min(_CORES or 1, 8)
_this_thread = threading.local()


@cache
def _threads() -> tuple[ThreadPoolExecutor, Any]:
    return ThreadPoolExecutor(WORKERS, "blocks"), ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """For code that keeps calling `in_parallel`, whose cores idle BLAS threads would spin on."""
    with _threads()[1].limit(limits=1):
        yield


def in_parallel(work: Callable[[_Item], _Value], items: Iterable[_Item]) -> Iterator[_Value]:
    """`map` on all cores, in order. `work` must not call this again.

    BLAS is held to one thread meanwhile: whole blocks in parallel also share out the gathers
    and elementwise products, which threaded BLAS leaves to one core.
    """
    items = list(items)
    if len(items) == 1 or getattr(_this_thread, "in_background", False):
        yield from map(work, items)
        return
    with serial_blas():
        yield from _threads()[0].map(work, items)


def go_to_background() -> None:
    """From now on this thread leaves the workers, and where it can the processor, to others."""
    _this_thread.in_background = True
    if sys.platform == "linux":
        os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), 19)


def for_each(work: Callable[[_Item], None], items: Iterable[_Item]) -> None:
    """`in_parallel` for work that writes its own output."""
    for _ in in_parallel(work, items):
        pass


def summed(work: Callable[[_Item], Floats], items: Iterable[_Item]) -> Floats:
    """The sum of what `in_parallel` yields; a zero that broadcasts if there are no items."""
    return sum(in_parallel(work, items), np.zeros(()))

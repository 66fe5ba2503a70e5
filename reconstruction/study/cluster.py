"""Run the jobs of a batch on Dask's workers, over a shared file system.

Dask's own placement would put several builds on one worker and a model on many. So each worker
is handed one model, and then that model's scans one at a time.
"""

import logging
import math
import threading
import time
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from reconstruction.core.errors import FluostreamError
from reconstruction.core.progress import Progress
from reconstruction.core.threads import limited_cores
from reconstruction.study.jobs import Job, Outcome, Runner

# A worker may be lost by chance, but a scan that costs this many is taken to be the cause.
_MOST_LOSSES = 3
_LOSSES = "Several workers were lost on it. See their logs; they may need more memory or time."
_VERSION = version("fluostream")
_POLL_SECONDS = 0.5
_CONNECT_SECONDS = 10
# Dask pauses a worker at 80% of its memory.
_MEMORY_SHARE = 0.75

# In a worker's process: the one model that it holds.
_runners: dict[tuple[str, Path], Runner] = {}
_one_at_a_time = threading.Lock()


def run_on_cluster(address: str, groups: list[list[Job]], progress: Progress) -> Iterator[Outcome]:
    """Workers may join and leave at any time. While there is none, this waits."""
    with _connected(address) as client:
        dispatcher = _Dispatcher(client, groups)
        faults: dict[str, str] = {}
        while dispatcher.unfinished:
            workers = set(client.nthreads())
            yield from dispatcher.take_back_from_all_but(workers)
            for worker in workers - set(faults):
                # One that is just leaving does not answer.
                with suppress(OSError, KeyError, TimeoutError):
                    faults[worker] = _fault_of(client, worker)
            able = {worker for worker in workers if faults.get(worker) == ""}
            if workers and all(map(faults.get, workers)):
                raise FluostreamError(faults[min(workers)])
            dispatcher.hand_out(able)
            progress("Solving on the cluster" if workers else "Waiting for a worker", None)
            yield from dispatcher.collect()


def _fault_of(client: Any, worker: str) -> str:
    """Why a worker cannot run our tasks, if so. One that fails to unpickle a task just dies."""
    asked = client.run(resolve_name, f"{__name__}:_VERSION", workers=[worker], on_error="return")
    if (answer := asked[worker]) == _VERSION:
        return ""
    if isinstance(answer, OSError):
        raise answer
    has = f"version {answer}" if isinstance(answer, str) else f"none, or an older one ({answer})"
    fault = (
        f"The worker {worker} needs fluostream {_VERSION}, as this host has, but has {has}. "
        "Install it in the workers' environment, and start them again."
    )
    if len(client.nthreads()) > 1:
        warnings.warn(fault, stacklevel=2)
    return fault


class _Dispatcher:
    """The queues of jobs, one for each model. The first job of a worker's queue is running."""

    def __init__(self, client: Any, groups: list[list[Job]]) -> None:
        self._client, self._batch = client, uuid.uuid4().hex
        # The longest first, so that none is left to run alone at the end.
        self._waiting = deque(sorted(map(deque, groups), key=len, reverse=True))
        self._running: dict[str, tuple[deque[Job], Any]] = {}
        self._losses: Counter[int] = Counter()

    @property
    def unfinished(self) -> bool:
        return bool(self._waiting or self._running)

    def hand_out(self, workers: set[str]) -> None:
        for worker in sorted(workers - set(self._running)):
            if self._waiting:
                self._start(worker, self._waiting.popleft())

    def collect(self) -> Iterator[Outcome]:
        """The outcomes that arrive within a moment."""
        futures = [future for _, future in self._running.values()]
        deadline = time.monotonic() + _POLL_SECONDS
        while time.monotonic() < deadline and not any(future.done() for future in futures):
            time.sleep(0.02)
        for worker, (queue, future) in list(self._running.items()):
            if future.done() and (outcome := _outcome(future, queue[0], worker)):
                del self._running[worker]
                queue.popleft()
                if queue:
                    self._start(worker, queue)
                yield outcome

    def take_back_from_all_but(self, workers: set[str]) -> Iterator[Outcome]:
        """Let the queues of lost workers wait for others. Yields the jobs that are given up."""
        for worker in set(self._running) - workers:
            queue, future = self._running.pop(worker)
            future.cancel()
            job = queue[0]
            self._losses[job.line] += 1
            if self._losses[job.line] >= _MOST_LOSSES:
                # Without a model, it was the build that they died of.
                for _ in range(1 if job.animal.model.exists() else len(queue)):
                    yield Outcome.failure(queue.popleft().line, _LOSSES)
            if queue:
                self._waiting.appendleft(queue)

    def _start(self, worker: str, queue: deque[Job]) -> None:
        task = _Task(self._batch, queue[0], is_last=len(queue) == 1)
        self._running[worker] = queue, self._client.submit(task, workers=[worker], pure=False)


class _Task:
    """A callable, because Dask would take a dataclass apart if it were an argument."""

    def __init__(self, batch: str, job: Job, is_last: bool) -> None:
        self._batch_and_model = batch, job.animal.model
        self._job, self._is_last = job, is_last
        self.__name__ = "fluostream"

    def __call__(self) -> Outcome:
        from distributed import get_worker

        job, worker = self._job, get_worker()
        if not (job.result.parent.is_dir() and job.readings.exists()):
            return Outcome.failure(
                job.line,
                f"The worker {worker.address} does not see {job.readings} and "
                f"{job.result.parent}. Keep the study on a file system that all workers share.",
            )
        memory = _MEMORY_SHARE * (worker.memory_manager.memory_limit or math.inf)
        with _one_at_a_time, limited_cores(worker.state.nthreads):
            runner = _runners.pop(self._batch_and_model, None) or Runner(job.animal, memory=memory)
            _runners.clear()
            outcome = runner.run(job)
            if not self._is_last:
                _runners[self._batch_and_model] = runner
        return outcome


def _outcome(future: Any, job: Job, worker: str) -> Outcome | None:
    """None if the answer was lost with its worker, whose queue is then taken back."""
    from distributed import KilledWorker

    try:
        outcome: Outcome = future.result(timeout=5)
    except TimeoutError:
        return None
    except KilledWorker:
        return Outcome.failure(job.line, _LOSSES)
    except CancelledError:
        raise ConnectionError("it cancelled the work") from None
    except Exception as error:
        return Outcome.failure(
            job.line,
            f"The worker {worker} could not run it ({type(error).__name__}: {error}). Every "
            "worker needs the same version of fluostream as this host.",
        )
    return outcome


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    try:
        distributed = import_module("distributed")
    except ImportError:
        raise FluostreamError(
            "--scheduler needs Dask. Install it with: pip install 'fluostream[cluster]'"
        ) from None
    # It logs tracebacks of what is explained below.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise FluostreamError(
            f"No Dask scheduler answers at {address} ({error}). Start `dask scheduler`, and give "
            "the address that it prints."
        ) from None
    with client:
        try:
            yield client
        except (OSError, RuntimeError) as error:
            raise FluostreamError(
                f"The scheduler at {address} was lost ({error}). Start it and run the batch "
                "again; finished scans are kept."
            ) from None

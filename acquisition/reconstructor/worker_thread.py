"""One thread with a queue of work."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any


class WorkerThread:
    """A thread that does work in the order given. `crash` is the first exception of any work."""

    def __init__(self, initializer: Callable[[], None] | None = None) -> None:
        self._thread = ThreadPoolExecutor(1, initializer=initializer)
        self._unfinished: set[Future[Any]] = set()
        self._progressed = time.monotonic()
        self.crash: BaseException | None = None

    @property
    def waiting(self) -> int:
        """The pieces of work that are queued or running."""
        return len(self._unfinished)

    @property
    def stuck_seconds(self) -> float:
        """How long the piece in hand has taken so far."""
        return time.monotonic() - self._progressed if self._unfinished else 0.0

    def run(self, work: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Work for a worker that has closed is cancelled."""
        if not self._unfinished:
            self._progressed = time.monotonic()
        try:
            future = self._thread.submit(work, *arguments)
        except RuntimeError:
            future = Future()
            future.cancel()
        self._unfinished.add(future)
        future.add_done_callback(self._finished)
        return future

    def close(self, deadline: float) -> None:
        """Let the queue run until that `time.monotonic`, and drop what has not begun by then."""
        wait(self._unfinished.copy(), max(deadline - time.monotonic(), 0))
        self._thread.shutdown(wait=False, cancel_futures=True)

    def _finished(self, future: Future[Any]) -> None:
        if not future.cancelled():
            self.crash = self.crash or future.exception()
        self._progressed = time.monotonic()
        self._unfinished.discard(future)

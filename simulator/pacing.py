"""Hand out frames at a set rate, or say that they cannot be had so fast."""

import logging
import math
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_Item = TypeVar("_Item")

# A stream that has fallen further behind starts afresh, and does not hurry to catch up.
_MOST_LAG_SECONDS = 1.0
_SLACK = 0.05
_SLACK_SECONDS = 0.1
_log = logging.getLogger("fluostream")


class Pace:
    """One schedule for all scans, so that the time between two of them is made up for."""

    def __init__(self, rate: float) -> None:
        self.rate = rate
        self._start = self._last = self._due = math.nan
        self._count = 0
        self._told = False

    def wait(self) -> None:
        """Until the next frame is due. A rate of 0 is flat out."""
        if not self.rate:
            return
        now = time.monotonic()
        if not self._count:
            self._start = self._due = now
        self._count += 1
        self._due += 1 / self.rate
        if now < self._due:
            time.sleep(self._due - now)
        self._last = max(now, self._due)
        if now - self._due > _MOST_LAG_SECONDS:
            self._due = now
            self.check()

    def check(self) -> None:
        """Warn, once, if the rate so far falls short."""
        if self._told or not self._count:
            return
        seconds, planned = self._last - self._start, self._count / self.rate
        if seconds > (1 + _SLACK) * planned + _SLACK_SECONDS:
            self._told = True
            _log.warning(
                "Cannot hold the rate of %g sources a second: about %.3g are reached. Ask for a "
                "lower --rate, or use a coarser mesh or fewer pixels.",
                self.rate,
                self._count / seconds,
            )


def made_ahead(items: Iterator[_Item], most: int) -> Iterator[_Item]:
    """A thread keeps up to `most` items ready, since frames are computed in blocks."""
    maker = ThreadPoolExecutor(1)
    try:
        ready = deque(maker.submit(next, items, None) for _ in range(most))
        while (item := ready.popleft().result()) is not None:
            ready.append(maker.submit(next, items, None))
            yield item
    finally:
        maker.shutdown(wait=False, cancel_futures=True)

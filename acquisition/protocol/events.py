"""What a daemon has to say, for its log and for the dashboard."""

import logging
import time
from collections import deque
from typing import Any

from reconstruction.core.errors import printable

_QUIET_SECONDS = 10.0


class Events:
    """The latest events. One of a `topic` that came up just now is dropped, so none can flood."""

    def __init__(self) -> None:
        self.recent: deque[dict[str, Any]] = deque(maxlen=20)
        self._last: dict[str, float] = {}

    def info(self, text: str) -> None:
        self._add(logging.INFO, text)

    def warning(self, text: str, topic: str | None = None) -> None:
        now = time.monotonic()
        if topic is not None:
            if now - self._last.get(topic, -_QUIET_SECONDS) < _QUIET_SECONDS:
                return
            self._last[topic] = now
        self._add(logging.WARNING, text)

    def _add(self, level: int, text: str) -> None:
        text = printable(text)[:600]
        logging.getLogger("fluostream").log(level, "%s", text)
        name = logging.getLevelName(level).lower()
        self.recent.append({"time": time.time(), "level": name, "text": text})


def scan_name(label: str, scan_id: str) -> str:
    return f"'{label}' ({scan_id[:8]})" if label else scan_id[:8]

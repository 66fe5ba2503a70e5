"""The compressor's troubles: each is logged once, and shown for as long as it lasts."""

import math

from acquisition.protocol.events import Events
from reconstruction.core.errors import printable


class Alarms:
    """The lasting troubles, a sentence for each kind, with the fact in its first 60 characters."""

    def __init__(self, events: Events) -> None:
        self._events = events
        self._raised: dict[str, tuple[str, float]] = {}

    def show(self, kind: str, text: str, until: float = math.inf) -> None:
        self._raised[kind] = printable(text)[:600], until

    def warn(self, kind: str, text: str, until: float = math.inf) -> None:
        """Show it, and log it if it is news."""
        before = self._raised.get(kind)
        self.show(kind, text, until)
        if self._raised[kind] != before:
            self._events.warning(text, kind)

    def clear(self, kind: str) -> bool:
        """Returns whether there was such an alarm."""
        return self._raised.pop(kind, None) is not None

    def scan_lost(self, scan: bytes) -> None:
        """This one stays until the compressor is started again."""
        text = (
            f"The checkpoint's entry of scan {scan.hex()[:8]} is damaged. The other scans go on. "
            f"Send scan {scan.hex()} again, or replay its recording."
        )
        self.show("checkpoint", text)
        self._events.warning(text)

    def current(self, now: float) -> dict[str, str]:
        return {kind: text for kind, (text, until) in self._raised.items() if now < until}

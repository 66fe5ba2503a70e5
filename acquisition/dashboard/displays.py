"""Three ways to show the board: a full screen, log lines, and JSON lines for scripts."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal

from pydantic import BaseModel
from rich.console import Console
from rich.live import Live

from acquisition.dashboard.board import Alarm, Board, Health
from acquisition.dashboard.messages import CompressorStatus, Event, Image, RefinedScan, SavedScan
from acquisition.dashboard.panels import clock
from acquisition.protocol.events import scan_name
from reconstruction.core.errors import percent, point_text

Mode = Literal["screen", "plain", "json"]
_TYPES = {
    Health: "health",
    CompressorStatus: "progress",
    Image: "image",
    SavedScan: "saved",
    RefinedScan: "refined",
    Alarm: "alarm",
    Event: "event",
}


@contextmanager
def display(board: Board, mode: Mode) -> Iterator[Callable[[], None]]:
    """Gives the function that brings the display up to date. A pipe gets lines, not a screen."""
    console = Console()
    if mode == "screen" and console.is_terminal and not console.is_dumb_terminal:
        from acquisition.dashboard.screen import Screen

        with Live(Screen(board), console=console, screen=True, auto_refresh=False) as live:
            yield live.refresh
        # The last picture stays in the scrollback.
        if board.picture:
            console.print(Screen(board, spare_rows=2))
        return
    describe = _json_line if mode == "json" else _LogLines()

    def show() -> None:
        while board.news:
            if line := describe(board.news.popleft()):
                print(line, flush=True)

    yield show


def _json_line(item: BaseModel) -> str:
    fields = item.model_dump(exclude={"events"})
    return json.dumps({"type": _TYPES[type(item)], "time": time.time(), **fields})


class _LogLines:
    def __init__(self) -> None:
        self._last_progress = 0.0

    def __call__(self, item: BaseModel) -> str:
        moment = item.time if isinstance(item, Event) else time.time()
        text = self._text(item)
        return text and clock(moment) + text

    def _text(self, item: BaseModel) -> str:
        match item:
            case Event():
                return "Warning: " * (item.level != "info") + item.text
            case Alarm(active=True):
                return f"Alarm ({item.kind}): {item.text}"
            case Alarm():
                return f"The alarm ({item.kind}) is over."
            case Health() if item.state != "busy":
                return f"{item.process.capitalize()}: {item.state}."
            case Image() if not item.preview:
                return (
                    f"Scan {scan_name(item.label, item.scan)}: peak {item.maximum:.3g} at "
                    f"{point_text(item.peak)}, alpha {item.alpha or 0:.3g}, "
                    f"residual {percent(item.residual or 0)}."
                )
            case CompressorStatus(scan=scan) if scan and scan.status == "running":
                if time.monotonic() - self._last_progress >= 1:
                    self._last_progress = time.monotonic()
                    views = f" in {scan.views} views" * (scan.views > 1)
                    return (
                        f"Scan {scan_name(scan.label, scan.id)}: {scan.frames} of {scan.sources} "
                        f"sources{views}, {item.frames_per_second:,.0f} frames/s."
                    )
        return ""

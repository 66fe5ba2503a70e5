"""The amount in each region over a series of scans, thinned to what a terminal can draw."""

import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from acquisition.protocol.announcement import rounded
from reconstruction.model.result import ScanInfo

_MOST_POINTS, _MOST_CURVES = 160, 12
# A pause this long, and ten times the usual interval, begins a new series.
_PAUSE_SECONDS = 600.0


@dataclass(frozen=True)
class _Point:
    scan: str
    started: float
    amounts: list[float]


class Curves:
    """The time-activity curves of the ROIs in `names`, of which the last `balls` are balls.

    `unit` is that of a standard, if the amounts are in it. Threads may share the curves.
    """

    def __init__(self, names: list[str], balls: int, unit: str = "") -> None:
        self._names, self._balls, self._lock = names, balls, threading.Lock()
        self._points: list[_Point] = []
        self._unit, self.changes = unit, 0

    def add(self, scan: ScanInfo, amounts: list[float]) -> None:
        """A scan may come late, or again with more frames."""
        if not np.isfinite(amounts).all():
            return
        with self._lock:
            points = [point for point in self._points if point.scan != scan.id]
            points.append(_Point(scan.id, scan.started, amounts))
            points.sort(key=lambda point: point.started)
            self._points = _thinned(_last_series(points))
            self.changes += 1

    def fields(self) -> dict[str, Any]:
        """For a STATUS: the balls, and then the regions that have held the most."""
        points = self._points
        amounts = np.reshape([point.amounts for point in points], (-1, len(self._names)))
        regions = len(self._names) - self._balls
        fullest = np.argsort(-amounts[:, :regions].max(axis=0, initial=0), kind="stable")
        shown = [*range(regions, len(self._names)), *fullest][:_MOST_CURVES]
        return {
            "times": [round(point.started, 3) for point in points],
            "amounts": {self._names[i]: list(map(rounded, amounts[:, i])) for i in shown},
            "unit": self._unit,
        }


def _last_series(points: list[_Point]) -> list[_Point]:
    """The points after the last long pause."""
    intervals = np.diff([point.started for point in points])
    if len(intervals) < 2:
        return points
    usual = np.quantile(intervals, 0.5, method="lower")
    pauses = np.flatnonzero(intervals > max(_PAUSE_SECONDS, 10 * usual))
    return points[pauses[-1] + 1 :] if len(pauses) else points


def _thinned(points: list[_Point]) -> list[_Point]:
    """If there are too many, without the point whose neighbours lie closest together."""
    if len(points) <= _MOST_POINTS:
        return points
    times = np.array([point.started for point in points])
    crowded = 1 + int(np.argmin(times[2:] - times[:-2]))
    return points[:crowded] + points[crowded + 1 :]

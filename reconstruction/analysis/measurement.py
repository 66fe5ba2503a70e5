"""What was measured in one scan, and how that is laid out as a table."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from reconstruction.analysis.meter import Quantities

QUANTITY_HEADINGS = (
    *("region", "volume", "amount", "amount_sd", "amount_sharp", "mean", "peak"),
    *("centroid_x", "centroid_y", "centroid_z"),
)
HEADINGS = ("label", "time", *QUANTITY_HEADINGS, "status", "started_utc", "file")


@dataclass(frozen=True)
class Measurement:
    """One scan. `regions` is keyed by their names, and `unit` is that of lengths, if any.

    `time` is in seconds since the first of the scans that were measured together, and `started`
    in seconds since 1970.
    """

    label: str
    time: float
    started: float
    status: str
    file: str
    unit: str
    regions: dict[str, Quantities]


def table_rows(measurements: Sequence[Measurement]) -> Iterator[tuple[str | float, ...]]:
    """A row under `HEADINGS` for each scan and region."""
    for scan in measurements:
        about = scan.status, utc_text(scan.started), scan.file
        for found in scan.regions.values():
            yield scan.label, scan.time, *quantity_cells(found), *about


def quantity_cells(found: Quantities) -> tuple[str | float, ...]:
    """The cells under `QUANTITY_HEADINGS`."""
    amounts = found.amount, found.amount_sd, found.amount_sharp
    centroid = (*found.centroid, math.nan)[:3]
    return found.region, found.volume, *amounts, found.mean, found.peak, *centroid


def utc_text(seconds: float) -> str:
    """In the form that both Excel and pandas take as a date."""
    try:
        return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M:%S")
    except (OverflowError, OSError, ValueError):
        return ""

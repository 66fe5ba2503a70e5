"""What was measured in one scan, and how that is laid out as a table."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from reconstruction.analysis.conditions import Conditions
from reconstruction.analysis.meter import Meter, Quantities
from reconstruction.model.result import Result

if TYPE_CHECKING:
    from reconstruction.analysis.standard import Standard

QUANTITY_HEADINGS = (
    *("region", "volume", "amount", "amount_sd", "amount_sharp", "mean", "peak"),
    *("centroid_x", "centroid_y", "centroid_z"),
)


@dataclass(frozen=True)
class Measurement:
    """The measures of one scan. `regions` is keyed by their names, and `unit` is that of lengths.

    `time` is in seconds since the first of the scans that were measured together, and `started`
    in seconds since 1970. The `warnings` apply to all of its numbers.
    """

    label: str
    time: float
    started: float
    status: str
    file: str
    unit: str
    regions: dict[str, Quantities]
    warnings: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return self.label or Path(self.file).name

    def converted(self, standard: "Standard", conditions: Conditions) -> "Measurement":
        """With each amount in the standard's unit too, and with what speaks against that."""
        regions = {name: standard.convert(found) for name, found in self.regions.items()}
        warnings = *self.warnings, *standard.objections(conditions)
        return replace(self, regions=regions, warnings=warnings)


def measurement_of(
    result: Result,
    meter: Meter,
    *,
    file: str = "",
    deviations: Mapping[str, float] | None = None,
    standard: "Standard | None" = None,
) -> Measurement:
    """Measure a result in memory. `deviations` are those of the amounts, by each region's `key`."""
    scan, measures = result.scan, meter(result.concentration, deviations, result.uncertainty)
    regions = {found.region: found for found in measures}
    about = scan.label, 0.0, scan.started, scan.status, file
    measurement = Measurement(*about, result.scene.unit, regions, result.warnings)
    return measurement.converted(standard, Conditions.of(result)) if standard else measurement


def table(measurements: Sequence[Measurement]) -> tuple[list[str], Iterator[list[str | float]]]:
    """The headings, and a row for each scan and region."""
    converted = any(q.quantity_unit for scan in measurements for q in scan.regions.values())
    last = interval_headings(converted)

    def rows() -> Iterator[list[str | float]]:
        for scan in measurements:
            about, warnings = (scan.status, utc_text(scan.started), scan.file), scan.warnings
            for found in scan.regions.values():
                numbers = [getattr(found, heading) for heading in last]
                first = [scan.label, scan.time, *quantity_cells(found)]
                yield [*first, *about, *numbers, " ".join(warnings)]

    headings = ["label", "time", *QUANTITY_HEADINGS, "status", "started_utc", "file"]
    return [*headings, *last, "warnings"], rows()


def interval_headings(converted: bool) -> tuple[str, ...]:
    """Fields of `Quantities`. They end a table, so that its other columns keep their places."""
    in_unit = "quantity", "quantity_unit", "quantity_low", "quantity_high"
    return "amount_low", "amount_high", *(in_unit if converted else ())


def quantity_cells(found: Quantities) -> tuple[str | float, ...]:
    """The cells under `QUANTITY_HEADINGS`."""
    amounts = found.amount, found.amount_sd, found.amount_sharp
    centroid = (*found.centroid, math.nan)[:3]
    return found.region, found.volume, *amounts, found.mean, found.peak, *centroid


def warning_summary(scans: Sequence[tuple[str, Sequence[str]]], most: int = 4) -> list[str]:
    """The warnings of scans, given as (name, warnings): each once, with whom it concerns."""
    named = defaultdict(list)
    for name, warnings in scans:
        for warning in warnings:
            named[warning].append(name[:40])
    lines = []
    for warning, (first, *others) in islice(named.items(), most):
        lines.append(f"{first}{f' and {len(others)} more' if others else ''}: {warning}")
    if len(named) > most:
        lines.append(f"There are {len(named) - most} more; the table of `measure` has them all.")
    return lines


def amount_unit(length: str, dimension: int) -> str:
    """A yield is per length, so its integral has one dimension fewer than the mesh."""
    return length + "²" if length and dimension == 3 else length


def utc_text(seconds: float) -> str:
    """In the form that both Excel and pandas take as a date."""
    try:
        return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M:%S")
    except (OverflowError, OSError, ValueError):
        return ""

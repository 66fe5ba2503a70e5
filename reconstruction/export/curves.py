"""The amount in each region over time, as a PNG."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from reconstruction.analysis.measurement import Measurement, amount_unit, warning_summary
from reconstruction.analysis.meter import Quantities
from reconstruction.core.atomic import write_atomically
from reconstruction.core.errors import FluostreamError, printable
from reconstruction.export.figures import footnote, png

_TIME_UNITS = (("days", 86400), ("h", 3600), ("min", 60))
_MOST_PANELS = 100
# Of the largest amount. On a scale of its own, an empty region's ripples would look like a signal.
_LEAST_RANGE = 0.1


def write_curves(path: Path, measurements: Sequence[Measurement]) -> None:
    """A panel for each region, since a tumour's curve would vanish on the scale of a liver's."""
    names = list(dict.fromkeys(name for scan in measurements for name in scan.regions))
    # What the user asked for by name comes first.
    names.sort(key=lambda name: not name.startswith(("ball", "above")))
    if len(names) > _MOST_PANELS:
        raise FluostreamError(f"{len(names)} regions are too many to draw. Write a .csv.")
    columns = math.ceil(math.sqrt(len(names) / 1.3))
    rows = math.ceil(len(names) / columns)
    size = max(3.6 * columns, 6.5), max(2.1 * rows, 3.5) + 0.6
    figure = Figure(figsize=size, layout="constrained")
    span = measurements[-1].time
    time_unit, seconds = next((unit for unit in _TIME_UNITS if span >= 3 * unit[1]), ("s", 1))
    found = [quantities for scan in measurements for quantities in scan.regions.values()]
    least_top = _LEAST_RANGE * np.fmax.reduce([_plotted(q)[0] for q in found], initial=0.0)
    first = None
    for number, name in enumerate(names, 1):
        axes = figure.add_subplot(rows, columns, number, sharex=first)
        first = first or axes
        _draw_curve(axes, name, [scan for scan in measurements if name in scan.regions], seconds)
        axes.set_ylim(top=max(axes.get_ylim()[1], least_top))
    figure.supxlabel(f"time since the first scan ({time_unit})", fontsize="medium")
    figure.supylabel(
        _amount_label(found, measurements[0].unit), fontsize="medium", parse_math=False
    )
    named = {a.get_label(): a for axes in figure.axes for a in axes.get_legend_handles_labels()[0]}
    if named:
        figure.legend(
            handles=list(named.values()), loc="outside upper right", ncols=3, frameon=False
        )
    footnote(figure, warning_summary([(scan.name, scan.warnings) for scan in measurements]))
    write_atomically(path, png(figure))


def _draw_curve(axes: Any, name: str, scans: list[Measurement], seconds: int) -> None:
    times = np.array([scan.time for scan in scans]) / seconds
    amounts, lows, highs, deviations, sharp = np.array([_plotted(s.regions[name]) for s in scans]).T
    axes.axhline(0, color="0.6", linewidth=0.8)
    axes.plot(times, amounts, ".-", markersize=6 if len(scans) < 60 else 2, linewidth=1.2)
    if np.isfinite(lows).any():
        axes.fill_between(times, lows, highs, color="0.88", label="90% interval")
    if (deviations > 0).any():
        style = {"alpha": 0.3, "linewidth": 0, "label": "± one standard deviation"}
        axes.fill_between(times, amounts - deviations, amounts + deviations, **style)
    if not np.allclose(sharp, amounts, atol=0, equal_nan=True):
        axes.plot(times, sharp, "--", color="tab:orange", linewidth=1, label="with sharp borders")
    flawed = np.array([scan.status != "complete" or bool(scan.warnings) for scan in scans])
    if np.isfinite(amounts[flawed]).any():
        axes.plot(times[flawed], amounts[flawed], "x", color="tab:red", label="has a warning")
    title = f"region {name}" if name.lstrip("-").isdigit() else printable(name)[:40]
    axes.set_title(title, fontsize="medium", parse_math=False)
    axes.ticklabel_format(axis="y", scilimits=(-3, 4))
    axes.grid(alpha=0.3)


def _plotted(found: Quantities) -> tuple[float, ...]:
    """The amount, its interval, its deviation and the sharp amount, in a standard's unit if any."""
    if not found.quantity_unit:
        interval = found.amount_low, found.amount_high
        return found.amount, *interval, found.amount_sd, found.amount_sharp
    scale = found.quantity / found.amount if found.amount else 0.0
    interval = found.quantity_low, found.quantity_high
    return found.quantity, *interval, scale * found.amount_sd, scale * found.amount_sharp


def _amount_label(found: list[Quantities], length: str) -> str:
    if found[0].quantity_unit:
        return f"quantity ({printable(found[0].quantity_unit)})"
    return f"amount ({amount_unit(length, len(found[0].centroid))})" if length else "amount"

"""The amount in each region over time, as a PNG."""

import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from reconstruction.analysis.measurement import Measurement
from reconstruction.core.atomic import write_atomically
from reconstruction.core.errors import FluostreamError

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
    amounts = [found.amount for scan in measurements for found in scan.regions.values()]
    least_top = _LEAST_RANGE * np.fmax.reduce(amounts, initial=0.0)
    first = None
    for number, name in enumerate(names, 1):
        axes = figure.add_subplot(rows, columns, number, sharex=first)
        first = first or axes
        _draw_curve(axes, name, [scan for scan in measurements if name in scan.regions], seconds)
        axes.set_ylim(top=max(axes.get_ylim()[1], least_top))
    figure.supxlabel(f"time since the first scan ({time_unit})", fontsize="medium")
    figure.supylabel(_amount_label(measurements), fontsize="medium")
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    if named := [line for label, line in lines.items() if not str(label).startswith("_")]:
        figure.legend(handles=named, loc="outside upper right", ncols=2, frameon=False)
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=110)
    write_atomically(path, content.getbuffer())


def _draw_curve(axes: Any, name: str, scans: list[Measurement], seconds: int) -> None:
    times = np.array([scan.time for scan in scans]) / seconds
    amounts = np.array([scan.regions[name].amount for scan in scans])
    deviations = np.array([scan.regions[name].amount_sd for scan in scans])
    axes.axhline(0, color="0.6", linewidth=0.8)
    axes.plot(times, amounts, ".-", markersize=6 if len(scans) < 60 else 2, linewidth=1.2)
    axes.fill_between(times, amounts - deviations, amounts + deviations, alpha=0.3, linewidth=0)
    sharp = np.array([scan.regions[name].amount_sharp for scan in scans])
    if not np.allclose(sharp, amounts, atol=0, equal_nan=True):
        axes.plot(times, sharp, "--", color="tab:orange", linewidth=1, label="with sharp borders")
    partial = np.array([scan.status != "complete" for scan in scans])
    if np.isfinite(amounts[partial]).any():
        axes.plot(times[partial], amounts[partial], "x", color="tab:red", label="incomplete scan")
    axes.set_title(f"region {name}" if name.lstrip("-").isdigit() else name, fontsize="medium")
    axes.ticklabel_format(axis="y", scilimits=(-3, 4))
    axes.grid(alpha=0.3)


def _amount_label(measurements: Sequence[Measurement]) -> str:
    found = [quantities for scan in measurements for quantities in scan.regions.values()]
    label = "amount"
    if measurements[0].unit:
        # A yield is per length, so its integral has one dimension fewer than the mesh.
        label += f" ({measurements[0].unit}{'²' if len(found[0].centroid) == 3 else ''})"
    if any(quantities.amount_sd > 0 for quantities in found):
        label += " ± one standard deviation"
    return label

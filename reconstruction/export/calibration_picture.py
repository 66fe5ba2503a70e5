"""A PNG of how well the excitation fits, before and after a calibration."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import percent
from reconstruction.export.figures import png
from reconstruction.online.frames import Comparison

_FRAMES = 5
_COLOURS = colormaps["RdBu_r"].with_extremes(bad="0.85")


def calibration_png(before: Comparison, after: Comparison) -> bytes:
    """A row for each: the misfit in some frames or in the matrix, and against the brightness."""
    stages = {"before": before, "after": after}
    misfits = {name: 100 * np.log(c.measured / c.predicted) for name, c in stages.items()}
    limit = max(float(np.nanquantile(np.abs(misfits["before"]), 0.98)), 1.0)
    figure = Figure(figsize=(12, 7), layout="constrained")
    rows = figure.subfigures(2, squeeze=False).ravel()
    for (name, comparison), row in zip(stages.items(), rows, strict=True):
        misfit = misfits[name]
        maps = _maps(misfit, comparison.frame)
        *panels, trend = row.subplots(
            1, len(maps) + 1, width_ratios=[5 / len(maps)] * len(maps) + [3]
        )
        for (title, values), axes in zip(maps.items(), panels, strict=True):
            shown = axes.imshow(values, _COLOURS, vmin=-limit, vmax=limit, origin="lower")
            axes.set(title=title, xticks=[], yticks=[])
        row.colorbar(shown, ax=panels, label="measured over modelled (%)", shrink=0.8)
        _draw_trend(trend, comparison.measured, misfit, limit)
        size = float(np.sqrt(np.nanmean(misfit**2))) / 100
        row.suptitle(f"{name.capitalize()}: misfit {percent(size)}", fontweight="bold")
    return png(figure)


def _maps(misfit: Floats, frame: tuple[int, int] | None) -> dict[str, Floats]:
    if frame is None or min(frame) == 1:
        return {"detectors (rows) × sources": misfit.T}
    lit = np.flatnonzero(np.isfinite(misfit).any(axis=1))
    chosen = lit[((np.arange(_FRAMES) + 0.5) / _FRAMES * len(lit)).astype(int)]
    return {f"source {source}": misfit[source].reshape(frame) for source in chosen}


def _draw_trend(axes: Any, measured: Floats, misfit: Floats, limit: float) -> None:
    used = np.isfinite(misfit)
    shares = measured / np.nan_to_num(measured, nan=1e-300).max(axis=1, keepdims=True)
    every = -(-np.count_nonzero(used) // 8000)
    size = 2 if used.sum() > 500 else 12
    axes.scatter(shares[used][::every], misfit[used][::every], size, alpha=0.5, linewidths=0)
    axes.axhline(0, color="black", linewidth=0.7)
    axes.set(xscale="log", xlabel="reading over its frame's peak", ylabel="misfit (%)")
    axes.set_ylim(-1.5 * limit, 1.5 * limit)

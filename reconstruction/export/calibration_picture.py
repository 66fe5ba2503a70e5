"""A PNG of a calibration: where the body lies, its absorption, and how well the light fits."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter
from scipy.ndimage import gaussian_filter

from reconstruction.analysis.calibration import Calibration, Outline
from reconstruction.core.arrays import Floats
from reconstruction.core.errors import percent
from reconstruction.export.figures import png
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.sampling import Grid, point_sampler
from reconstruction.online.frames import Comparison
from reconstruction.setup.mua_map import MuaMap

_FRAMES = 5
_COLOURS = colormaps["RdBu_r"].with_extremes(bad="0.85")
_OUTLINES = {"as configured": "tab:orange", "as fitted": "tab:cyan"}
_LEFT = {"left": 0.02, "right": 0.68, "wspace": 0.08}
_LEGEND = {"ncols": 2, "frameon": False}
_MARGINS = {"left": 0.1, "right": 0.97, "bottom": 0.15, "top": 0.84}


def calibration_png(found: Calibration) -> bytes:
    """The outlines and the map, if there are any, above the misfit before and after."""
    heights = [1.3, 1, 1] if found.outlines else [1, 1]
    # Margins are fixed, since an automatic layout takes several times as long as the drawing.
    figure = Figure(figsize=(12, 3.4 * sum(heights)))
    rows = figure.subfigures(len(heights), height_ratios=heights, squeeze=False).ravel()
    if found.mua_map and found.source:
        left, right = rows[0].subfigures(1, 2, width_ratios=[1 + len(found.outlines), 4])
        _draw_outlines(left, found.outlines)
        _draw_map(right, found.mua_map, found.source.mesh)
    _draw_misfits(rows[-2:], {"before": found.before, "after": found.after})
    return png(figure, fitted=False)


def _draw_outlines(figure: Any, outlines: tuple[Outline, ...]) -> None:
    panels = figure.subplots(1, len(outlines), squeeze=False, gridspec_kw=_MARGINS)[0]
    for outline, axes in zip(outlines, panels, strict=True):
        where = {"origin": "lower", "extent": (0, outline.extent[0], 0, outline.extent[1])}
        axes.imshow(np.log10(outline.light.clip(1e-3)), "gray", vmin=-3, vmax=0, **where)
        for body, colour in zip((outline.before, outline.after), _OUTLINES.values(), strict=True):
            if body.any() and not body.all():
                axes.contour(gaussian_filter(1.0 * body, 0.7), [0.5], colors=colour, **where)
        axes.set_xlabel("mm")
    lines = [Line2D([], [], color=colour) for colour in _OUTLINES.values()]
    figure.legend(lines, _OUTLINES, loc="upper center", bbox_to_anchor=(0.5, 0.94), **_LEGEND)
    figure.suptitle("The body's outline on the frames", fontweight="bold")


def _draw_map(figure: Any, mua_map: MuaMap, mesh: Mesh) -> None:
    """Three slices across the body's thinnest axis."""
    sides = np.ptp(mesh.bounds, axis=0)
    thin, across, along = np.argsort(sides)
    grid = Grid.around(mesh, sides.max() / 100)
    limit = max(np.abs(np.log2(mua_map.factors)).max(), 0.5)
    where = {"origin": "lower", "extent": (*grid.extent(across), *grid.extent(along))}
    panels = figure.subplots(1, 3, sharey=True, gridspec_kw=_MARGINS)
    for share, axes in zip((0.3, 0.5, 0.7), panels, strict=True):
        plane = grid.plane(thin, mesh.bounds[0, thin] + share * sides[thin])
        points = plane.origin + plane.spacing * np.indices(plane.shape).reshape(3, -1).T
        logs = np.where(point_sampler(mesh, points)[1], np.log2(mua_map.at(points)), np.nan)
        picture = logs.reshape(plane.shape).transpose(thin, along, across)[0]
        shown = axes.imshow(picture, _COLOURS, vmin=-limit, vmax=limit, **where)
        axes.set_title(f"{'xyz'[thin]} = {plane.origin[thin]:.3g} mm")
        axes.set_xlabel(f"{'xyz'[across]} (mm)")
    panels[0].set_ylabel(f"{'xyz'[along]} (mm)")
    ticks = FuncFormatter(lambda log, _: f"{2**log:.2g}")
    figure.colorbar(shown, ax=panels, label="factor on μa", shrink=0.8, format=ticks)
    figure.suptitle("The map of absorption", fontweight="bold")


def _draw_misfits(rows: Any, stages: dict[str, Comparison]) -> None:
    """A row for each: the misfit in some frames or in the matrix, and against the brightness."""
    misfits = {name: 100 * np.log(c.measured / c.predicted) for name, c in stages.items()}
    limit = max(float(np.nanquantile(np.abs(misfits["before"]), 0.98)), 1.0)
    for (name, comparison), row in zip(stages.items(), rows, strict=True):
        misfit = misfits[name]
        maps = _maps(misfit, comparison.frame)
        panels = row.subplots(1, len(maps), squeeze=False, gridspec_kw=_MARGINS | _LEFT)[0]
        trend = row.subplots(gridspec_kw=_MARGINS | {"left": 0.72})
        for (title, values), axes in zip(maps.items(), panels, strict=True):
            shown = axes.imshow(values, _COLOURS, vmin=-limit, vmax=limit, origin="lower")
            axes.set(title=title, xticks=[], yticks=[])
        row.colorbar(shown, ax=panels, label="measured over modelled (%)", shrink=0.8)
        _draw_trend(trend, comparison.measured, misfit, limit)
        size = float(np.sqrt(np.nanmean(misfit**2))) / 100
        row.suptitle(f"{name.capitalize()}: misfit {percent(size)}", fontweight="bold")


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

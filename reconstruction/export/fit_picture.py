"""A PNG of measured readings beside predicted ones."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError, percent, printable
from reconstruction.export.figures import png
from reconstruction.online.frames import Comparison

_MOST_FRAMES, _MOST_DOTS = 6, 20_000
_Box = dict[str, float]
_CLOSE, _BAR = {"wspace": 0.05, "hspace": 0.05}, {"fraction": 0.06, "pad": 0.02}
_LIGHT = colormaps["inferno"].with_extremes(bad="0.8")
_DIFFERENCE = colormaps["RdBu_r"].with_extremes(bad="0.8")


def fit_png(
    comparison: Comparison,
    titles: tuple[str, str] = ("measured", "predicted"),
    heading: str = "",
) -> bytes:
    """Some of a camera's frames, or else the whole matrices; and below, all pairs and sources.

    `titles` name the two sets of readings.
    """
    fitted = np.isfinite(comparison.measured) & np.isfinite(comparison.predicted)
    measured = np.where(fitted, comparison.measured, np.nan)
    predicted = np.where(fitted, comparison.predicted, np.nan)
    if not np.any(measured[fitted]):
        raise FluostreamError("No reading that was fitted is other than zero, so none is drawn.")
    misfits, beams = _misfits(measured, predicted), len(measured) // comparison.views
    # The margins are set by hand: a layout engine would take most of the time.
    height = 9 if _is_camera(comparison) else 7
    figure = Figure(figsize=(11, height))
    above = {"left": 0.07, "right": 0.97, "bottom": 3.3 / height, "top": 1 - 0.85 / height}
    below = above | {"bottom": 0.55 / height, "top": 2.7 / height}
    if comparison.frame and _is_camera(comparison):
        frames = [readings.reshape(-1, *comparison.frame) for readings in (measured, predicted)]
        _draw_frames(figure, above, frames, misfits, beams, titles)
    else:
        _draw_matrices(figure, above, measured, predicted, titles)
    pairs, sources = figure.subplots(1, 2, width_ratios=[1, 2.2], gridspec_kw=below)
    _draw_pairs(pairs, measured[fitted], predicted[fitted], titles)
    sources.plot(100 * misfits, ".-", linewidth=0.7)
    sources.set(xlabel="source", ylabel="misfit (% of its readings)", ylim=(0, None))
    sources.locator_params(axis="x", integer=True)
    sources.grid(alpha=0.3)
    if comparison.views > 1:
        sources.set_xlabel("source, with every second view shaded")
        for first in range(beams, len(misfits), 2 * beams):
            sources.axvspan(first - 0.5, first + beams - 0.5, color="0.92", zorder=0)
    notes = [
        printable(heading)[:60],
        f"median misfit of a source {percent(float(np.nanmedian(misfits)))}",
        "grey: not fitted" * (not fitted.all()),
    ]
    figure.suptitle("  ·  ".join(filter(None, notes)), parse_math=False)
    return png(figure, fitted=False)


def _is_camera(comparison: Comparison) -> bool:
    return comparison.frame is not None and min(comparison.frame) > 1


def _misfits(measured: Floats, predicted: Floats) -> Floats:
    """Of each source, relative to its readings. NaN for one without any."""
    signal = np.nansum(measured**2, axis=1)
    error = np.nansum((measured - predicted) ** 2, axis=1)
    return np.asarray(np.sqrt(error / np.where(signal > 0, signal, np.nan)))


def _draw_frames(
    figure: Any,
    box: _Box,
    frames: list[Floats],
    misfits: Floats,
    beams: int,
    titles: tuple[str, str],
) -> None:
    """Frames from all over the scan and the worst one, each as a share of its own peak."""
    measured, predicted = frames
    present = np.flatnonzero(np.isfinite(misfits))
    worst = int(np.nanargmax(misfits))
    spread = present[np.linspace(0, len(present) - 1, _MOST_FRAMES + 1).astype(int)[1:-1]]
    sources = [*sorted(set(spread.tolist()) - {worst}), worst]
    panels = figure.subplots(3, len(sources), squeeze=False, gridspec_kw=box | _CLOSE)
    for source, column in zip(sources, panels.T, strict=True):
        peak = np.nanmax(np.abs(measured[source]))
        pair = measured[source] / peak, predicted[source] / peak
        for axes, frame in zip(column, pair, strict=False):
            light = axes.imshow(frame, _LIGHT, vmin=0, vmax=1)
        difference = column[2].imshow(pair[0] - pair[1], _DIFFERENCE, vmin=-0.25, vmax=0.25)
        name = f"source {source}" + " (worst)" * (source == worst)
        view = f"view {source // beams}, " * (beams < len(misfits))
        column[0].set_title(f"{name}\n{view}peak {peak:.2g}", fontsize=9)
    for axes in panels.flat:
        axes.set(xticks=[], yticks=[])
    for axes, title in zip(panels[:, 0], (*titles, "difference"), strict=True):
        axes.set_ylabel(title, parse_math=False)
    figure.colorbar(light, ax=panels[:2], label="share of the peak", aspect=30, **_BAR)
    figure.colorbar(difference, ax=panels[2], aspect=15, extend="both", **_BAR)


def _draw_matrices(
    figure: Any, box: _Box, measured: Floats, predicted: Floats, titles: tuple[str, str]
) -> None:
    panels = figure.subplots(1, 3, sharey=True, gridspec_kw=box | {"right": 0.95, "wspace": 0.1})
    low, high = _range(measured[np.isfinite(measured)])
    scale = LogNorm(low, high) if low > 0 else Normalize(low, high)
    for axes, readings in zip(panels, (measured, predicted), strict=False):
        light = axes.imshow(np.maximum(readings, low).T, _LIGHT, scale, aspect="auto")
    size = np.maximum(np.abs(predicted), low) if low > 0 else max(high, -low)
    relative = 100 * (measured - predicted) / size
    limit = float(np.nanpercentile(np.abs(relative), 99)) or 1.0
    difference = panels[2].imshow(relative.T, _DIFFERENCE, vmin=-limit, vmax=limit, aspect="auto")
    for axes, title in zip(panels, (*titles, "difference"), strict=True):
        axes.set_title(title, parse_math=False)
        axes.set_xlabel("source")
        axes.locator_params(integer=True)
    panels[0].set_ylabel("detector")
    figure.colorbar(light, ax=panels[:2], fraction=0.1, pad=0.02)
    figure.colorbar(difference, ax=panels[2], label="% of the " + ("pair" if low > 0 else "peak"))


def _draw_pairs(axes: Any, measured: Floats, predicted: Floats, titles: tuple[str, str]) -> None:
    low, high = _range(measured)
    chosen = np.random.default_rng(0).permutation(len(measured))[:_MOST_DOTS]
    size = np.clip(3000 / len(chosen), 1, 12)
    axes.scatter(predicted[chosen], measured[chosen], size, alpha=0.5, linewidths=0)
    axes.plot([low, high], [low, high], color="black", linewidth=0.7)
    if low > 0:
        axes.set(xscale="log", yscale="log", ylim=(low / 2, high * 2))
        axes.minorticks_off()
        axes.set_xlim(low / 2, 2 * max(high, predicted.max()))
    axes.set_ylabel(titles[0], parse_math=False)
    axes.set_xlabel(titles[1], parse_math=False)


def _range(readings: Floats) -> tuple[float, float]:
    """Positive, for a logarithmic scale, unless the negative readings are more than noise."""
    low, high = float(readings.min()), float(readings.max())
    if low < -0.05 * high:
        return low, high
    dimmest = float(np.percentile(readings[readings > 0], 0.5))
    return min(max(dimmest, -low / 3, 1e-9 * high), high / 2), high

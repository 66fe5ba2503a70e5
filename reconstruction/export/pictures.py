"""PNG figures of a result and of a model's singular values."""

import io
import warnings
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import length_text, percent, printable
from reconstruction.geometry.sampling import Grid, GridSampler
from reconstruction.model.reduced import Certificate
from reconstruction.model.result import Result
from reconstruction.model.scene import Scene

_PIXELS = 320
_OPTODE_STYLES = (("sources", "^", "tab:red"), ("detectors", "o", "tab:cyan"))


def image_png(result: Result, truth: Floats | None) -> bytes:
    """The image, with the truth beside it; in 3D, three slices through the image's peak."""
    scene, peak = result.scene, result.peak
    mesh, flat = scene.mesh, scene.mesh.dimension == 2
    fields = {"Reconstruction": result.concentration} | ({} if truth is None else {"Truth": truth})
    normals = [None] if flat else [2, 1, 0]
    rows, columns = (1, len(fields)) if flat else (len(fields), 3)
    figure = Figure(figsize=(max(4.6 * columns, 6) + 1, 3.9 * rows + 1.2), layout="compressed")
    panels = figure.subplots(rows, columns, squeeze=False).reshape(len(fields), len(normals))
    whole = Grid.around(mesh, np.ptp(mesh.bounds, axis=0).max() / _PIXELS)
    unit = f" ({scene.unit})" if scene.unit else ""
    samplers = [
        GridSampler(mesh, whole if normal is None else whole.plane(normal, peak[normal]))
        for normal in normals
    ]
    for (name, values), row in zip(fields.items(), panels, strict=True):
        scale = Normalize(min(values.min(), 0), values.max() if values.max() > 0 else 1)
        for normal, sampler, axes in zip(normals, samplers, row, strict=True):
            across, up = (axis for axis in range(mesh.dimension) if axis != normal)
            pixels = sampler(values) if normal is None else sampler(values).squeeze(normal)
            extent = (*whole.extent(across), *whole.extent(up))
            shown = axes.imshow(pixels.T, "inferno", scale, origin="lower", extent=extent)
            place = (
                ""
                if normal is None
                else f", {'xyz'[normal]} = {length_text(peak[normal])} {scene.unit}"
            )
            axes.set(title=name + place, xlabel="xyz"[across] + unit, ylabel="xyz"[up] + unit)
            _draw_optodes(axes, scene, across, up)
        label = "fluorescence yield (1/mm)" if scene.unit else "concentration"
        figure.colorbar(shown, ax=list(row), label=label)
    handles, labels = panels[0, 0].get_legend_handles_labels()
    legend = figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    for handle in filter(None, legend.legend_handles):
        handle.set(sizes=[30])
    fit, scan = result.fit, result.scan
    notes = [
        printable(scan.label)[:40],
        "" if result.complete else f"{scan.status.upper()} SCAN",
        f"α = {fit.alpha:.2g} ({fit.alpha_rule})",
        "non-negative" * fit.nonnegative,
        f"residual {percent(fit.residual)}",
    ]
    figure.suptitle("  ·  ".join(filter(None, notes)), parse_math=False)
    return _png(figure)


def spectrum_png(values: Floats, certificate: Certificate) -> bytes:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.semilogy(np.arange(1, len(values) + 1), values, ".-", label="singular values kept")
    tolerance, bound = certificate.tolerance, certificate.error_bound
    axes.axhline(tolerance, color="tab:red", label=f"tolerance {tolerance:.3g}")
    axes.axhline(bound, color="black", linestyle=":", label=f"error bound {bound:.3g}")
    axes.set(xlabel="index", ylabel="singular value", title=f"Reduced model of rank {len(values)}")
    axes.grid(alpha=0.3)
    axes.legend()
    return _png(figure)


def _draw_optodes(axes: Any, scene: Scene, across: int, up: int) -> None:
    low, high = scene.mesh.bounds
    groups = scene.source_positions, scene.detector_positions
    for (name, marker, colour), positions in zip(_OPTODE_STYLES, groups, strict=True):
        # Seen along the slice's normal, optodes would cover the image; so they are small dots.
        size = np.clip(500 / len(positions), 1.5, 25 if len(low) == 2 else 6)
        label = name if len(low) == 2 else f"{name} (projected)"
        x, y = positions[:, across], positions[:, up]
        axes.scatter(x, y, size, colour, marker=marker, label=label, linewidths=0, alpha=0.8)
    pad = 0.03 * (high - low).max()
    axes.set(xlim=(low[across] - pad, high[across] + pad), ylim=(low[up] - pad, high[up] + pad))


def _png(figure: Figure) -> bytes:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(content, format="png", dpi=110, bbox_inches="tight")
    return content.getvalue()

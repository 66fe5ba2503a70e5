"""PNG figures of a result and of a model's singular values."""

from typing import Any

import numpy as np
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure

from reconstruction.analysis.targets import find_spots
from reconstruction.core.arrays import Floats
from reconstruction.core.errors import length_text, percent, printable
from reconstruction.export.figures import Sheet, padded, png
from reconstruction.export.outlines import Body
from reconstruction.export.views import View, normal_of, views_of
from reconstruction.model.reduced import Certificate
from reconstruction.model.result import Result
from reconstruction.model.scene import Scene

_OPTODE_STYLES = (("sources", "^", "tab:red"), ("detectors", "o", "tab:cyan"))
_MOST_SPOTS = 4


def image_png(result: Result, truth: Floats | None) -> bytes:
    """The image and the truth; in 3D, projections and then slices through each bright spot."""
    scene = result.scene
    fields = {"Reconstruction": result.concentration}
    if truth is not None:
        fields["Truth"] = truth
    body = Body(scene.mesh, scene.regions, list(fields.values()))
    draw = _flat if scene.mesh.dimension == 2 else _solid
    sheet = draw(scene, body, fields)
    sheet.heading(_heading(result))
    sheet.footnote(result.warnings)
    return png(sheet.figure)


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
    return png(figure)


def _flat(scene: Scene, body: Body, fields: dict[str, Floats]) -> Sheet:
    layer = body.whole((0, 1))
    sheet = Sheet(padded(scene.mesh.bounds), [(0, 1)] * len(fields), 1, scene.unit, bars=True)
    for field, (name, values) in enumerate(fields.items()):
        axes = sheet.rows[0][field]
        scale = Normalize(min(values.min(), 0), _top(values.max()))
        sheet.colour_bar(axes, layer.paint(axes, field, "inferno", scale), _quantity(scene))
        layer.outline(axes, "white")
        axes.set_title(name, fontsize=11)
        _draw_optodes(axes, scene)
    handles, labels = sheet.rows[0][0].get_legend_handles_labels()
    sheet.legend(handles, labels)
    return sheet


def _solid(scene: Scene, body: Body, fields: dict[str, Floats]) -> Sheet:
    views, image = views_of(scene.mesh.bounds), fields["Reconstruction"]
    spots = [spot.top for spot in find_spots(scene.mesh, image)[:_MOST_SPOTS]]
    sheet = Sheet(padded(scene.mesh.bounds), views, len(fields) + len(spots), scene.unit)
    projections = [body.whole(view) for view in views]
    for field, (name, values) in enumerate(fields.items()):
        # The power lifts faint targets out of the black.
        scale: Normalize = PowerNorm(0.7, 0, _top(values.max()))
        row = sheet.rows[field]
        for axes, view, layer in zip(row, views, projections, strict=True):
            shown = layer.paint(axes, field, "inferno", scale)
            layer.outline(axes, "white")
            _title(axes, name * (axes is row[0]), f"max along {'xyz'[normal_of(view)]}")
        sheet.colour_bar(row[-1], shown, _quantity(scene))
    for number, (node, row) in enumerate(zip(spots, sheet.rows[len(fields) :], strict=True), 1):
        point, scale = scene.mesh.points[node], Normalize(0, _top(image[node]))
        for axes, view, overview in zip(row, views, sheet.rows[0], strict=True):
            layer, normal = body.slice(view, point), normal_of(view)
            shown = layer.paint(axes, 0, "inferno", scale)
            layer.outline(axes, "white")
            place = f"{'xyz'[normal]} = {length_text(point[normal])} {scene.unit}"
            _title(axes, f"Spot {number}" * (axes is row[0]), place)
            _mark(overview, view, point, number)
        sheet.colour_bar(row[-1], shown, _quantity(scene))
    return sheet


def _heading(result: Result) -> str:
    fit, scan = result.fit, result.scan
    notes = [
        printable(scan.label)[:40],
        "" if result.complete else f"{scan.status.upper()} SCAN",
        f"α = {fit.alpha:.2g} ({fit.alpha_rule})",
        f"prior {fit.prior}" if fit.prior else "non-negative" * fit.nonnegative,
        "blank subtracted" if result.blank else "",
        f"residual {percent(fit.residual)}",
    ]
    return "  ·  ".join(filter(None, notes))


def _title(axes: Any, name: str, detail: str) -> None:
    axes.set_title(f"{name}: {detail}" if name else detail, fontsize=10, loc="left", pad=4)


def _mark(axes: Any, view: View, point: Floats, number: int) -> None:
    style = {"textcoords": "offset points", "color": "#2bd9c5", "fontweight": "bold"}
    axes.annotate(str(number), point[list(view)], (8, 8), **style)


def _top(highest: float) -> float:
    return highest if highest > 0 else 1.0


def _quantity(scene: Scene) -> str:
    return f"yield (1/{scene.unit})" if scene.unit else "concentration"


def _draw_optodes(axes: Any, scene: Scene) -> None:
    """In 2D they lie on the outline, where they hide nothing."""
    groups = scene.source_positions, scene.detector_positions
    for (name, marker, colour), positions in zip(_OPTODE_STYLES, groups, strict=True):
        size = np.clip(500 / len(positions), 1.5, 25)
        style = {"marker": marker, "linewidths": 0, "alpha": 0.8, "zorder": 3}
        axes.scatter(*positions.T, size, colour, label=name, **style)

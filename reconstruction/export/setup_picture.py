"""A PNG of where the sources and detectors meet the body."""

from typing import Any

import numpy as np

from reconstruction.core.errors import percent
from reconstruction.export.figures import Sheet, View, padded, png, views_of
from reconstruction.export.outlines import Body
from reconstruction.setup.survey import Group, Survey

_COLOURS = {"sources": "#d62728", "detectors": "#58bfe0"}
_MISSING, _DEAD = "#ffc46b", "black"
# So many points are an area, and go under the outlines.
_DENSE = 1500


def setup_png(survey: Survey, heading: str = "") -> bytes:
    """The sources and then the detectors, seen along each axis, through the body."""
    mesh, groups = survey.mesh, survey.groups
    everything = np.vstack([mesh.bounds, *(group.places for group in groups)])
    bounds = padded(padded(np.array([everything.min(axis=0), everything.max(axis=0)])))
    views, body = views_of(bounds), Body(mesh, survey.regions, [])
    if mesh.dimension == 2:
        sheet = Sheet(bounds, views * len(groups), 1, survey.unit)
        rows = [[axes] for axes in sheet.rows[0]]
    else:
        sheet = Sheet(bounds, views, len(groups), survey.unit)
        rows = sheet.rows
    layers = [body.whole(view) for view in views]
    legend: dict[str, Any] = {}
    for group, row in zip(groups, rows, strict=True):
        row[0].set_title(describe(group), fontsize=10, loc="left", pad=4)
        for axes, view, layer in zip(row, views, layers, strict=True):
            layer.fill(axes, "0.92")
            legend |= _draw_group(axes, view, group)
            layer.outline(axes, "0.2")
            _draw_direction(axes, view, group)
    sheet.heading(heading)
    sheet.legend(list(legend.values()), list(legend))
    sheet.footnote([survey.fault])
    return png(sheet.figure)


def describe(group: Group) -> str:
    """How many there are, and how many of them miss."""
    text = f"{group.count:,} {group.name}"
    if group.direction is None:
        return text
    if group.frame and group.name == "detectors":
        text = f"{group.frame[1]} × {group.frame[0]} pixels"
    missing = int(group.missing.sum())
    if not missing:
        return f"{text}, all on the body"
    if len(group.numbers) < group.count:
        return f"{text}, about {percent(missing / len(group.numbers))} miss the body"
    return f"{text}, {missing:,} {'misses' if missing == 1 else 'miss'} the body"


def _draw_group(axes: Any, view: View, group: Group) -> dict[str, Any]:
    """Returns the entries for a legend."""
    points, dense = group.places[:, list(view)], len(group.places) > _DENSE
    size = 5 if dense else np.clip(1500 / len(points), 6, 30)
    style = {"marker": "s" if dense else "o", "linewidths": 0, "zorder": 1.5 if dense else 3}
    kinds = {
        "misses the body": (group.missing & ~_from_the_side(view, group), _MISSING),
        group.name: (~group.missing & ~group.dead, _COLOURS[group.name]),
        "dead": (~group.missing & group.dead, _DEAD),
    }
    legend = {
        label: axes.scatter(*points[chosen].T, size, colour, **style)
        for label, (chosen, colour) in kinds.items()
        if chosen.any()
    }
    _number(axes, view, group)
    return legend


def _from_the_side(view: View, group: Group) -> np.bool_:
    """In such a view, lines that pass before or behind the body would seem to lie inside it."""
    if group.direction is None or len(group.direction) == 2:
        return np.False_
    return np.bool_(np.linalg.norm(group.direction[list(view)]) > 0.85)


def _number(axes: Any, view: View, group: Group) -> None:
    """The first, the end of the first row and the last, which between them show the order."""
    second = group.frame[1] - 1 if group.frame else group.count // 4
    points = group.places[np.isin(group.numbers, [0, second, group.count - 1])][:, list(view)]
    apart = np.linalg.norm(points - np.roll(points, 1, axis=0), axis=1)
    crowded = len(points) > 1 and apart.min() < 0.02 * np.ptp(axes.get_xlim())
    if crowded or _from_the_side(view, group):
        return
    box = {"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.8, "linewidth": 0}
    style = {"textcoords": "offset points", "fontsize": 8, "bbox": box, "zorder": 4}
    for number, point in zip(sorted({0, second, group.count - 1}), points, strict=True):
        axes.annotate(str(number), point, (3, 3), **style)


def _draw_direction(axes: Any, view: View, group: Group) -> None:
    if group.direction is None or np.linalg.norm(step := group.direction[list(view)]) < 0.2:
        return
    arrow = {"arrowstyle": "-|>", "color": _COLOURS[group.name], "linewidth": 1.5}
    style = {"xycoords": "axes fraction", "textcoords": "offset points", "arrowprops": arrow}
    axes.annotate("", (0.05, 0.5), -22 * step, **style)

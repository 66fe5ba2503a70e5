"""A PNG of where the sources and detectors meet the body."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from reconstruction.core.errors import percent, point_text
from reconstruction.export.figures import Sheet, padded, png
from reconstruction.export.outlines import Body
from reconstruction.export.views import View, views_of
from reconstruction.setup.survey import Group, Survey

_COLOURS = {"sources": "#d62728", "patterns": "#d62728", "detectors": "#58bfe0"}
_MISSING, _DEAD = "#ffc46b", "black"
_FIDUCIAL = "#7b2fbe"
# So many points are an area, and go under the outlines.
_DENSE = 1500


def setup_png(survey: Survey, heading: str = "") -> bytes:
    """The sources and then the detectors, seen along each axis, through the body."""
    mesh, groups = survey.mesh, survey.groups
    marked = [survey.fiducials.anatomy] if survey.fiducials else []
    everything = np.vstack([mesh.bounds, *marked, *(group.places for group in groups)])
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
            _draw_rays(axes, view, group, survey)
            _draw_lens(axes, view, group)
            legend |= _draw_fiducials(axes, view, survey)
    sheet.heading(": ".join(filter(None, [heading, describe_pose(survey)])))
    sheet.legend(list(legend.values()), list(legend))
    sheet.footnote([survey.fault])
    return png(sheet.figure)


def describe(group: Group) -> str:
    """How many there are, and how many of them miss."""
    text = f"{group.count:,} {group.name}"
    if not group.rays:
        return text
    if group.frame and group.name == "detectors":
        text = f"{group.frame[1]} × {group.frame[0]} pixels"
    if len(group.rays) > 1:
        text += f" in {'' if group.name == 'sources' else 'the first of '}{len(group.rays)} views"
    missing = int(group.missing.sum())
    if not missing:
        return f"{text}, all on the body"
    if group.name == "patterns":
        return f"{text}, {percent(missing / len(group.numbers))} of whose lit pixels miss the body"
    if len(group.numbers) < group.count:
        return f"{text}, about {percent(missing / len(group.numbers))} miss the body"
    return f"{text}, {missing:,} {'misses' if missing == 1 else 'miss'} the body"


def describe_pose(survey: Survey) -> str:
    """Where the pose puts the anatomy, or "" if it leaves it in its place."""
    pose, middle = survey.pose, survey.mesh.bounds.mean(axis=0)
    rotation = np.eye(3)
    rotation[: len(middle), : len(middle)] = pose.rotation
    angle = np.degrees(Rotation.from_matrix(rotation).magnitude())
    shift = (pose(middle) - middle).round(2) + 0.0
    if not (angle or shift.any() or survey.fiducials):
        return ""
    text = f"the pose turns the body by {angle:.1f}° and shifts it by {point_text(shift)}"
    if found := survey.fiducials:
        text += f"; {len(found.anatomy)} fiducials agree to {found.error:.2f} {survey.unit}"
    return text.strip()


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
    if group.name == "patterns":
        lit = ~group.missing & ~group.dead
        axes.scatter(*points[lit].T, size, group.numbers[lit] % 10, cmap="tab10", vmax=9, **style)
        legend.pop("patterns", None)
    else:
        _number(axes, view, group)
    return legend


def _from_the_side(view: View, group: Group) -> np.bool_:
    """In such a view, lines that pass before or behind the body would seem to lie inside it."""
    if not group.rays or group.places.shape[1] == 2:
        return np.False_
    return np.bool_(np.linalg.norm(group.rays[0].direction[list(view)]) > 0.85)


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


def _draw_rays(axes: Any, view: View, group: Group, survey: Survey) -> None:
    """An arrow along the rays of each view."""
    several, shown = len(group.rays) > 1, list(view)
    colour = "0.3" if several else _COLOURS[group.name]
    arrow = {"arrowstyle": "-|>", "color": colour, "linewidth": 1.5}
    style = {"xycoords": "axes fraction", "textcoords": "offset points", "arrowprops": arrow}
    for number, rays in enumerate(group.rays):
        step = rays.direction[shown]
        if not several and np.linalg.norm(step) > 0.2:
            axes.annotate("", (0.05, 0.5), -22 * step, **style)
        # Seen along a stage's axis, the rays of all views lie in the picture.
        elif several and all(np.linalg.norm(other.direction[shown]) > 0.9 for other in group.rays):
            text = f"{survey.angles[number]:g}°" * (number % -(-len(group.rays) // 12) == 0)
            tip = 0.5 - 0.12 * step
            axes.annotate(text, tip, -22 * step, fontsize=7, ha="center", va="center", **style)


def _draw_lens(axes: Any, view: View, group: Group) -> None:
    """The outermost rays of the first view, where they are seen from the side."""
    if not _from_the_side(view, group) or (lens := group.rays[0].lens) is None:
        return
    rays, shown = group.rays[0], list(view)
    first = np.split(group.places, len(group.rays))[0] if group.name == "sources" else group.places
    offsets, ahead = (first - lens)[:, shown], rays.direction[shown]
    slopes = offsets @ [ahead[1], -ahead[0]] / (offsets @ ahead)
    for offset in offsets[[slopes.argmin(), slopes.argmax()]]:
        ends = lens[shown] + [0 * offset, offset]
        axes.plot(*ends.T, "--", color=_COLOURS[group.name], linewidth=0.8)


def _draw_fiducials(axes: Any, view: View, survey: Survey) -> dict[str, Any]:
    if survey.fiducials is None:
        return {}
    anatomy = survey.fiducials.anatomy[:, list(view)]
    scanner = survey.pose.inverse()(survey.fiducials.scanner)[:, list(view)]
    for number, point in enumerate(anatomy, 1):
        axes.annotate(f"F{number}", point, (5, 3), textcoords="offset points", color=_FIDUCIAL)
    style = {"s": 50, "zorder": 5}
    return {
        "the anatomy's fiducials": axes.scatter(*anatomy.T, c="none", ec=_FIDUCIAL, **style),
        "the scanner's fiducials": axes.scatter(*scanner.T, c=_FIDUCIAL, marker="+", **style),
    }

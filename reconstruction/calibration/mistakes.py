"""The usual mistakes that make excitation readings fit no optics at all."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from reconstruction.calibration.absorption import Lighting
from reconstruction.calibration.gains import Likeness, likeness
from reconstruction.calibration.measured import ExcitationScan
from reconstruction.core.arrays import Floats, Ints
from reconstruction.core.memory import Memory
from reconstruction.forward.optics import Medium
from reconstruction.setup.config import Config, OptodeConfig
from reconstruction.setup.layouts import Raster, raster_of

SUSPECT = 0.15  # the unexplained share above which mistakes are looked for
_CONVINCING = 0.35
_PLAUSIBLE = 8.0  # a factor on μa beyond which something else is wrong

Order = tuple[str, Ints]


def misplaced(
    config: Config, measurement: ExcitationScan, modelled: Floats, found: Likeness
) -> str:
    """A sentence on the rearrangement of the readings that fits far better, if there is one."""
    best, sentence = min(found.unexplained / 2, _CONVINCING), ""
    for text, light in rearranged(config, measurement):
        unexplained = likeness(light, modelled, measurement.trusted(light)).unexplained
        if unexplained < 0.9 * best:
            best, sentence = unexplained, text
    return sentence


def implausible(factor: float) -> str:
    """What to say of a file whose fit has this factor on μa, if anything."""
    if 1 / _PLAUSIBLE < factor < _PLAUSIBLE:
        return ""
    return (
        f"fits no plausible absorption: mua would be {factor:.2g} times that given. Check musp, "
        "the units, and that these are the excitation readings."
    )


def wrong_unit(measurement: ExcitationScan, light: Floats, found: Likeness, memory: Memory) -> str:
    """A sentence on the change of unit that fits far better, if there is one."""
    used = measurement.trusted(light)
    best, sentence = min(_distance(found) / 2, 1.0), ""
    for text, medium in other_units(measurement.problem.excitation):
        modelled = Lighting(measurement.problem, medium, memory).light
        if (distance := _distance(likeness(light, modelled, used))) < best:
            best, sentence = distance, text
    return sentence


def other_units(medium: Medium) -> Iterator[tuple[str, Medium]]:
    """What the medium would be after each slip of a unit, with a sentence on that."""
    changes = {
        "mua and musp seem to be in 1/cm: divide them by 10.": (0.1, 0.1),
        "mua seems to be in 1/cm: divide it by 10.": (0.1, 1.0),
        "musp seems to be in 1/cm: divide it by 10.": (1.0, 0.1),
        "The mesh and the optodes seem to be in cm, or the optics 10 times too small: give "
        "lengths in mm and optics in 1/mm.": (10.0, 10.0),
    }
    for text, (absorption, scattering) in changes.items():
        yield (
            text,
            replace(medium, depth=medium.depth / scattering).absorbing(absorption * medium.mu),
        )


def _distance(found: Likeness) -> float:
    """0 for the right optics, and 1 for those that are no longer convincing."""
    if found.slope <= 0:
        return np.inf
    return float(np.hypot(found.unexplained / _CONVINCING, np.log(found.slope) / np.log(1.5)))


def rearranged(config: Config, measurement: ExcitationScan) -> Iterator[tuple[str, Floats]]:
    """The light as it would be without each mistake of order, with a sentence on that."""
    problem, light = measurement.problem, measurement.light()
    if problem.binning:
        raster = raster_of("detectors", config.detectors, problem.mesh)
        for text, order in _frame_orders(raster):
            remedy = "Turn them back, or change start and stop under [detectors]."
            yield f"The frames are {text}. {remedy}", measurement.light(order)
    else:
        for text, order in _optode_orders("detectors", config.detectors, measurement):
            yield _about_order("detectors", text), measurement.light(order)
        if len(light) == light.shape[1]:
            yield "The readings are transposed: a row must be a detector.", light.T
    by_view = light.reshape(problem.view_count, -1, light.shape[1])
    for text, order in _optode_orders("sources", config.sources, measurement):
        yield _about_order("sources", text), by_view[:, order].reshape(light.shape)
    if problem.view_count > 1:
        by_source = light.reshape(-1, problem.view_count, light.shape[1])
        text = "The frames take every angle for one source, and then the next source."
        remedy = "They must take every source at one angle, and then the next angle."
        yield f"{text} {remedy}", by_source.swapaxes(0, 1).reshape(light.shape)


def _about_order(name: str, text: str) -> str:
    return f"The order of the {name} is {text}. Reorder the readings, or change [{name}]."


def _frame_orders(raster: Raster) -> Iterator[Order]:
    assert raster.frame is not None
    rows, columns = raster.frame
    across, down = (*_axis_names(raster), "")[:2]
    upright = np.arange(rows * columns).reshape(rows, columns)
    yield f"flipped along {across} (left to right)", upright[:, ::-1].ravel()
    if rows == 1:
        return
    yield f"flipped along {down} (upside down)", upright[::-1].ravel()
    yield "turned by 180°", upright[::-1, ::-1].ravel()
    transposed = np.arange(rows * columns).reshape(columns, rows).T
    yield "transposed", transposed.ravel()
    yield "transposed and turned by 180°", transposed[::-1, ::-1].ravel()
    yield "turned by 90° clockwise", transposed[::-1].ravel()
    yield "turned by 90° anticlockwise", transposed[:, ::-1].ravel()


def _optode_orders(
    name: str, section: OptodeConfig, measurement: ExcitationScan
) -> Iterator[Order]:
    problem = measurement.problem
    count = len(getattr(problem, name)) // problem.view_count
    numbers = np.arange(count)
    yield "reversed", numbers[::-1]
    yield "shifted by one", np.roll(numbers, 1)
    yield "shifted by one", np.roll(numbers, -1)
    if count > 10:
        by_text = sorted(range(count), key=lambda number: str(number + 1))
        yield "that of text (1, 10, 11, …, 2)", np.argsort(by_text)
        yield "that of text (0, 1, 10, 11, …, 2)", np.argsort(sorted(range(count), key=str))
    if section.kind == "pattern":
        return
    if section.start:
        yield from _grid_orders(raster_of(name, section, problem.mesh))
        return
    rings = numbers.reshape(len(section.heights or [0]), -1)
    yield "the other way round the ring", np.roll(rings[:, ::-1], 1, axis=1).ravel()
    if len(rings) > 1:
        yield "reversed within each ring", rings[:, ::-1].ravel()
        yield "reversed from ring to ring", rings[::-1].ravel()


def _grid_orders(raster: Raster) -> Iterator[Order]:
    if raster.frame is None or raster.frame[0] == 1:
        return
    rows, columns = raster.frame
    across, down = _axis_names(raster)
    grid = np.arange(rows * columns).reshape(rows, columns)
    yield f"reversed along {across}", grid[:, ::-1].ravel()
    yield f"reversed along {down}", grid[::-1].ravel()
    yield f"transposed: {down} runs fastest", grid.reshape(columns, rows).T.ravel()
    snake = grid.copy()
    snake[1::2] = grid[1::2, ::-1]
    yield "a serpentine, with every second row reversed", snake.ravel()


def _axis_names(raster: Raster) -> list[str]:
    return ["xyz"[np.abs(step).argmax()] for step in raster.steps]

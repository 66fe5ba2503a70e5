"""Reduce a problem's operator through its source and detector modes, by the cheaper route."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, compress, pairwise

import numpy as np

from reconstruction.core.arrays import Bools, Floats, blocks, squared_rows
from reconstruction.core.errors import FluostreamError
from reconstruction.core.memory import Memory
from reconstruction.core.progress import Progress
from reconstruction.core.threads import serial_blas
from reconstruction.forward import fields
from reconstruction.forward.multifrontal import Factor
from reconstruction.forward.optodes import Optodes, joined
from reconstruction.forward.problem import Problem, View
from reconstruction.model.reduced import Certificate, Reduced
from reconstruction.offline import measured, reduction
from reconstruction.offline.modes import (
    MODES_STEP,
    NO_LIGHT,
    Modes,
    find_modes,
    node_penalty,
    norm_from_below,
)
from reconstruction.offline.outer import OuterProducts, padded
from reconstruction.offline.patches import PatchedOperator
from reconstruction.offline.sketch import Sketch
from reconstruction.offline.tolerance import Tolerance
from reconstruction.setup.config import ReductionConfig

# Below these sizes the bounds of each step are as quick as measuring, and need no luck.
_FEWEST_PAIRS = 10_000
_FEWEST_NODES = 2_000
# Each step of the measurement solves twice for every optode of the side that has fewer.
_MOST_SOLVES = 1024
# Up to these sizes, solving for every optode of the other side is cheaper than a range finder.
_MOST_WHOLE = 3000
_MOST_WHOLE_BYTES = 3e9
_SOLVE_COST = 5  # the time that an entry of the factor takes, over one of stored fields
_SOLVES_TOGETHER = 192
# What different views drop lies partly at different nodes: it grows as this power of their number.
_OVERLAP = 0.75
_MOST_ROUNDING = 0.05  # of δ²


@dataclass(frozen=True)
class TensorReduction:
    """The modes Q_x and Q_m, and T_N. The norm of c is Σ w · `penalty` · c²."""

    source_modes: Floats
    detector_modes: Floats
    reduced: Reduced
    certificate: Certificate
    penalty: Floats


@serial_blas()
def reduce_tensor(
    problem: Problem,
    factors: list[Factor],
    settings: ReductionConfig,
    sensitivity: bool,
    memory: Memory,
    progress: Progress,
) -> TensorReduction:
    """`factors` is emptied, so that each can be freed as soon as it has served."""
    task = _Task(problem, settings, sensitivity, memory, progress)
    progress(MODES_STEP, 0.0)
    if task.is_worth_measuring() and task.fits_single_precision(factors):
        if found := task.by_measuring(factors):
            return found
        factors = fields.factorise(problem, memory, progress)
    return task.by_bounding(factors)


class _Task:
    """One operator to reduce, and the two routes to its certificate."""

    def __init__(
        self,
        problem: Problem,
        settings: ReductionConfig,
        sensitivity: bool,
        memory: Memory,
        progress: Progress,
    ) -> None:
        self._problem, self._sensitivity = problem, sensitivity
        self._memory, self._progress = memory, progress
        self._goal = Tolerance(settings)
        self._rng = np.random.default_rng(settings.seed)
        # A view in which no beam or no pixel meets the body is no part of the operator.
        self._in_use = [
            _loaded(v.sources).any() and _loaded(v.detectors).any() for v in problem.views
        ]
        self._views = list(compress(problem.views, self._in_use))
        if not self._views:
            raise FluostreamError(NO_LIGHT)
        self._support = np.flatnonzero(problem.support)
        self._mass = problem.mesh.lumped_mass[self._support]

    def is_worth_measuring(self) -> bool:
        """Flat meshes need few modes and landmarks by any bound, and so do few optodes."""
        fewer, more = sorted(map(len, _sides(self._views[0])))
        return (
            self._goal.settings.method == "landmarks"
            and self._problem.mesh.dimension == 3
            and self._problem.has_point_optodes
            and fewer <= _MOST_SOLVES
            and len(self._views) * fewer * more >= _FEWEST_PAIRS
            and len(self._support) >= _FEWEST_NODES
        )

    def fits_single_precision(self, factors: list[Factor]) -> bool:
        """Whether float32 has the range and the digits, judging by a few random mixtures."""
        u, v = (
            fields.OptodeFields(factor, side, self._support).apply(
                self._rng.standard_normal((len(side), 16)) / 4
            )
            for factor, side in zip(factors, _sides(self._views[0]), strict=True)
        )
        squares = squared_rows(u), squared_rows(v)
        weights = self._mass / node_penalty(squares[0] * squares[1], self._sensitivity)
        norm = norm_from_below(OuterProducts([u], [v]), weights)
        size = np.sqrt(weights @ (squares[0] * squares[1]))
        rounding = 2 * measured.SINGLE_ROUNDING * size / (self._goal.share_of(norm) * norm)
        in_range = all(1e-20 < side.max() < 1e20 for side in squares)
        return bool(in_range and rounding <= _MOST_ROUNDING)

    def by_measuring(self, factors: list[Factor]) -> TensorReduction | None:
        rounded = [factors.pop(0).in_single_precision(in_place=True) for _ in range(2)]
        sketches, whole = [], []
        together = max(_SOLVES_TOGETHER // min(map(len, _sides(self._views[0]))), 1)
        for group in blocks(len(self._views), together):
            of_group, operator = self._in_single_precision(rounded, self._views[group])
            sketches += of_group
            whole.append(operator)
        del rounded, of_group
        modes = self._modes(sketches, measured.MODES_SHARE / len(sketches) ** _OVERLAP)
        found = measured.reduce_and_measure(
            modes, whole, self._goal, self._rng, self._memory, self._progress
        )
        if found is None:
            return None
        sources = list(map(_among_all, modes.sources, [view.sources for view in self._views]))
        detectors = list(map(_among_all, modes.detectors, [view.detectors for view in self._views]))
        return self._stacked(sources, detectors, *found, modes.penalty)

    def _in_single_precision(
        self, factors: list[Factor], views: Sequence[View]
    ) -> tuple[list[tuple[Sketch, Sketch]], measured.Unreduced]:
        """These views' sketches, and their T in the form in which it is quickest to apply."""
        nodes = len(self._support)
        sides = [
            [side[_loaded(side)] for side in of_views]
            for of_views in zip(*map(_sides, views), strict=True)
        ]
        fewer, more = sorted(range(2), key=lambda side: sum(map(len, sides[side])))
        most = min(_MOST_WHOLE, _MOST_WHOLE_BYTES / (4 * nodes * len(self._views)))

        def sketch(side: int, optodes: Optodes) -> Sketch:
            light = fields.OptodeFields(factors[side], optodes, self._support)
            whole = side == fewer or light.count <= most
            return Sketch(light, nodes, self._rng, self._memory, whole=whole)

        sketches = [[sketch(side, optodes) for optodes in sides[side]] for side in range(2)]
        of_views = list(zip(*sketches, strict=True))
        other = fields.OptodeFields(factors[more], joined(sides[more]), self._support)
        cheaper_stored = other.count <= min(most, _SOLVE_COST * factors[more].entries / nodes)
        if cheaper_stored and len(views) == 1:
            u, v = of_views[0]
            return of_views, PatchedOperator(
                fewer=sketches[fewer][0].panels[0],
                more=sketches[more][0].panels[0],
                fewer_are_sources=fewer == 0,
                points=self._problem.mesh.points[self._support],
                weights=self._mass / node_penalty(u.captured * v.captured, self._sensitivity),
                share=measured.PATCHES_ERROR,
            )
        return of_views, measured.WholeOperator(
            fields=np.hstack([kept.panels[0] for kept in sketches[fewer]]),
            fields_of_sources=fewer == 0,
            other=other,
            views=list(zip(_places(sides[more]), _places(sides[fewer]), strict=True)),
        )

    def by_bounding(self, factors: list[Factor]) -> TensorReduction:
        bases = fields.orthonormal_bases(*_sides(self._views[0]))

        def sketches(side: int) -> list[Sketch]:
            factor, found = factors.pop(0), []
            for view in self._views:
                light = fields.OptodeFields(factor, _sides(view)[side], self._support)
                orthonormal = fields.OrthonormalFields(light, bases[side])
                found.append(Sketch(orthonormal, len(self._support), self._rng, self._memory))
            return found

        views = list(zip(sketches(0), sketches(1), strict=True))
        modes = self._modes(views, reduction.MODES_SHARE / len(views))
        found = reduction.reduce(modes, self._goal, self._rng, self._memory, self._progress)
        sources = list(map(bases[0].times, modes.sources))
        detectors = list(map(bases[1].times, modes.detectors))
        return self._stacked(sources, detectors, *found, modes.penalty)

    def _modes(self, views: Sequence[tuple[Sketch, Sketch]], share: float) -> Modes:
        return find_modes(views, self._mass, self._sensitivity, self._goal, share, self._progress)

    def _stacked(
        self,
        sources: list[Floats],
        detectors: list[Floats],
        reduced: Reduced,
        certificate: Certificate,
        penalty: Floats,
    ) -> TensorReduction:
        """The modes and terms of all views, with zeros for those that are not in use."""

        def of_all(parts: Sequence[Floats]) -> list[Floats]:
            remaining = iter(parts)
            return [next(remaining) if used else np.zeros_like(parts[0]) for used in self._in_use]

        detector_terms, source_terms = (
            np.hstack(of_all(side)) for side in zip(*reduced.terms, strict=True)
        )
        reduced = replace(
            reduced,
            detector_terms=detector_terms,
            source_terms=source_terms,
            view_count=len(self._in_use),
        )
        source_modes, detector_modes = (
            np.ascontiguousarray(np.vstack(of_all(padded(side)))) for side in (sources, detectors)
        )
        return TensorReduction(source_modes, detector_modes, reduced, certificate, penalty)


def _sides(view: View) -> tuple[Optodes, Optodes]:
    return view.sources, view.detectors


def _places(parts: Sequence[Optodes]) -> list[slice]:
    """Where each part is found once they are joined."""
    return [slice(*ends) for ends in pairwise(accumulate(map(len, parts), initial=0))]


def _loaded(optodes: Optodes) -> Bools:
    """Which optodes have a load. Pixels beside the body, for one, have none."""
    return np.asarray(abs(optodes.loads).sum(axis=0) > 0)


def _among_all(modes: Floats, optodes: Optodes) -> Floats:
    """The same modes, with a row of zeros for each optode that has no load."""
    rows = np.zeros((len(optodes), modes.shape[1]))
    rows[_loaded(optodes)] = modes
    return rows

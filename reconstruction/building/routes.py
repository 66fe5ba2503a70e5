"""Reduce a problem's operator through its source and detector modes, by the cheaper route."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from reconstruction.core.arrays import Bools, Floats, squared_rows
from reconstruction.core.memory import Memory
from reconstruction.core.progress import Progress
from reconstruction.core.threads import serial_blas
from reconstruction.forward import fields
from reconstruction.forward.multifrontal import Factor
from reconstruction.forward.optodes import Optodes
from reconstruction.forward.problem import Problem
from reconstruction.model.reduced import Certificate, Reduced
from reconstruction.offline import measured, reduction
from reconstruction.offline.goal import Goal
from reconstruction.offline.modes import MODES_STEP, find_modes, node_penalty, norm_from_below
from reconstruction.offline.sketch import Fields, Sketch
from reconstruction.setup.config import ReductionConfig

# Below these sizes the bounds of each step are as quick as measuring, and need no luck.
_FEWEST_PAIRS = 10_000
_FEWEST_NODES = 2_000
# Each step of the measurement solves twice for every optode of the side that has fewer.
_MOST_SOLVES = 1024
# Up to these sizes, solving for every optode of the other side is cheaper than a range finder.
_MOST_WHOLE = 3000
_MOST_WHOLE_BYTES = 3e9
_SOLVE_COST = 3  # the time that an entry of the factor takes, over one of stored fields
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
        self._goal = Goal(settings)
        self._rng = np.random.default_rng(settings.seed)
        self._optodes = problem.sources, problem.detectors
        self._support = np.flatnonzero(problem.support)
        self._mass = problem.mesh.lumped_mass[self._support]

    def is_worth_measuring(self) -> bool:
        """Flat meshes need few modes and landmarks by any bound, and so do few optodes."""
        fewer, more = sorted(len(side) for side in self._optodes)
        return (
            self._goal.settings.method == "landmarks"
            and self._problem.mesh.dimension == 3
            and self._problem.has_point_optodes
            and fewer <= _MOST_SOLVES
            and fewer * more >= _FEWEST_PAIRS
            and len(self._support) >= _FEWEST_NODES
        )

    def fits_single_precision(self, factors: list[Factor]) -> bool:
        """Whether float32 has the range and the digits, judging by a few random mixtures."""
        u, v = (
            fields.OptodeFields(factor, side, self._support).apply(
                self._rng.standard_normal((len(side), 16)) / 4
            )
            for factor, side in zip(factors, self._optodes, strict=True)
        )
        squares = squared_rows(u), squared_rows(v)
        weights = self._mass / node_penalty(squares[0] * squares[1], self._sensitivity)
        norm = norm_from_below(u, v, weights)
        size = np.sqrt(weights @ (squares[0] * squares[1]))
        rounding = 2 * measured.SINGLE_ROUNDING * size / (self._goal.share_of(norm) * norm)
        in_range = all(1e-20 < side.max() < 1e20 for side in squares)
        return bool(in_range and rounding <= _MOST_ROUNDING)

    def by_measuring(self, factors: list[Factor]) -> TensorReduction | None:
        sketches, whole = self._in_single_precision(factors)
        modes = find_modes(
            sketches,
            self._mass,
            self._sensitivity,
            self._goal,
            measured.MODES_SHARE,
            self._progress,
        )
        found = measured.reduce_and_measure(
            modes, whole, self._goal, self._rng, self._memory, self._progress
        )
        if found is None:
            return None
        source_modes = _among_all(modes.sources, self._problem.sources)
        detector_modes = _among_all(modes.detectors, self._problem.detectors)
        return TensorReduction(source_modes, detector_modes, *found, modes.penalty)

    def _in_single_precision(
        self, factors: list[Factor]
    ) -> tuple[tuple[Sketch, Sketch], measured.WholeOperator]:
        """The sketches, and T in the form in which it is quickest to apply."""
        nodes = len(self._support)
        rounded = [factors.pop(0).in_single_precision(in_place=True) for _ in self._optodes]
        sides = [
            fields.OptodeFields(factor, _loaded_only(optodes), self._support)
            for factor, optodes in zip(rounded, self._optodes, strict=True)
        ]
        fewer, more = sorted(range(2), key=lambda side: sides[side].count)
        most = max(min(_MOST_WHOLE, _MOST_WHOLE_BYTES / (4 * nodes)), sides[fewer].count)
        u, v = (
            Sketch(side, nodes, self._rng, self._memory, whole=side.count <= most) for side in sides
        )
        other: Fields = sides[more]
        if other.count <= min(most, _SOLVE_COST * rounded[more].entries / nodes):
            other = measured.StoredFields((u, v)[more].panels[0])
        return (u, v), measured.WholeOperator((u, v)[fewer].panels[0], fewer == 0, other)

    def by_bounding(self, factors: list[Factor]) -> TensorReduction:
        bases = [fields.OrthonormalBasis(side.gram) for side in self._optodes]

        def sketch(side: int) -> Sketch:
            light = fields.OptodeFields(factors.pop(0), self._optodes[side], self._support)
            orthonormal = fields.OrthonormalFields(light, bases[side])
            return Sketch(orthonormal, len(self._support), self._rng, self._memory)

        modes = find_modes(
            (sketch(0), sketch(1)),
            self._mass,
            self._sensitivity,
            self._goal,
            reduction.MODES_SHARE,
            self._progress,
        )
        found = reduction.reduce(modes, self._goal, self._rng, self._memory, self._progress)
        source_modes = np.ascontiguousarray(bases[0].times(modes.sources))
        detector_modes = np.ascontiguousarray(bases[1].times(modes.detectors))
        return TensorReduction(source_modes, detector_modes, *found, modes.penalty)


def _loaded(optodes: Optodes) -> Bools:
    """Which optodes have a load. Pixels beside the body, for one, have none."""
    return np.asarray(abs(optodes.loads).sum(axis=0) > 0)


def _loaded_only(optodes: Optodes) -> Optodes:
    kept = _loaded(optodes)
    loads = csr_array(optodes.loads[:, kept])
    return Optodes(optodes.positions[kept], loads, None, optodes.live[kept])


def _among_all(modes: Floats, optodes: Optodes) -> Floats:
    """The same modes, with a row of zeros for each optode that has no load."""
    padded = np.zeros((len(optodes), modes.shape[1]))
    padded[_loaded(optodes)] = modes
    return padded

"""Measure a model's true error, and work out again what it stores, from its file alone.

The full problem is solved afresh in float64, and Lanczos iteration finds the norm of T - Q_N T
from explicit residuals in data space: no sketch, Gram matrix or bound of the build is involved.
"""

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse.linalg import LinearOperator, eigsh

from reconstruction.building.plan import WeightRule
from reconstruction.building.weighting import factored_weights, pair_weights
from reconstruction.core.arrays import Floats, blocks
from reconstruction.core.memory import Memory
from reconstruction.core.progress import Progress, silent
from reconstruction.core.threads import in_parallel, serial_blas, summed
from reconstruction.forward.checked import CheckedSolver
from reconstruction.forward.optodes import Optodes
from reconstruction.forward.problem import Problem
from reconstruction.model.data_space import TableSpace
from reconstruction.model.model import Model
from reconstruction.store.hdf5 import Reader, read_file
from reconstruction.store.model_file import load_model
from reconstruction.store.problem_file import read_problem

_PROBES = 32
_EXACT_WORK = 1e10  # nodes × sources × detectors up to which the light of every optode is kept
_MOST_SOLVES = 1024  # beyond that work, T is applied by solves if one side has no more optodes
_MOST_DEFECT = 1e-2
_MOST_MISMATCH = 1e-4


@dataclass(frozen=True)
class Verification:
    """What `verify_model` found.

    `error` is ‖T - Q_N T‖ as measured: `exact`, or with the modes' tail sampled by probes.
    `defect` is how far the modes, P_N, the synthesis basis and the norm of c are from what they
    claim to be. The mismatches are the largest relative ones of the stored tables.
    """

    error: float
    error_bound: float
    tolerance: float
    defect: float
    exact: bool
    excitation_mismatch: float = 0.0
    weights_mismatch: float = 0.0

    @property
    def faults(self) -> list[str]:
        """What does not hold, in words."""
        checks = (
            (self.error, self.error_bound, "the error exceeds the bound"),
            (self.defect, _MOST_DEFECT, "the bases are off by {:.2g}"),
            (self.excitation_mismatch, _MOST_MISMATCH, "the stored excitation is off by {:.2g}"),
            (self.weights_mismatch, _MOST_MISMATCH, "the stored weights are off by {:.2g}"),
        )
        return [words.format(found) for found, most, words in checks if not found <= most]

    @property
    def holds(self) -> bool:
        return not self.faults


@serial_blas()
def verify_model(path: str | PathLike[str], *, progress: Progress = silent) -> Verification:
    """Check the error bound, the modelled excitation and the weights stored in a model file."""
    model, rng = load_model(path), np.random.default_rng()
    with read_file(Path(path), "model") as file:
        problem = read_problem(file, model)
        rule = _stored_rule(file, model)
    progress("Assembling", None)
    matrices = problem.matrices()
    progress("Factorising", None)
    excitation = emission = CheckedSolver(matrices[0], problem.mesh.points, model.support)
    if matrices[1] is not matrices[0]:
        emission = CheckedSolver(matrices[1], problem.mesh.points, model.support)

    stored_light, light = model.compression.preprocessing.excitation, None
    excitation_mismatch = 0.0
    if stored_light is not None:
        progress("Modelling the excitation light", None)
        loads = [(view.sources.loads, view.detectors.loads) for view in problem.views]
        light = np.vstack([excitation.direct_light(*of_view) for of_view in loads])
        excitation_mismatch = _mismatch(stored_light[np.arange(len(light))], light)
    progress("Solving for the optodes", None)
    operator = _Operator(model, problem, excitation, emission, rng)
    progress("Measuring the error", None)
    return Verification(
        error=_error(model, operator),
        error_bound=model.certificate.error_bound,
        tolerance=model.certificate.tolerance,
        defect=_defect(model, operator, rng),
        exact=operator.exact,
        excitation_mismatch=excitation_mismatch,
        weights_mismatch=_weights_mismatch(model, rule, problem, light, operator),
    )


def _stored_rule(file: Reader, model: Model) -> WeightRule:
    """Files of format version 2 do not hold the constants, and were built with these."""
    constants = file.get("weights_power", 0.8), file.get("weights_camera_range", 1e-3)
    return WeightRule(model.compression.space.weighting, *constants)


class _Side:
    """The light of the sources or the detectors, in an orthonormal basis that holds the `modes`.

    With `sample`, probes stand in for all that lies beyond the modes. Without `keep`, no light is
    kept, and each product solves.
    """

    def __init__(
        self,
        solver: CheckedSolver,
        optodes: Optodes,
        modes: Floats,
        sample: np.random.Generator | None,
        keep: bool,
    ) -> None:
        self._solver, self._loads = solver, optodes.loads
        upper = None if optodes.gram is None else cholesky(optodes.gram.toarray())
        self.modes = modes if upper is None else upper @ modes
        count, rank = modes.shape
        # A view that needs fewer modes than another has columns of zeros.
        identity = np.diag(1.0 * modes.any(axis=0))
        self.defect = float(np.abs(self.modes.T @ self.modes - identity).max())
        self.sampled = sample is not None and count - rank > _PROBES
        self.fields: Floats | None = None
        if not keep:
            return
        if sample is not None and self.sampled:
            rest = sample.standard_normal((count, _PROBES)) / np.sqrt(_PROBES)
            basis = np.hstack([self.modes, rest - self.modes @ (self.modes.T @ rest)])
            self.modes = np.eye(rank + _PROBES, rank)
        else:
            basis = np.eye(count)
        self.fields = solver.fields(
            self._loads, basis if upper is None else solve_triangular(upper, basis)
        )

    def read(self, other: Floats, density: Floats) -> Floats:
        """(these optodes, the others), from the other side's fields."""
        if (fields := self.fields) is None:
            return self._solver.readings(self._loads, density[:, None] * other)
        pieces = blocks(len(density), 2048)
        return summed(lambda rows: fields[rows].T @ (density[rows, None] * other[rows]), pieces)

    def spread(self, other: Floats, data: Floats) -> Floats:
        """The adjoint of `read`."""
        if (fields := self.fields) is None:
            return np.asarray(np.vecdot(self._solver.fields(self._loads, data), other))
        pieces = blocks(len(other), 2048)
        parts = in_parallel(lambda rows: np.vecdot(fields[rows] @ data, other[rows]), pieces)
        return np.concatenate(list(parts))


@dataclass(frozen=True)
class _View:
    """One block of T, without pair weights. The side with fewer optodes has kept its light."""

    sources: _Side
    detectors: _Side
    by_detectors: bool

    def read(self, density: Floats) -> Floats:
        """Vᵀ diag(density) U."""
        if self.by_detectors:
            return self.sources.read(self._kept(self.detectors), density).T
        return self.detectors.read(self._kept(self.sources), density)

    def spread(self, data: Floats) -> Floats:
        if self.by_detectors:
            return self.sources.spread(self._kept(self.detectors), data.T)
        return self.detectors.spread(self._kept(self.sources), data)

    @staticmethod
    def _kept(side: _Side) -> Floats:
        assert side.fields is not None
        return side.fields


class _Operator:
    """The operator W ∘ T, from images of Euclidean norm to the views' data side by side."""

    def __init__(
        self,
        model: Model,
        problem: Problem,
        excitation: CheckedSolver,
        emission: CheckedSolver,
        rng: np.random.Generator,
    ) -> None:
        space = model.compression.space
        self.mass = problem.mesh.lumped_mass[model.support]
        self._scale = self.mass / np.sqrt(model.norm_weights)
        is_table = isinstance(space, TableSpace)
        self._table = space.weights().T if is_table else 1.0
        sources, detectors = problem.sources, problem.detectors
        if space.source_weights is not None and space.detector_weights is not None:
            sources = sources.scaled(space.source_weights)
            detectors = detectors.scaled(space.detector_weights)

        counts = len(sources), len(detectors)
        small = is_table or len(self.mass) * counts[0] * counts[1] <= _EXACT_WORK
        few = min(counts) <= _MOST_SOLVES * space.view_count
        solving = not small and problem.has_point_optodes and few
        sample = None if small or solving else rng
        by_detectors = counts[0] > counts[1]
        keeps = [not solving or side == by_detectors for side in (0, 1)]
        columns = min(counts) if solving else sum(counts)
        if sample:
            modes = space.source_modes.shape[1] + space.detector_modes.shape[1]
            columns = space.view_count * (modes + 2 * _PROBES)
        size = 8 * len(self.mass) * columns
        Memory().require(size, "verifying this model", "Verify it on a larger host.")
        self._views = [
            _View(
                _Side(excitation, sources[s], space.source_modes[s], sample, keeps[0]),
                _Side(emission, detectors[d], space.detector_modes[d], sample, keeps[1]),
                by_detectors,
            )
            for s, d in ((block.sources, block.detectors) for block in space.blocks)
        ]
        self.sides = [side for view in self._views for side in (view.sources, view.detectors)]
        self.exact = not any(side.sampled for side in self.sides)

    def unweighted(self, density: Floats) -> Floats:
        """Vᵀ diag(density) U, without the table of pair weights."""
        return np.hstack([view.read(density) for view in self._views])

    def __call__(self, image: Floats) -> Floats:
        return np.asarray(self._table * self.unweighted(self._scale * image))

    def adjoint(self, data: Floats) -> Floats:
        images = [view.spread(part) for view, part in self._by_view(self._table * data)]
        return np.asarray(self._scale * np.sum(images, axis=0))

    def in_modes(self, data: Floats) -> Floats:
        parts = self._by_view(data)
        return np.hstack([v.detectors.modes.T @ (part @ v.sources.modes) for v, part in parts])

    def from_modes(self, matrix: Floats) -> Floats:
        parts = self._by_view(matrix)
        return np.hstack([v.detectors.modes @ (part @ v.sources.modes.T) for v, part in parts])

    def _by_view(self, data: Floats) -> list[tuple[_View, Floats]]:
        return list(zip(self._views, np.hsplit(data, len(self._views)), strict=True))


def _error(model: Model, operator: _Operator) -> float:
    reduced, bound = model.reduced, model.certificate.error_bound
    nodes = len(model.support)

    def squared_residual(image: Floats) -> Floats:
        data = operator(image.ravel())
        for _ in range(2):
            kept = reduced.expand(reduced.coordinates(operator.in_modes(data)))
            data -= operator.from_modes(kept)
        return operator.adjoint(data) / bound**2

    if nodes < 3:
        largest = np.linalg.norm([squared_residual(unit) for unit in np.eye(nodes)], 2)
    else:
        # The shift keeps the iteration going when nothing is left but round-off.
        shifted = LinearOperator(
            (nodes, nodes), lambda x: squared_residual(x) + 1e-4 * x.ravel(), dtype=float
        )
        largest = eigsh(shifted, k=1, tol=2e-3, return_eigenvectors=False)[0] - 1e-4
    return float(np.sqrt(max(float(largest), 0)) * bound)


def _defect(model: Model, operator: _Operator, rng: np.random.Generator) -> float:
    """Each weak direction counts as much as each strong one in these identities."""
    reduced, values = model.reduced, model.singular_values
    roots = np.sqrt(model.norm_weights)
    probe = rng.standard_normal(reduced.rank)
    image = roots * (probe.astype(np.float32) @ reduced.synthesis_basis)
    seen = reduced.coordinates(operator.in_modes(operator(image)))
    echoes = (
        reduced.coordinates(reduced.expand(probe)) - probe,
        reduced.synthesis_basis @ (roots * image).astype(np.float32) - probe,
        (seen - values * probe) / np.hypot(values, 1e-4 * values[0]),
    )
    defects = [np.linalg.norm(echo) / np.linalg.norm(probe) for echo in echoes]
    return float(np.max([*(side.defect for side in operator.sides), *defects]))


def _weights_mismatch(
    model: Model, rule: WeightRule, problem: Problem, light: Floats | None, operator: _Operator
) -> float:
    space, measured = model.compression.space, model.compression.preprocessing.measured
    if isinstance(space, TableSpace):
        glow = operator.unweighted(operator.mass).T
        return _mismatch(space.weights(), pair_weights(rule, problem, light, measured, glow))
    sources, detectors = factored_weights(rule, problem, light, measured) or (None, None)
    fresh = replace(space, source_weights=sources, detector_weights=detectors)
    return _mismatch(space.weights(), fresh.weights())


def _mismatch(stored: Floats, fresh: Floats) -> float:
    """The largest relative difference. Values far below a source's greatest may be round-off."""
    floor = 1e-9 * np.abs(fresh).max(axis=1, keepdims=True) + 1e-30 * np.abs(fresh).max()
    return float((np.abs(stored - fresh) / (np.abs(fresh) + floor)).max())

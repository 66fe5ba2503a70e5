"""Measure a model's true error, and work out again what it stores, from its file alone.

The full problem is solved afresh in float64, and Lanczos iteration finds the norm of T - Q_N T
from explicit residuals in data space: no sketch, Gram matrix or bound of the build is involved.
"""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, eigsh

from reconstruction.core.arrays import Floats, blocks
from reconstruction.core.memory import Memory
from reconstruction.core.progress import Progress, silent
from reconstruction.core.threads import in_parallel, serial_blas, summed
from reconstruction.forward.checked import CheckedSolver
from reconstruction.forward.optodes import Optodes
from reconstruction.forward.problem import Problem
from reconstruction.model.model import Model
from reconstruction.store.hdf5 import read_file
from reconstruction.store.model_file import load_model
from reconstruction.store.problem_file import read_problem
from reconstruction.weighting import factored_weights, pair_table

_PROBES = 32
_EXACT_WORK = 1e10  # nodes × sources × detectors up to which the light of every optode is kept
_MOST_SOLVES = 1024  # beyond that work, T is applied by solves if one side has no more optodes
_MOST_DEFECT = 1e-2
_MOST_MISMATCH = 1e-4


@dataclass(frozen=True)
class Verification:
    """`error` is ‖T - Q_N T‖ as measured: `exact`, or with the modes' tail sampled by probes.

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
    progress("Assembling", None)
    matrices = problem.matrices()
    progress("Factorising", None)
    excitation = emission = CheckedSolver(matrices[0], problem.mesh.points, model.support)
    if matrices[1] is not matrices[0]:
        emission = CheckedSolver(matrices[1], problem.mesh.points, model.support)

    stored_light, light = model.compression.excitation, None
    excitation_mismatch = 0.0
    if stored_light is not None:
        progress("Modelling the excitation light", None)
        light = excitation.direct_light(problem.sources.loads, problem.detectors.loads)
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
        weights_mismatch=_weights_mismatch(model, problem, light, operator),
    )


class _Side:
    """The light of the sources or the detectors, in an orthonormal basis that holds the `modes`.

    With `sample`, probes stand in for all that lies beyond the modes. Without `keep`, no light is
    kept, and each product solves.
    """

    def __init__(
        self,
        solver: CheckedSolver,
        optodes: Optodes,
        weights: Floats | None,
        modes: Floats,
        sample: np.random.Generator | None,
        keep: bool,
    ) -> None:
        self._solver, self._loads = solver, optodes.loads
        if weights is not None:
            self._loads = csr_array(optodes.loads @ diags_array(weights))
        upper = None if optodes.gram is None else cholesky(optodes.gram.toarray())
        self.modes = modes if upper is None else upper @ modes
        count, rank = modes.shape
        self.defect = float(np.abs(self.modes.T @ self.modes - np.eye(rank)).max())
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


class _Operator:
    """W ∘ T, from images of Euclidean norm to data (detectors, sources) in orthonormal bases."""

    def __init__(
        self,
        model: Model,
        problem: Problem,
        excitation: CheckedSolver,
        emission: CheckedSolver,
        rng: np.random.Generator,
    ) -> None:
        rules, weights = model.compression, model.compression.weights
        self.mass = problem.mesh.lumped_mass[model.support]
        self._scale = self.mass / np.sqrt(model.norm_weights)
        counts = len(problem.sources), len(problem.detectors)
        self._table = 1.0 if weights.pairs is None else weights.pairs[np.arange(counts[0])].T
        small = weights.pairs is not None or len(self.mass) * counts[0] * counts[1] <= _EXACT_WORK
        solving = not small and problem.has_point_optodes and min(counts) <= _MOST_SOLVES
        sample = None if small or solving else rng
        self._swapped = counts[0] > counts[1]
        keeps = [not solving or side == self._swapped for side in (0, 1)]
        columns = min(counts) if solving else sum(counts)
        if sample:
            columns = rules.source_modes.shape[1] + rules.detector_modes.shape[1] + 2 * _PROBES
        size = 8 * len(self.mass) * columns
        Memory().require(size, "verifying this model", "Verify it on a larger host.")
        self.sources = _Side(
            excitation, problem.sources, weights.sources, rules.source_modes, sample, keeps[0]
        )
        self.detectors = _Side(
            emission, problem.detectors, weights.detectors, rules.detector_modes, sample, keeps[1]
        )
        self.exact = not (self.sources.sampled or self.detectors.sampled)
        sides = self.sources, self.detectors
        fewer, self._more = sides[::-1] if self._swapped else sides
        assert fewer.fields is not None
        self._fields = fewer.fields

    def unweighted(self, density: Floats) -> Floats:
        """Vᵀ diag(density) U, without the table of pair weights."""
        data = self._more.read(self._fields, density)
        return data.T if self._swapped else data

    def __call__(self, image: Floats) -> Floats:
        return np.asarray(self._table * self.unweighted(self._scale * image))

    def adjoint(self, data: Floats) -> Floats:
        data = self._table * data
        return self._scale * self._more.spread(self._fields, data.T if self._swapped else data)

    def in_modes(self, data: Floats) -> Floats:
        return self.detectors.modes.T @ (data @ self.sources.modes)


def _error(model: Model, operator: _Operator) -> float:
    reduced, bound = model.reduced, model.certificate.error_bound
    nodes = len(model.support)

    def squared_residual(image: Floats) -> Floats:
        data = operator(image.ravel())
        for _ in range(2):
            kept = reduced.expand(reduced.coordinates(operator.in_modes(data)))
            data -= operator.detectors.modes @ (kept @ operator.sources.modes.T)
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
    return float(np.max([operator.sources.defect, operator.detectors.defect, *defects]))


def _weights_mismatch(
    model: Model, problem: Problem, light: Floats | None, operator: _Operator
) -> float:
    rules = model.compression
    if rules.weights.trivial:
        return 0.0
    sources = np.arange(len(problem.sources))
    measured = np.outer(rules.live_sources, rules.live_detectors)
    if rules.links is not None:
        measured &= rules.links[sources]
    kind, stored = rules.weights.kind, rules.weights.of(sources)
    if rules.weights.pairs is None:
        return _mismatch(stored, factored_weights(kind, problem, light, measured).of(sources))
    glow = operator.unweighted(operator.mass).T
    return _mismatch(stored, pair_table(kind, problem, light, measured, glow))


def _mismatch(stored: Floats, fresh: Floats) -> float:
    """The largest relative difference. Values far below a source's greatest may be round-off."""
    floor = 1e-9 * np.abs(fresh).max(axis=1, keepdims=True) + 1e-30 * np.abs(fresh).max()
    return float((np.abs(stored - fresh) / (np.abs(fresh) + floor)).max())

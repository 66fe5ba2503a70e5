"""Light fields of the optodes, as operators that solve only for what is asked of them."""

from functools import cached_property, partial

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse import csr_array

from reconstruction.core.arrays import Floats, Ints, blocks
from reconstruction.core.memory import Memory
from reconstruction.core.progress import Progress, silent
from reconstruction.core.threads import WORKERS, for_each, in_parallel, serial_blas
from reconstruction.forward.dissection import Dissection
from reconstruction.forward.multifrontal import Factor
from reconstruction.forward.optodes import Optodes
from reconstruction.forward.problem import Problem


@serial_blas()
def factorise(problem: Problem, memory: Memory, progress: Progress = silent) -> list[Factor]:
    """The factors of the excitation and the emission system."""
    progress("Assembling", None)
    excitation, emission = problem.matrices()
    distinct = [excitation] if excitation is emission else [excitation, emission]
    progress("Factorising", None)
    dissection = Dissection(problem.mesh.points, abs(excitation) + abs(emission))
    together = len(distinct) if dissection.scratch_bytes < 5e8 else 1
    memory.require(
        len(distinct) * dissection.factor_bytes + together * dissection.scratch_bytes,
        "factorising the finite element systems",
        "Use a coarser mesh.",
    )
    factor = partial(Factor, dissection=dissection)
    factors = list(in_parallel(factor, distinct) if together > 1 else map(factor, distinct))
    return [factors[0], factors[-1]]


class OptodeFields:
    """The fluence U = A⁻¹ · loads on the given `nodes`, for mixtures of the optodes."""

    def __init__(self, factor: Factor, optodes: Optodes, nodes: Ints) -> None:
        self.count = len(optodes)
        self._factor, self._nodes = factor, nodes
        self._touched = np.flatnonzero(np.diff(optodes.loads.indptr))
        self._loads = csr_array(optodes.loads[self._touched])
        self._reach = factor.reach(self._touched)

    def apply(self, mixtures: Floats) -> Floats:
        """(optodes, n) to (nodes, n)."""
        fields = np.empty((len(self._nodes), mixtures.shape[1]), self._factor.dtype)

        def solve(columns: slice) -> None:
            loads = self._loads @ mixtures[:, columns]
            self._factor.solve(
                loads, self._touched, self._nodes, self._reach, out=fields[:, columns]
            )

        for_each(solve, self._shares(mixtures.shape[1]))
        return fields

    def adjoint(self, densities: Floats, scale: Floats | None = None) -> Floats:
        """Uᵀ diag(scale) densities: what the optodes read of light made at the nodes."""

        def solve(columns: slice) -> Floats:
            at_optodes = self._factor.solve(
                densities[:, columns], self._nodes, self._touched, up=self._reach, scale=scale
            )
            return np.asarray(self._loads.T @ at_optodes)

        return np.hstack(list(in_parallel(solve, self._shares(densities.shape[1]))))

    def _shares(self, columns: int) -> list[slice]:
        widest = int(np.clip(2**27 // self._factor.column_bytes // WORKERS, 16, 256))
        if self._factor.dtype == np.float32:
            widest = max(widest, 64)
        rounds = -(-columns // (widest * WORKERS))
        return blocks(columns, max(-(-columns // (max(rounds, 1) * WORKERS)), 8))


class OrthonormalBasis:
    """A basis B of the optodes' span with BᵀSB = I, where S is their inner product."""

    def __init__(self, gram: csr_array | None) -> None:
        self._gram = gram

    @cached_property
    def _upper(self) -> Floats:
        assert self._gram is not None
        return np.asarray(cholesky(self._gram.toarray(), overwrite_a=True, check_finite=False))

    def times(self, matrix: Floats, *, transposed: bool = False) -> Floats:
        """B or Bᵀ times `matrix`."""
        if self._gram is None:
            return matrix
        return np.asarray(
            solve_triangular(self._upper, matrix, trans=int(transposed), check_finite=False)
        )


def orthonormal_bases(sources: Optodes, detectors: Optodes) -> list[OrthonormalBasis]:
    """One for each side. Sides with the same inner product share theirs, which is dense."""
    a, b = sources.gram, detectors.gram
    if a is not None and b is not None and a.shape == b.shape and not (a != b).nnz:
        return [OrthonormalBasis(a)] * 2
    return [OrthonormalBasis(a), OrthonormalBasis(b)]


class OrthonormalFields:
    """The optodes' fluence in an orthonormal basis, as the reduction needs them."""

    def __init__(self, fields: OptodeFields, basis: OrthonormalBasis) -> None:
        self.count = fields.count
        self._fields, self._basis = fields, basis

    def apply(self, mixtures: Floats) -> Floats:
        return self._fields.apply(self._basis.times(mixtures))

    def adjoint(self, densities: Floats, scale: Floats) -> Floats:
        return self._basis.times(self._fields.adjoint(densities, scale), transposed=True)


def direct_light(factor: Factor, sources: Optodes, detectors: Optodes) -> Floats:
    """The excitation light that each detector reads of each source, (detectors, sources)."""
    if len(detectors) < len(sources):
        return direct_light(factor, detectors, sources).T
    nodes = np.flatnonzero(np.diff(detectors.loads.indptr))
    fields, reading = OptodeFields(factor, sources, nodes), detectors.loads[nodes].T
    light = np.empty((len(detectors), len(sources)))
    for columns in blocks(len(sources), 16 * WORKERS):
        light[:, columns] = reading @ fields.apply(unit_columns(len(sources), columns))
    return light


def excitation_table(factor: Factor, problem: Problem) -> Floats:
    """The same for every view, as a table of pairs: sources × detectors."""
    views = [direct_light(factor, view.sources, view.detectors) for view in problem.views]
    return np.ascontiguousarray(np.hstack(views).T)


def unit_columns(count: int, columns: slice) -> Floats:
    """Those columns of the identity matrix."""
    return np.eye(count, columns.stop - columns.start, -columns.start)

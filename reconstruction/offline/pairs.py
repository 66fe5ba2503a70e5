"""The reduction of W ∘ T for pair weights W that do not factor.

Such an operator has no tensor structure, so its columns are formed block by block. With few pairs
their Gram matrix is decomposed whole. With many, the data are first projected onto the columns of
landmark nodes, drawn where the most is still lost.
"""

from dataclasses import dataclass

import numpy as np

from reconstruction.core.arrays import Floats, Ints, blocks, squared_rows
from reconstruction.core.errors import FluostreamError
from reconstruction.core.memory import Memory
from reconstruction.core.products import add_gram, product
from reconstruction.core.progress import Progress, silent
from reconstruction.core.threads import for_each, summed
from reconstruction.model.reduced import Certificate, ReducedPairs
from reconstruction.offline.lanczos import Hint, stays_below_one
from reconstruction.offline.modes import node_penalty
from reconstruction.offline.tolerance import Tolerance
from reconstruction.offline.truncation import certify, rank_above

_WHOLE_PAIRS = 2000
_SELECTION_SHARE = 0.25  # of the squared tolerance
_ROUNDING = 16 * np.finfo(float).eps
_RISK = 1e-12
_LOOSER = "Raise the tolerance, or use fewer optodes or larger bins."


class WeightedOperator:
    """The operator W ∘ T in orthonormal bases, from each view's fields u, v (nodes, optodes).

    Its rows are the pairs whose weight (detectors, sources of all views) is not zero.
    """

    def __init__(
        self, u: list[Floats], v: list[Floats], weights: Floats, mass: Floats, sensitivity: bool
    ) -> None:
        self.weights = weights
        self.pairs = detectors, sources = np.nonzero(weights)
        by_view = zip(u, v, np.hsplit(weights, len(u)), strict=True)
        squares = np.sum([np.vecdot(v_b**2 @ w_b**2, u_b**2) for u_b, v_b, w_b in by_view], axis=0)
        self.penalty = node_penalty(squares, sensitivity)
        self.energies = squares * mass / self.penalty
        self._u = np.hstack(u) * np.sqrt(mass / self.penalty)[:, None]
        self._v = v
        # Each pair's detector among those of all views.
        self._detectors = detectors + len(weights) * (sources // u[0].shape[1])
        self.shape = len(sources), len(mass)
        self.pieces = blocks(len(mass), max(2**21 // self.shape[0], 128))

    def columns(self, nodes: slice | Ints) -> Floats:
        """As rows, (nodes, pairs)."""
        values: Floats = np.hstack([v[nodes] for v in self._v]).take(self._detectors, axis=1)
        values *= self._u[nodes].take(self.pairs[1], axis=1)
        values *= self.weights[self.pairs]
        return values

    def adjoint(self, data: Floats) -> Floats:
        """For several data (pairs, n) at once: (n, nodes)."""
        images = np.empty((data.shape[1], self.shape[1]))

        def fill(nodes: slice) -> None:
            images[:, nodes] = (self.columns(nodes) @ data).T

        for_each(fill, self.pieces)
        return images

    def back_and_forth(self, data: Floats) -> Floats:
        """T T* for one vector of data."""
        matrix = np.zeros(self.weights.shape)
        matrix[self.pairs] = data
        matrix *= self.weights

        matrices = np.hsplit(matrix, len(self._v))

        def share(nodes: slice) -> Floats:
            u, v = np.hsplit(self._u[nodes], len(matrices)), [v_b[nodes] for v_b in self._v]
            image = np.vecdot(np.hstack(list(map(np.matmul, v, matrices))), self._u[nodes])
            return np.hstack(
                [v_b.T @ (image[:, None] * u_b) for u_b, v_b in zip(u, v, strict=True)]
            )

        return (summed(share, blocks(self.shape[1], 2048)) * self.weights)[self.pairs]


@dataclass(frozen=True)
class _Subspace:
    """Orthonormal data (pairs, r), with None for all; T T* in them; a bound on the rest."""

    basis: Floats | None
    gram: Floats
    squared_error: float
    risk: float


def reduce_pairs(
    operator: WeightedOperator,
    mass: Floats,
    goal: Tolerance,
    rng: np.random.Generator,
    memory: Memory,
    progress: Progress,
) -> tuple[ReducedPairs, Certificate]:
    """The smallest truncation whose bound is within the tolerance."""
    if operator.shape[0] <= _WHOLE_PAIRS:
        subspace = _all_pairs(operator)
    else:
        subspace = _landmark_subspace(operator, goal, rng, memory, progress)
    progress("Recompressing", None)
    values, vectors = np.linalg.eigh(subspace.gram)
    values = np.append(np.maximum(values[::-1], 0), 0)
    goal.for_norm(float(np.sqrt(values[0])))
    rounding = _ROUNDING * float(operator.energies.sum())
    room = goal.value**2 - subspace.squared_error - rounding
    if room <= 0:
        raise FluostreamError(f"float64 cannot certify the tolerance {goal.value:.3g}; raise it.")
    rank = rank_above(values, room)
    left = np.ascontiguousarray(vectors[:, ::-1][:, :rank])
    left = left if subspace.basis is None else product(subspace.basis, left)

    progress("Forming the synthesis basis", None)
    memory.require(12 * rank * len(mass), "the synthesis basis", _LOOSER)
    singular_values = np.sqrt(values[:rank])
    basis = operator.adjoint(left / singular_values)
    basis /= np.sqrt(mass * operator.penalty)
    projection = np.zeros((*operator.weights.shape, rank))
    projection[operator.pairs] = left
    certificate = certify(
        "pairs",
        values,
        rank,
        goal.value,
        selection=subspace.squared_error,
        rounding=rounding,
        risk=subspace.risk,
    )
    return ReducedPairs(projection, singular_values, basis.astype(np.float32)), certificate


def _all_pairs(operator: WeightedOperator) -> _Subspace:
    gram = np.zeros((operator.shape[0],) * 2)
    for nodes in blocks(operator.shape[1], 4096):
        add_gram(gram, operator.columns(nodes))
    return _Subspace(None, gram, 0.0, 0.0)


def _landmark_subspace(
    operator: WeightedOperator,
    goal: Tolerance,
    rng: np.random.Generator,
    memory: Memory,
    progress: Progress,
) -> _Subspace:
    pairs, nodes = operator.shape
    basis, seen = np.empty((pairs, 0)), np.empty((0, nodes))
    lost, risk = operator.energies, 0.0
    while True:
        progress("Choosing landmarks", None)
        odds = np.where(lost > _ROUNDING * operator.energies, lost, 0)
        count = min(int(np.clip(len(seen) // 2, 128, 512)), int(np.count_nonzero(odds)))
        size = 16 * (len(seen) + count) * (pairs + nodes)
        memory.require(size, f"going beyond {len(seen)} landmarks", _LOOSER)
        if count:
            chosen = rng.choice(nodes, count, replace=False, p=odds / odds.sum())
            fresh = _orthonormal_rest(operator.columns(chosen).T, basis)
            images = operator.adjoint(fresh)
            basis, seen = np.hstack([basis, fresh]), np.vstack([seen, images])
            lost = np.maximum(lost - squared_rows(images.T), 0)
            if len(seen) == len(images):
                # A lower bound on ‖T‖, so the tolerance can only rise later.
                goal.for_norm(float(np.sqrt(np.linalg.eigvalsh(seen @ seen.T)[-1])))
        allowed = _SELECTION_SHARE * goal.value**2
        error = float(lost.sum())
        exhausted = not count or not len(images)
        # The trace overstates the norm by about the number of directions that are lost.
        if allowed < error < len(seen) * allowed:
            error = allowed if _loses_less(operator, basis, allowed, rng) else error
            risk += _RISK
        if error <= allowed or exhausted:
            gram = np.zeros((len(seen),) * 2)
            add_gram(gram, seen.T)
            return _Subspace(basis, gram, error, risk)


def _orthonormal_rest(columns: Floats, basis: Floats) -> Floats:
    """An orthonormal basis of what the columns add to `basis`."""
    for _ in range(2):
        columns = columns - product(basis, product(basis.T, columns))
        squares, vectors = np.linalg.eigh(product(columns.T, columns))
        sound = squares > max(1e-8 * squares[-1], 0)
        columns = product(columns, vectors[:, sound] / np.sqrt(squares[sound]))
    return columns


def _loses_less(
    operator: WeightedOperator, basis: Floats, limit: float, rng: np.random.Generator
) -> bool:
    """Whether the squared norm of what the basis misses is below the limit, up to the risk."""

    def outside(data: Floats) -> Floats:
        return data - basis @ (data @ basis)

    def lost(data: Floats) -> Floats:
        return outside(operator.back_and_forth(outside(data))) / limit

    no_hint = Hint(np.empty(0), np.empty((0, len(basis))))
    return stays_below_one(lost, no_hint, _RISK, rng, silent)

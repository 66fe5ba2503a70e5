"""The reduction whose error is measured on the whole operator, and not bounded step by step.

Near the skin, what each step drops has a long flat tail, so its trace far exceeds its norm, and
the steps drop different things. Aiming by estimates and then measuring once needs a fraction of
the modes and landmarks. It also frees the steps from having to be exact, so they run in float32.
"""

from dataclasses import dataclass, replace

import numpy as np

from reconstruction.core.arrays import Floats, blocks
from reconstruction.core.memory import Memory
from reconstruction.core.products import add_gram, product
from reconstruction.core.progress import Progress
from reconstruction.core.threads import summed
from reconstruction.model.reduced import Certificate, Reduced
from reconstruction.offline.eigen import leading_eigenpairs
from reconstruction.offline.goal import Goal
from reconstruction.offline.lanczos import Hint, stays_below_one
from reconstruction.offline.landmarks import Landmarks
from reconstruction.offline.modes import Modes
from reconstruction.offline.selection import Selection, right_vectors
from reconstruction.offline.sketch import ROWS, Fields

# All shares are of the squared tolerance.
MODES_SHARE = 0.5  # for each side
# For each attempt, the selection's share, and what the truncation leaves to it and the modes.
_ATTEMPTS = ((0.6, 0.1), (0.15, 0.2), (0.03, 0.6))
_HINTED_SHARE = 0.33
_RISK = 1e-9
# One product with T in float32 is taken to err by at most this share of √(trace T*T).
SINGLE_ROUNDING = 16 * float(np.finfo(np.float32).eps)
# Landmarks explain all but about δ² of that trace, and float32 must resolve the rest.
_FINEST_SINGLE_SELECTION = 1e-6


class StoredFields:
    """`Fields` that are all at hand, (nodes, optodes)."""

    def __init__(self, fields: Floats) -> None:
        self._fields = fields
        self.count = fields.shape[1]

    def apply(self, mixtures: Floats) -> Floats:
        return product(self._fields, mixtures.astype(self._fields.dtype))

    def adjoint(self, densities: Floats, scale: Floats) -> Floats:
        rounded = scale.astype(self._fields.dtype)[:, None]
        pieces = blocks(len(scale), ROWS)
        return summed(lambda r: self._fields[r].T @ (rounded[r] * densities[r]), pieces)


@dataclass(frozen=True)
class WholeOperator:
    """T for all optodes: the fields (nodes, optodes) of one side, and solves for the `other`."""

    fields: Floats
    fields_of_sources: bool
    other: Fields

    def __call__(self, density: Floats) -> Floats:
        """Vᵀ diag(density) U."""
        size = np.abs(density).max()
        data = np.multiply(self.other.adjoint(self.fields, density / size), size, dtype=float)
        return np.asarray(data if self.fields_of_sources else data.T)

    def adjoint(self, data: Floats) -> Floats:
        size = np.abs(data).max() or 1.0
        mixtures = (data if self.fields_of_sources else data.T) / size
        image = np.vecdot(self.other.apply(mixtures), self.fields)
        return np.asarray(size * image.astype(float))


def reduce_and_measure(
    modes: Modes,
    whole: WholeOperator,
    goal: Goal,
    rng: np.random.Generator,
    memory: Memory,
    progress: Progress,
) -> tuple[Reduced, Certificate] | None:
    """A truncation whose error is shown to be within the tolerance, if one is found."""
    trace = float(modes.energies.sum())
    if goal.tolerance**2 < _FINEST_SINGLE_SELECTION * trace:
        modes = replace(modes, u=modes.u.astype(float), v=modes.v.astype(float))
    landmarks = Landmarks(modes, rng, memory, progress, by_norm=True)
    for attempt, (share, margin) in enumerate(_ATTEMPTS, 1):
        selection = landmarks.select(share * goal.tolerance**2)
        progress("Recompressing", None)
        values, left = leading_eigenpairs(selection.gram, _HINTED_SHARE * goal.tolerance**2)
        tolerance = goal.for_norm(float(np.sqrt(values[0])))
        rounding = 2 * tolerance * SINGLE_ROUNDING * np.sqrt(trace)
        # The last digits keep the sum of the parts from being rounded above the tolerance.
        room = (1 - 1e-12) * tolerance**2 - rounding
        rank = int(np.clip((values > room - margin * tolerance**2).sum(), 1, left.shape[1]))
        limit = min(room, values[rank] + 2 * margin * tolerance**2)
        if limit <= values[rank]:
            return None

        progress("Forming the synthesis basis", None)
        singular_values = np.sqrt(values[: left.shape[1]])
        right = right_vectors(modes, selection, left / singular_values, memory)
        reduced = _projection(selection, left[:, :rank], singular_values[:rank], right[:rank])
        del selection
        if reduced is None:
            return None
        hint = Hint(values[rank : len(right)] / limit, right[rank:])
        residual = _Residual(whole, modes, reduced, limit)
        if stays_below_one(residual, hint, _RISK, rng, progress):
            right[:rank] /= np.sqrt(modes.mass * modes.penalty).astype(np.float32)
            certificate = Certificate(
                method=goal.settings.method,
                operator_norm=float(singular_values[0]),
                tolerance=tolerance,
                error_bound=float(np.sqrt(limit + rounding)),
                modes_error=0.0,
                selection_error=float(np.sqrt(limit - values[rank])),
                truncation_error=float(np.sqrt(values[rank])),
                rounding_error=float(np.sqrt(rounding)),
                failure_probability=attempt * _RISK,
            )
            return reduced, certificate
        del right, reduced, hint, residual
    return None


def _projection(
    selection: Selection, left: Floats, singular_values: Floats, right: Floats
) -> Reduced | None:
    """The model, with Q_N made orthogonal in float64. None if that would change it much."""
    detectors = selection.terms.detectors.astype(float)
    sources = selection.terms.sources.astype(float)
    mixing = selection.terms.mixing(left)
    kernel = np.zeros((len(mixing),) * 2)
    add_gram(kernel, detectors.T)
    kernel *= product(sources, sources.T)
    overlaps = product(mixing.T, product(kernel, mixing))
    if not np.abs(overlaps - np.eye(len(overlaps))).max() < 1e-2:
        return None
    # A triangular correction mixes no weak direction into a stronger one.
    correction = np.linalg.inv(np.linalg.cholesky(overlaps)).T
    return Reduced(detectors, sources, product(mixing, correction), singular_values, right)


@dataclass(frozen=True)
class _Residual:
    """T* (I - Q_N) T / `limit`. The difference is taken among the data, in float64."""

    whole: WholeOperator
    modes: Modes
    reduced: Reduced
    limit: float

    def __call__(self, image: Floats) -> Floats:
        modes, reduced = self.modes, self.reduced
        roots = np.sqrt(modes.mass / modes.penalty)
        data = self.whole(roots * image)
        kept = reduced.coordinates(product(modes.detectors.T, data @ modes.sources))
        data -= product(modes.detectors, reduced.expand(kept) @ modes.sources.T)
        return np.asarray(roots * self.whole.adjoint(data) / self.limit)

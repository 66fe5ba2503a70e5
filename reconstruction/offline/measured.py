"""The reduction whose error is measured on the whole operator, and not bounded step by step.

Near the skin, what each step drops has a long flat tail, so its trace far exceeds its norm, and
the steps drop different things. Aiming by estimates and then measuring once needs a fraction of
the modes and landmarks. It also frees the steps from having to be exact, so they run in float32.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from reconstruction.core.arrays import Floats, blocks
from reconstruction.core.memory import Memory
from reconstruction.core.products import product
from reconstruction.core.progress import Progress
from reconstruction.core.threads import in_parallel
from reconstruction.model.reduced import Certificate, Reduced
from reconstruction.offline.eigen import leading_eigenpairs
from reconstruction.offline.lanczos import Hint, stays_below_one
from reconstruction.offline.landmarks import Landmarks
from reconstruction.offline.modes import Modes
from reconstruction.offline.outer import padded
from reconstruction.offline.patches import PatchedOperator
from reconstruction.offline.selection import Selection, right_vectors
from reconstruction.offline.sketch import Fields
from reconstruction.offline.tolerance import Tolerance
from reconstruction.offline.truncation import certify, rank_above

# All shares are of the squared tolerance.
MODES_SHARE = 0.5  # for each side of a single view
# For each attempt, the selection's share, and what the truncation leaves to it and the modes.
_ATTEMPTS = ((0.6, 0.1), (0.15, 0.2), (0.03, 0.6))
_HINTED_SHARE = 0.33
_RISK = 1e-9
# One product with T in float32 is taken to err by at most this share of √(trace T*T).
SINGLE_ROUNDING = 16 * float(np.finfo(np.float32).eps)
# The part of that which patches may use up. Rounding itself takes under a tenth.
PATCHES_ERROR = SINGLE_ROUNDING / 2
# Landmarks explain all but about δ² of that trace, and float32 must resolve the rest.
_FINEST_SINGLE_SELECTION = 1e-6


@dataclass(frozen=True)
class WholeOperator:
    """The unreduced T of some views: the `fields` of one side, and solves for the `other`.

    Solves are far cheaper many at a time, so the views share them. `views` has each one's optodes
    among those of `other` and of `fields`. Data are a list of the views' (detectors, sources).
    """

    fields: Floats
    fields_of_sources: bool
    other: Fields
    views: Sequence[tuple[slice, slice]] = ((slice(None), slice(None)),)

    def __call__(self, density: Floats) -> list[Floats]:
        """Vᵀ diag(density) U."""
        size = np.abs(density).max()
        crossed = self.other.adjoint(self.fields, density / size)
        data = [np.multiply(crossed[view], size, dtype=float) for view in self.views]
        return data if self.fields_of_sources else [part.T for part in data]

    def adjoint(self, data: Sequence[Floats]) -> Floats:
        size = max(np.abs(part).max() for part in data) or 1.0
        mixtures = np.zeros((self.other.count, self.fields.shape[1]))
        for view, part in zip(self.views, data, strict=True):
            mixtures[view] = (part if self.fields_of_sources else part.T) / size
        image = np.vecdot(self.other.apply(mixtures), self.fields)
        return np.asarray(size * image.astype(float))


Unreduced = WholeOperator | PatchedOperator


def reduce_and_measure(
    modes: Modes,
    whole: Sequence[Unreduced],
    goal: Tolerance,
    rng: np.random.Generator,
    memory: Memory,
    progress: Progress,
) -> tuple[Reduced, Certificate] | None:
    """A truncation whose error is shown to be within the tolerance, if one is found."""
    trace = float(modes.energies.sum())
    if goal.value**2 < _FINEST_SINGLE_SELECTION * trace:
        modes = replace(modes, columns=modes.columns.in_double_precision())
    landmarks = Landmarks(modes, rng, memory, progress, by_norm=True)
    for attempt, (share, margin) in enumerate(_ATTEMPTS, 1):
        selection = landmarks.select(share * goal.value**2)
        progress("Recompressing", None)
        values, left = leading_eigenpairs(selection.gram, _HINTED_SHARE * goal.value**2)
        tolerance = goal.for_norm(float(np.sqrt(values[0])))
        rounding = 2 * tolerance * SINGLE_ROUNDING * np.sqrt(trace)
        # The last digits keep the sum of the parts from being rounded above the tolerance.
        room = (1 - 1e-12) * tolerance**2 - rounding
        rank = min(rank_above(values, room - margin * tolerance**2), left.shape[1])
        limit = float(min(room, values[rank] + 2 * margin * tolerance**2))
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
            return reduced, certify(
                goal.settings.method,
                values,
                rank,
                tolerance,
                selection=limit - float(values[rank]),
                rounding=rounding,
                risk=attempt * _RISK,
            )
        del right, reduced, hint, residual
    return None


def _projection(
    selection: Selection, left: Floats, singular_values: Floats, right: Floats
) -> Reduced | None:
    """The model, with Q_N made orthogonal in float64. None if that would change it much."""
    terms = selection.terms.products.in_double_precision()
    mixing = selection.terms.mixing(left)
    parts = blocks(len(terms), 256)
    kernel = np.vstack(list(in_parallel(lambda rows: terms[rows].inner(terms), parts)))
    overlaps = product(mixing.T, product(kernel, mixing))
    if not np.abs(overlaps - np.eye(len(overlaps))).max() < 1e-2:
        return None
    # A triangular correction mixes no weak direction into a stronger one.
    correction = np.linalg.inv(np.linalg.cholesky(overlaps)).T
    return selection.terms.reduced(product(mixing, correction), singular_values, right)


@dataclass(frozen=True)
class _Residual:
    """The operator T* (I - Q_N) T / `limit`. The difference is taken among the data, in float64."""

    whole: Sequence[Unreduced]
    modes: Modes
    reduced: Reduced
    limit: float

    def __call__(self, image: Floats) -> Floats:
        roots, reduced = np.sqrt(self.modes.mass / self.modes.penalty), self.reduced
        groups = [whole(roots * image) for whole in self.whole]
        views = list(zip(chain(*groups), *self._bases, strict=True))
        in_modes = np.hstack([product(q_m.T, part @ q_x) for part, q_x, q_m in views])
        kept = np.hsplit(reduced.expand(reduced.coordinates(in_modes)), len(views))
        for (part, q_x, q_m), matrix in zip(views, kept, strict=True):
            part -= product(q_m, matrix @ q_x.T)
        back = sum(whole.adjoint(data) for whole, data in zip(self.whole, groups, strict=True))
        return np.asarray(roots * back / self.limit)

    @cached_property
    def _bases(self) -> tuple[list[Floats], list[Floats]]:
        return padded(self.modes.sources), padded(self.modes.detectors)

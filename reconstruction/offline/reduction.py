"""From modes to the certified reduced operator: selection, then recompression."""

import warnings

import numpy as np

from reconstruction.core.errors import FluostreamError
from reconstruction.core.memory import Memory
from reconstruction.core.progress import Progress
from reconstruction.model.reduced import Certificate, Reduced
from reconstruction.offline.cross import Cross
from reconstruction.offline.eigen import leading_eigenpairs
from reconstruction.offline.landmarks import Landmarks
from reconstruction.offline.modes import Modes
from reconstruction.offline.selection import right_vectors
from reconstruction.offline.tolerance import Tolerance
from reconstruction.offline.truncation import certify, rank_above

# Shares of the squared tolerance. What they leave to the truncation decides the rank.
MODES_SHARE = 0.015  # for each side
_SELECTION_SHARES = (0.1, 0.025, 0.006)
_ROUNDING = 16 * np.finfo(float).eps


def reduce(
    modes: Modes, goal: Tolerance, rng: np.random.Generator, memory: Memory, progress: Progress
) -> tuple[Reduced, Certificate]:
    """The smallest truncation whose bound is within the tolerance."""
    settings = goal.settings
    selector = (
        Cross(modes, settings.width, memory, progress)
        if settings.method == "hyperbolic-cross"
        else Landmarks(modes, rng, memory, progress)
    )
    rounding = _ROUNDING * float(modes.energies.sum())
    for share in _SELECTION_SHARES:
        selection = selector.select(share * goal.value**2)
        progress("Recompressing", None)
        values, vectors = leading_eigenpairs(selection.gram, 0.0)
        goal.for_norm(float(np.sqrt(values[0])))
        room = goal.value**2 - modes.squared_error - selection.dropped - rounding
        # Projections only shrink singular values, so no model of lower rank than this exists.
        least = rank_above(values, goal.value**2)
        rank = rank_above(values, room) if room > 0 else least
        if rank <= max(1.04 * least, least + 2) or settings.width or selection.dropped < rounding:
            break
        if share != _SELECTION_SHARES[-1]:
            del selection  # it is as large as the next one
    certificate = certify(
        settings.method,
        values,
        rank,
        goal.value,
        modes=modes.squared_error,
        selection=selection.dropped,
        rounding=rounding,
        risk=modes.risk,
    )
    bound = certificate.error_bound
    if bound > goal.value:
        message = f"The error bound is {bound:.3g}, above the tolerance {goal.value:.3g}."
        if not settings.width:
            raise FluostreamError(f"{message} float64 cannot certify more here; raise it.")
        warnings.warn(f"{message} Widen the cross, or remove its width.", stacklevel=2)

    terms, singular_values = selection.terms, np.sqrt(values[:rank])
    mixing = np.ascontiguousarray(terms.mixing(vectors[:, :rank]))
    progress("Forming the synthesis basis", None)
    basis = right_vectors(modes, selection, vectors[:, :rank] / singular_values, memory)
    basis /= np.sqrt(modes.mass * modes.penalty).astype(np.float32)
    return terms.reduced(mixing, singular_values, basis), certificate

"""From modes to the certified reduced operator: selection, then recompression.

The three projections are nested and orthogonal, so their squared errors add up to a bound.
"""

import warnings

import numpy as np

from reconstruction.core.arrays import Floats, blocks
from reconstruction.core.errors import FluostreamError
from reconstruction.core.memory import Memory
from reconstruction.core.progress import Progress
from reconstruction.core.threads import for_each
from reconstruction.model.reduced import Certificate, Reduced
from reconstruction.offline.cross import Cross
from reconstruction.offline.landmarks import Landmarks
from reconstruction.offline.modes import LOOSER, Modes
from reconstruction.offline.selection import Terms, node_energies
from reconstruction.setup.config import FINEST_RELATIVE_TOLERANCE, ReductionConfig

_DEFAULT_RELATIVE_TOLERANCE = 1e-3
# Shares of the squared tolerance. What they leave to the truncation decides the rank.
_MODES_SHARE = 0.03
_SELECTION_SHARES = (0.1, 0.025, 0.006)
_ROUNDING = 16 * np.finfo(float).eps


class Goal:
    """The tolerance, which may depend on what is known of ‖T‖ so far."""

    def __init__(self, settings: ReductionConfig) -> None:
        self.settings = settings
        self.tolerance = np.nan

    def for_norm(self, norm: float) -> float:
        """Set the tolerance for this ‖T‖. Returns the squared error allowed to the modes."""
        relative = self.settings.relative_tolerance or _DEFAULT_RELATIVE_TOLERANCE
        self.tolerance = self.settings.tolerance or relative * norm
        if self.tolerance < 0.999 * FINEST_RELATIVE_TOLERANCE * norm:
            raise FluostreamError(
                f"The tolerance {self.tolerance:g} cannot be certified in float64: the operator's "
                f"norm is about {norm:.3g}. Raise [reduction] tolerance above "
                f"{1.1 * FINEST_RELATIVE_TOLERANCE * norm:.2g}, or give a relative_tolerance."
            )
        if self.tolerance >= norm * 2:
            raise FluostreamError(
                f"The tolerance {self.tolerance:g} exceeds the operator's norm, about {norm:.3g}, "
                "so the model would hold nothing. Lower it, or give a relative_tolerance."
            )
        return _MODES_SHARE * self.tolerance**2


def reduce(
    modes: Modes, goal: Goal, rng: np.random.Generator, memory: Memory, progress: Progress
) -> tuple[Reduced, Certificate]:
    """The smallest truncation whose bound is within the tolerance."""
    settings = goal.settings
    selector = (
        Cross(modes, settings.width, memory, progress)
        if settings.method == "hyperbolic-cross"
        else Landmarks(modes, rng, memory, progress)
    )
    rounding = _ROUNDING * float(node_energies(modes).sum())
    for share in _SELECTION_SHARES:
        selection = selector.select(share * goal.tolerance**2)
        progress("Recompressing", None)
        values, vectors = np.linalg.eigh(selection.gram)
        values, vectors = np.append(np.maximum(values[::-1], 0), 0), vectors[:, ::-1]
        goal.for_norm(float(np.sqrt(values[0])))
        room = goal.tolerance**2 - modes.squared_error - selection.dropped - rounding
        # Projections only shrink singular values, so no model of lower rank than this exists.
        least = max(int((values > goal.tolerance**2).sum()), 1)
        rank = max(int((values > room).sum()), 1) if room > 0 else least
        if rank <= max(1.04 * least, least + 2) or settings.width or selection.dropped < rounding:
            break
    parts = np.sqrt([modes.squared_error, selection.dropped, values[rank], rounding])
    bound = float(np.linalg.norm(parts))
    if bound > goal.tolerance:
        message = f"The error bound is {bound:.3g}, above the tolerance {goal.tolerance:.3g}."
        if not settings.width:
            raise FluostreamError(f"{message} float64 cannot certify more here; raise it.")
        warnings.warn(f"{message} Widen the cross, or remove its width.", stacklevel=2)

    terms, singular_values = selection.terms, np.sqrt(values[:rank])
    mixing = vectors[:, :rank] if terms.whitening is None else terms.whitening.T @ vectors[:, :rank]
    mixing = np.ascontiguousarray(mixing)
    progress("Forming the synthesis basis", None)
    basis = _synthesis_basis(modes, terms, mixing / singular_values, memory)
    modes_error, selection_error, truncation_error, rounding_error = map(float, parts)
    certificate = Certificate(
        method=settings.method,
        operator_norm=float(singular_values[0]),
        tolerance=goal.tolerance,
        error_bound=bound,
        modes_error=modes_error,
        selection_error=selection_error,
        truncation_error=truncation_error,
        rounding_error=rounding_error,
        failure_probability=modes.risk,
    )
    return Reduced(terms.detectors, terms.sources, mixing, singular_values, basis), certificate


def _synthesis_basis(modes: Modes, terms: Terms, mixing: Floats, memory: Memory) -> Floats:
    """The right singular vectors T_N* Σ⁻¹, as concentrations."""
    shape = (mixing.shape[1], len(modes.weights))
    memory.require(4 * shape[0] * shape[1], "the synthesis basis", LOOSER)
    basis = np.empty(shape, np.float32)

    def fill(nodes: slice) -> None:
        basis[:, nodes] = mixing.T @ terms.overlaps(modes, nodes).T / modes.penalty[nodes]

    for_each(fill, blocks(shape[1], 512))
    return basis

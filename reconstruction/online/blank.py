"""Subtract a scan without the agent from one with it.

Compression is linear, so tallies with the same gaps subtract as they are. Otherwise each must
first lose the pairs that the other lacks. Their readings are gone, but M_KK holds all of them that
the modes can see, which is all that the fit uses.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from reconstruction.core.arrays import Bools, Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.model.model import Model
from reconstruction.model.tally import Tally
from reconstruction.online.gaps import Pattern


@dataclass(frozen=True)
class _Unfolded:
    """A tally's `values` at the pairs `counted`, both sources × detectors, as the modes see them.

    `rest` is the energy that the modes do not see.
    """

    tally: Tally
    counted: Bools
    values: Floats
    rest: float


class Subtractor:
    """The subtraction of blanks for one model. It keeps what it works out about the last."""

    def __init__(self, model: Model) -> None:
        self._compression, self._space = model.compression, model.compression.space
        self._blank: _Unfolded | None = None

    def __call__(self, tally: Tally, blank: Tally) -> Tally:
        """The tally of the difference, on the pairs that both scans have."""
        if tally.normalised != blank.normalised:
            one, other = ("scan", "blank") if tally.normalised else ("blank", "scan")
            raise FluostreamError(
                f"The {one} has excitation readings and the {other} has none, so they are on "
                "different scales. Give both their excitation readings."
            )
        if self._blank is None or self._blank.tally is not blank:
            self._blank = self._unfold(blank)
        full, empty = self._unfold(tally), self._blank
        common = full.counted & empty.counted
        matrix = self._restricted(full, common) - self._restricted(empty, common)
        energy = self._energy(common * (full.values - empty.values)) + full.rest + empty.rest

        seen, lit = np.asarray(common.any(axis=1)), np.asarray(common.any(axis=0))
        holes = np.outer(seen, lit) & ~common & self._compression.preprocessing.measured
        # A source without any energy would count as dead.
        share = max(energy, 1e-300) / max(int(seen.sum()), 1)
        return Tally(
            matrix=matrix,
            seen=seen,
            energy=seen * share,
            lit=lit,
            missing=np.packbits(holes, axis=1) if holes.any() else None,
            normalised=tally.normalised,
        )

    def _restricted(self, scan: _Unfolded, common: Bools) -> Floats:
        surplus = scan.counted & ~common
        if not surplus.any():
            return scan.tally.matrix
        return np.asarray(scan.tally.matrix - self._space.fold(surplus * scan.values))

    def _unfold(self, tally: Tally) -> _Unfolded:
        counted = Pattern.of(tally, self._compression).counted(self._compression)
        values = counted * self._space.unfold(tally.matrix + self._in_gaps(tally, counted))
        rest = max(float(tally.energy.sum()) - self._energy(values), 0.0)
        return _Unfolded(tally, counted, values, rest)

    def _in_gaps(self, tally: Tally, counted: Bools) -> Floats | float:
        """What the gaps would add to M_KK, by least squares on the valid pairs."""
        space = self._space
        gaps = ~counted & (space.weights() != 0)
        if not gaps.any() or not space.euclidean:
            return 0.0

        def folded(guesses: Floats) -> Floats:
            values = np.zeros(gaps.shape)
            values[gaps] = guesses
            return space.fold(values)

        def at_gaps(matrix: Floats) -> Floats:
            return space.unfold(matrix)[gaps]

        # The modes can take any value inside a large gap. The ridge picks a moderate one.
        size = np.count_nonzero(gaps)
        unseen = LinearOperator((size, size), lambda x: (1 + 1e-6) * x - at_gaps(folded(x)))
        return folded(cg(unseen, at_gaps(tally.matrix), rtol=1e-5, maxiter=100)[0])

    def _energy(self, values: Floats) -> float:
        # M_KK holds the fit's own weights twice, and the energy holds them once.
        scales = self._space.fit_weights()
        values = values / np.where(scales > 0, scales, np.inf)
        return float(np.vdot(values, values))

"""Subtract a scan without the agent from one with it.

Compression is linear, so scans with the same gaps subtract as they are. Otherwise each must
first lose the pairs that the other lacks. Their readings are gone, but M_KK holds all of them that
the modes can see, which is all that the fit uses.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from reconstruction.core.arrays import Bools, Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.model.compressed_scan import CompressedScan
from reconstruction.model.model import Model
from reconstruction.online.gaps import Pattern


@dataclass(frozen=True)
class _Unfolded:
    """A scan's `values` at the pairs `counted`, both sources × detectors, as the modes see them.

    `rest` is the energy that the modes do not see.
    """

    compressed: CompressedScan
    counted: Bools
    values: Floats
    rest: float


class Subtractor:
    """The subtraction of blanks for one model. It keeps what it works out about the last."""

    def __init__(self, model: Model) -> None:
        self._compression, self._space = model.compression, model.compression.space
        self._blank: _Unfolded | None = None

    def __call__(self, compressed: CompressedScan, blank: CompressedScan) -> CompressedScan:
        """The compressed scan of the difference, on the pairs that both scans have."""
        if compressed.normalised != blank.normalised:
            one, other = ("scan", "blank") if compressed.normalised else ("blank", "scan")
            raise FluostreamError(
                f"The {one} has excitation readings and the {other} has none, so they are on "
                "different scales. Give both their excitation readings."
            )
        if self._blank is None or self._blank.compressed is not blank:
            self._blank = self._unfold(blank)
        full, empty = self._unfold(compressed), self._blank
        common = full.counted & empty.counted
        matrix = self._restricted(full, common) - self._restricted(empty, common)
        energy = self._energy(common * (full.values - empty.values)) + full.rest + empty.rest

        seen, lit = np.asarray(common.any(axis=1)), np.asarray(common.any(axis=0))
        holes = np.outer(seen, lit) & ~common & self._compression.preprocessing.measured
        # A source without any energy would count as dead.
        share = max(energy, 1e-300) / max(int(seen.sum()), 1)
        return CompressedScan(
            matrix=matrix,
            seen=seen,
            energy=seen * share,
            lit=lit,
            missing=np.packbits(holes, axis=1) if holes.any() else None,
            normalised=compressed.normalised,
        )

    def _restricted(self, scan: _Unfolded, common: Bools) -> Floats:
        surplus = scan.counted & ~common
        if not surplus.any():
            return scan.compressed.matrix
        return np.asarray(scan.compressed.matrix - self._space.fold(surplus * scan.values))

    def _unfold(self, compressed: CompressedScan) -> _Unfolded:
        counted = Pattern.of(compressed, self._compression).counted(self._compression)
        values = counted * self._space.unfold(
            compressed.matrix + self._in_gaps(compressed, counted)
        )
        rest = max(float(compressed.energy.sum()) - self._energy(values), 0.0)
        return _Unfolded(compressed, counted, values, rest)

    def _in_gaps(self, compressed: CompressedScan, counted: Bools) -> Floats | float:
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
            return np.asarray(space.unfold(matrix)[gaps])

        # The modes can take any value inside a large gap. The ridge picks a moderate one.
        size = np.count_nonzero(gaps)
        unseen = LinearOperator((size, size), lambda x: (1 + 1e-6) * x - at_gaps(folded(x)))
        return folded(cg(unseen, at_gaps(compressed.matrix), rtol=1e-5, maxiter=100)[0])

    def _energy(self, values: Floats) -> float:
        # M_KK holds the fit's own weights twice, and the energy holds them once.
        scales = self._space.fit_weights()
        values = values / np.where(scales > 0, scales, np.inf)
        return float(np.vdot(values, values))

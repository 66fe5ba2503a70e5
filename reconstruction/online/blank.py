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
    """Keeps what it works out about the last blank."""

    def __init__(self, model: Model) -> None:
        self._model, self._rules = model, model.compression
        self._euclidean = model.source_duals is None and model.detector_duals is None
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
        ignored = self._rules.ignored(np.arange(len(seen)))
        holes = np.outer(seen, lit) & ~common & ~ignored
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
        rules = self._rules
        detectors = np.flatnonzero(surplus.any(axis=0))
        values = (surplus * scan.values)[:, detectors]
        share = (values @ rules.detector_modes[detectors]).T @ rules.source_modes
        return np.asarray(scan.tally.matrix - share)

    def _unfold(self, tally: Tally) -> _Unfolded:
        counted = Pattern.of(tally, self._rules).counted(self._rules)
        values = counted * self._model.unfold(tally.matrix + self._in_gaps(tally, counted))
        rest = max(float(tally.energy.sum()) - self._energy(values), 0.0)
        return _Unfolded(tally, counted, values, rest)

    def _in_gaps(self, tally: Tally, counted: Bools) -> Floats | float:
        """What the gaps would add to M_KK, by least squares on the pairs that count."""
        rules = self._rules
        gaps = ~counted & (rules.weights.of(np.arange(len(counted))) != 0)
        if not gaps.any() or not self._euclidean or rules.weights.pairs is not None:
            return 0.0
        sources, detectors = np.flatnonzero(gaps.any(axis=1)), np.flatnonzero(gaps.any(axis=0))
        gaps = gaps[np.ix_(sources, detectors)]
        at_sources, at_detectors = rules.source_modes[sources], rules.detector_modes[detectors]

        def folded(guesses: Floats) -> Floats:
            values = np.zeros(gaps.shape)
            values[gaps] = guesses
            return np.asarray(at_detectors.T @ (values.T @ at_sources))

        def at_gaps(matrix: Floats) -> Floats:
            return np.asarray((at_sources @ matrix.T @ at_detectors.T)[gaps])

        # The modes can take any value inside a large gap. The ridge picks a moderate one.
        size = np.count_nonzero(gaps)
        unseen = LinearOperator((size, size), lambda x: (1 + 1e-6) * x - at_gaps(folded(x)))
        return folded(cg(unseen, at_gaps(tally.matrix), rtol=1e-5, maxiter=100)[0])

    def _energy(self, values: Floats) -> float:
        if self._rules.born_weights:
            # Such a tally holds the readings times the square of their weights.
            values = values * self._rules.light(np.arange(len(values)))
        return float(np.vdot(values, values))

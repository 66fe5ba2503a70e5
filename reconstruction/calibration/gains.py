"""Compare measured and modelled light, whatever the gains of sources and detectors.

In logarithms the gains are a term for each row and for each column, which a projection removes.
"""

from dataclasses import dataclass

import numpy as np

from reconstruction.core.arrays import Bools, Floats


class GainRemover:
    """The projection that takes gains out of sources × detectors, over the pairs `used`."""

    def __init__(self, used: Bools) -> None:
        self._used = used
        self._shares = used / np.maximum(used.sum(axis=0), 1)
        # The detectors' terms are eliminated, which leaves a small system for the sources'.
        system = np.diag(used.sum(axis=1)) - self._shares @ used.T
        self._inverse = np.linalg.pinv(system, rtol=1e-10, hermitian=True)

    @property
    def freedom(self) -> int:
        """The pairs beyond those that the gains use up."""
        gains = np.count_nonzero(self._used.any(axis=0)) + np.count_nonzero(self._used.any(axis=1))
        return int(np.count_nonzero(self._used) - gains + 1)

    def __call__(self, table: Floats) -> Floats:
        """What the gains cannot explain, with zeros at the other pairs."""
        rest = self._less_detectors(np.where(self._used, table, 0))
        sources = self._inverse @ rest.sum(axis=1)
        return rest - self._less_detectors(self._used * sources[:, None])

    def _less_detectors(self, table: Floats) -> Floats:
        return np.asarray(table - self._used * (self._shares * table).sum(axis=0))


@dataclass(frozen=True)
class Likeness:
    """The fit log X ≈ `slope` · log L + gains, which leaves a share of log X `unexplained`.

    Wrong absorption moves the slope. Readings in the wrong places leave much unexplained.
    """

    unexplained: float
    slope: float


def likeness(measured: Floats, modelled: Floats, used: Bools) -> Likeness:
    # Light that is not positive is far too dim, wherever it was modelled.
    floor = 1e-12 * np.abs(modelled).max(axis=1, keepdims=True) + 1e-300
    remove = GainRemover(used)
    seen = remove(logarithm(measured))
    expected = remove(np.log(np.maximum(modelled, floor)))
    overlap = float(np.vdot(seen, expected))
    if overlap <= 0 or remove.freedom <= 0:
        return Likeness(1.0, 0.0)
    slope = overlap / float(np.vdot(expected, expected))
    return Likeness(float(np.linalg.norm(seen - slope * expected) / np.linalg.norm(seen)), slope)


def logarithm(light: Floats) -> Floats:
    """0 where there is none."""
    return np.asarray(np.log(light, out=np.zeros(light.shape), where=light > 0))

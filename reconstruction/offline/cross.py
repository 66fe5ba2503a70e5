"""Select the hyperbolic cross: the entries (i, j) of M_KK with i·j at most a width."""

import numpy as np

from reconstruction.core.arrays import Floats, blocks
from reconstruction.core.memory import Memory
from reconstruction.core.progress import Progress
from reconstruction.core.threads import summed
from reconstruction.offline.modes import Modes
from reconstruction.offline.outer import OuterProducts
from reconstruction.offline.selection import Selection, Terms, survey


class Cross:
    """A cross of fixed `width`, or with None the narrowest that loses little enough."""

    def __init__(self, modes: Modes, width: int | None, memory: Memory, progress: Progress) -> None:
        self._modes, self._width, self._memory, self._progress = modes, width, memory, progress

        (u,), (v,) = modes.columns.u, modes.columns.v

        def entry_energies(rows: slice) -> Floats:
            return (v[rows] ** 2).T @ (modes.energies[rows, None] * u[rows] ** 2)

        energies = summed(entry_energies, blocks(len(modes.energies), 4096))
        self._products = np.outer(*(np.arange(1, count + 1) for count in energies.shape))
        by_product = np.bincount(self._products.ravel(), energies.ravel())
        self._beyond = np.append(np.cumsum(by_product[::-1])[::-1][1:], 0.0)

    def select(self, allowed: float) -> Selection:
        width = self._width or max(int(np.argmax(self._beyond <= allowed)), 1)
        i, j = np.argwhere(self._products <= width).T
        self._memory.require(
            40 * len(i) ** 2,
            f"a hyperbolic cross of width {width}, with {len(i):,} terms,",
            'Use method = "landmarks", or raise the tolerance.',
        )
        detectors, sources = (
            side[0].shape[1] for side in (self._modes.detectors, self._modes.sources)
        )
        terms = Terms(OuterProducts([np.eye(sources)[j]], [np.eye(detectors)[i]]), None)
        gram = survey(self._modes, terms, self._progress)[0]
        return Selection(terms, gram, float(self._beyond[min(width, len(self._beyond) - 1)]))

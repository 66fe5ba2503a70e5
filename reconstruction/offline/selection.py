"""A subspace of the K × K data, spanned by outer products, and T_KK seen through it."""

from dataclasses import dataclass

import numpy as np

from reconstruction.core.arrays import Floats, Ints, blocks, squared_rows
from reconstruction.core.progress import Progress
from reconstruction.core.threads import for_each
from reconstruction.offline.modes import Modes


@dataclass(frozen=True)
class Terms:
    """The r outer products `detectors[s] ⊗ sources[s]`.

    The lower triangular `whitening` makes them orthonormal; None means that they are.
    """

    detectors: Floats
    sources: Floats
    whitening: Floats | None

    def __len__(self) -> int:
        return len(self.sources)

    def overlaps(self, modes: Modes, nodes: slice | Ints) -> Floats:
        """The inner products (nodes, r) of v(x) ⊗ u(x) with the terms."""
        products: Floats = modes.u[nodes] @ self.sources.T
        products *= modes.v[nodes] @ self.detectors.T
        return products

    def coordinates(self, modes: Modes, nodes: slice | Ints) -> Floats:
        """Orthonormal coordinates (nodes, r) of v(x) ⊗ u(x) in the subspace."""
        values = self.overlaps(modes, nodes)
        if self.whitening is not None:
            # From the right and in place, which skips the zeros of the triangle.
            for part in blocks(len(self), max(len(self) // 8, 96))[::-1]:
                values[:, part] = values[:, : part.stop] @ self.whitening[part, : part.stop].T
        return values


@dataclass(frozen=True)
class Selection:
    """`gram` is T_S T_S* (r, r) for the projection T_S of T_KK onto the terms.

    `dropped` is the trace of what the projection loses, so it bounds ‖T_KK - T_S‖².
    """

    terms: Terms
    gram: Floats
    dropped: float


def node_energies(modes: Modes) -> Floats:
    """The diagonal of T_KK* T_KK."""
    return modes.weights * squared_rows(modes.u) * squared_rows(modes.v)


def survey(modes: Modes, terms: Terms, progress: Progress) -> tuple[Floats, Floats]:
    """One pass over the nodes: the Gram matrix, and the energy of each node that it keeps."""
    count = len(modes.weights)
    gram, kept = np.zeros((len(terms), len(terms))), np.empty(count)
    buffer = np.empty((min(count, max(2**23 // len(terms), 2048)), len(terms)))
    for stretch in blocks(count, len(buffer)):
        progress("Measuring the selection", stretch.start / count)

        def fill(rows: slice, first: int = stretch.start) -> None:
            nodes = slice(first + rows.start, first + rows.stop)
            root = np.sqrt(modes.weights[nodes, None])
            np.multiply(terms.coordinates(modes, nodes), root, out=buffer[rows])
            kept[nodes] = squared_rows(buffer[rows])

        filled = buffer[: stretch.stop - stretch.start]
        for_each(fill, blocks(len(filled), 512))
        gram += filled.T @ filled
    return gram, kept

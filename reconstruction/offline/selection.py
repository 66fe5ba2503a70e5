"""A subspace of the K × K data, spanned by outer products, and T_KK seen through it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reconstruction.core.arrays import Floats, Ints, blocks, squared_rows
from reconstruction.core.memory import Memory
from reconstruction.core.products import add_gram, product
from reconstruction.core.progress import Progress
from reconstruction.core.threads import for_each
from reconstruction.offline.modes import Modes
from reconstruction.offline.sketch import LOOSER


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
                values[:, part] = values[:, : part.stop] @ self._rounded[part, : part.stop].T
        return values

    def mixing(self, vectors: Floats) -> Floats:
        """The weights (r, n) of the terms in the data that have these orthonormal coordinates."""
        return vectors if self.whitening is None else product(self.whitening.T, vectors)

    @cached_property
    def _rounded(self) -> Floats:
        return np.asarray(self.whitening, self.sources.dtype)


@dataclass(frozen=True)
class Selection:
    """`gram` is T_S T_S* (r, r) for the projection T_S of T_KK onto the terms.

    `dropped` is the trace of what the projection loses, so it bounds ‖T_KK - T_S‖².
    `coordinates` are those of all nodes, (r, nodes), if they were small enough to keep.
    """

    terms: Terms
    gram: Floats
    dropped: float
    coordinates: Floats | None = None


def survey(modes: Modes, terms: Terms, progress: Progress) -> tuple[Floats, Floats]:
    """One pass over the nodes: the Gram matrix, and the energy of each node that it keeps."""
    count, trace = len(modes.energies), modes.energies.sum()
    roots = np.sqrt(modes.energies / trace).astype(modes.u.dtype)
    gram, kept = np.zeros((len(terms), len(terms))), np.empty(count)
    buffer = np.empty((min(count, max(2**23 // len(terms), 2048)), len(terms)), roots.dtype)
    for stretch in blocks(count, len(buffer)):
        progress("Measuring the selection", stretch.start / count)

        def fill(rows: slice, first: int = stretch.start) -> None:
            nodes = slice(first + rows.start, first + rows.stop)
            np.multiply(terms.coordinates(modes, nodes), roots[nodes, None], out=buffer[rows])
            kept[nodes] = squared_rows(buffer[rows])

        filled = buffer[: stretch.stop - stretch.start]
        for_each(fill, blocks(len(filled), 512))
        add_gram(gram, filled)
    return trace * gram, trace * kept


def right_vectors(modes: Modes, selection: Selection, left: Floats, memory: Memory) -> Floats:
    """(T_S* `left`)ᵀ in float32, for columns of orthonormal coordinates."""
    terms, known = selection.terms, selection.coordinates
    shape = (left.shape[1], len(modes.energies))
    memory.require(4 * shape[0] * shape[1], "the synthesis basis", LOOSER)
    vectors = np.empty(shape, np.float32)
    size = np.abs(left).max()
    rows = (terms.mixing(left) if known is None else left).T / size
    rows = rows.astype((modes.u if known is None else known).dtype)
    scales = size * np.sqrt(modes.energies)

    def fill(nodes: slice) -> None:
        columns = terms.overlaps(modes, nodes).T if known is None else known[:, nodes]
        np.multiply(rows @ columns, scales[nodes], out=vectors[:, nodes], casting="same_kind")

    for_each(fill, blocks(shape[1], 1024))
    return vectors

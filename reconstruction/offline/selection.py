"""A subspace of the K × K data, spanned by outer products, and T_KK seen through it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reconstruction.core.arrays import Floats, Ints, blocks, squared_rows
from reconstruction.core.memory import Memory
from reconstruction.core.products import add_gram, product
from reconstruction.core.progress import Progress
from reconstruction.core.threads import for_each
from reconstruction.model.reduced import Reduced
from reconstruction.offline.modes import Modes
from reconstruction.offline.outer import OuterProducts, padded
from reconstruction.offline.sketch import LOOSER


@dataclass(frozen=True)
class Terms:
    """A basis of r outer `products`.

    The lower triangular `whitening` makes them orthonormal; None means that they are.
    """

    products: OuterProducts
    whitening: Floats | None

    def __len__(self) -> int:
        return len(self.products)

    def overlaps(self, modes: Modes, nodes: slice | Ints) -> Floats:
        """The inner products (nodes, r) of the nodes' columns with the terms."""
        return modes.columns[nodes].inner(self.products)

    def reduced(self, mixing: Floats, singular_values: Floats, basis: Floats) -> Reduced:
        """The reduced operator whose P_N mixes these terms."""
        products = self.products.in_double_precision()
        detectors, sources = (np.hstack(padded(side)) for side in (products.v, products.u))
        return Reduced(detectors, sources, mixing, singular_values, basis, len(products.u))

    def coordinates(self, modes: Modes, nodes: slice | Ints) -> Floats:
        """Orthonormal coordinates (nodes, r) of the nodes' columns in the subspace."""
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
        return np.asarray(self.whitening, self.products.dtype)


@dataclass(frozen=True)
class Selection:
    """The projection T_S of T_KK onto the terms, with the `gram` T_S T_S* (r, r).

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
    roots = np.sqrt(modes.energies / trace).astype(modes.columns.dtype)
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
    rows = rows.astype((modes.columns if known is None else known).dtype)
    scales = size * np.sqrt(modes.energies)

    def fill(nodes: slice) -> None:
        columns = terms.overlaps(modes, nodes).T if known is None else known[:, nodes]
        np.multiply(rows @ columns, scales[nodes], out=vectors[:, nodes], casting="same_kind")

    for_each(fill, blocks(shape[1], 1024))
    return vectors

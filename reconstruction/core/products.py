"""Large matrix products on the workers, for code that holds BLAS to one thread."""

from itertools import combinations_with_replacement

import numpy as np

from reconstruction.core.arrays import Floats, blocks
from reconstruction.core.threads import WORKERS, for_each


def product(left: Floats, right: Floats) -> Floats:
    """left @ right."""
    result = np.empty((len(left), right.shape[1]), np.result_type(left, right))

    def fill(rows: slice) -> None:
        np.matmul(left[rows], right, out=result[rows])

    for_each(fill, blocks(len(left), max(-(-len(left) // WORKERS), 128)))
    return result


def add_gram(gram: Floats, columns: Floats) -> None:
    """gram += columnsᵀ columns."""
    parts = blocks(len(gram), max(-(-len(gram) // WORKERS), 128))

    def add(tile: tuple[slice, slice]) -> None:
        first, second = tile
        block = columns[:, first].T @ columns[:, second]
        gram[first, second] += block
        if first != second:
            gram[second, first] += block.T

    # The tiles off the diagonal are twice the work, so they start first.
    tiles = combinations_with_replacement(parts, 2)
    for_each(add, sorted(tiles, key=lambda tile: tile[0] == tile[1]))


def congruence(symmetric: Floats, basis: Floats) -> Floats:
    """basisᵀ symmetric basis, from the lower triangle alone."""
    half = np.empty_like(basis)

    def fill(rows: slice) -> None:
        np.matmul(symmetric[rows, : rows.start], basis[: rows.start], out=half[rows])
        half[rows] += symmetric[rows, rows] / 2 @ basis[rows]

    for_each(fill, blocks(len(basis), 128)[::-1])
    one_side = product(basis.T, half)
    return one_side + one_side.T

"""The leading eigenpairs of a Gram matrix."""

import numpy as np
from scipy.linalg import eigh

from reconstruction.core.arrays import Floats
from reconstruction.core.products import add_gram, product


def leading_eigenpairs(gram: Floats, floor: float, *, rough: bool = False) -> tuple[Floats, Floats]:
    """All eigenvalues, descending and then a zero, and the vectors of those above `floor`.

    There is always at least one vector. With `rough`, values need only be good to a tenth or so
    of the floor, which float32 often allows. The vectors are orthonormal in float64 even then.
    """
    trace = np.trace(gram)
    single = rough and floor > 4 * np.finfo(np.float32).eps * trace
    if single:
        values, vectors = eigh((gram / trace).astype(np.float32), driver="evd", overwrite_a=True)
        values = trace * values.astype(float)
    else:
        values, vectors = np.linalg.eigh(gram)
    values = np.append(np.maximum(values[::-1], 0), 0)
    count = max(int((values[:-1] > floor).sum()), 1)
    vectors = np.ascontiguousarray(vectors[:, ::-1][:, :count], float)
    if single:
        # One Newton step squares the departure from orthonormality.
        overlaps = np.zeros((count, count))
        add_gram(overlaps, vectors)
        vectors = product(vectors, 1.5 * np.eye(count) - 0.5 * overlaps)
    return values, vectors

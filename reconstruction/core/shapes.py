"""Check that a matrix of readings is detectors × sources."""

from typing import Any

from numpy.typing import NDArray

from reconstruction.core.errors import FluostreamError


def check_shape(found: tuple[int, ...], shape: tuple[int, int], name: str) -> None:
    if found != shape:
        remedy = "Transpose it." if found == shape[::-1] else "Is it from another scanner?"
        raise FluostreamError(
            f"{name}: the shape is {' × '.join(map(str, found)) or 'that of one number'}, but the "
            f"model has {shape[0]} detectors (rows) × {shape[1]} sources (columns). {remedy}"
        )


def checked_matrix(matrix: NDArray[Any], shape: tuple[int, int], name: str) -> NDArray[Any]:
    if matrix.dtype.kind not in "fiu":
        raise FluostreamError(f"{name}: the values are {matrix.dtype}; give real amplitudes.")
    check_shape(matrix.shape, shape, name)
    return matrix

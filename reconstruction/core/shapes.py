"""Check that readings are detectors × sources, or a stack with one frame for each source."""

import warnings
from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from reconstruction.core.errors import FluostreamError

Shape = tuple[int, int]


def shape_text(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape)) or "that of one number"


def check_shape(found: tuple[int, ...], shape: Shape, name: str) -> None:
    if found != shape:
        remedy = "Transpose it." if found == shape[::-1] else "Is it from another scanner?"
        raise FluostreamError(
            f"{name}: the shape is {shape_text(found)}, but the model has {shape[0]} detectors "
            f"(rows) × {shape[1]} sources (columns). {remedy}"
        )


def check_real(values: NDArray[Any], name: str) -> None:
    if values.dtype.kind not in "fiu":
        raise FluostreamError(f"{name}: the values are {values.dtype}; give real amplitudes.")


def checked_matrix(matrix: NDArray[Any], shape: Shape, name: str) -> NDArray[Any]:
    check_real(matrix, name)
    check_shape(matrix.shape, shape, name)
    return matrix


def fits_frame(found: tuple[int, ...], pixels: int, frame: Shape | None) -> bool:
    """`frame` is the camera's (rows, columns), if there is a camera."""
    if frame is None or 1 in frame:
        return found[0] * found[1] == pixels and (frame is None or 1 in found)
    return found == frame


def check_frame(found: tuple[int, ...], pixels: int, frame: Shape | None, name: str) -> None:
    if fits_frame(found, pixels, frame):
        return
    start = f"{name}: a frame has {found[0]} rows × {found[1]} columns, but"
    if frame is None:
        raise FluostreamError(f"{start} the model has {pixels} detectors, one for each pixel.")
    if found == frame[::-1]:
        remedy = (
            "The frames are transposed or turned: their columns must run along the camera's "
            "first axis. Turn them, or correct detectors.count."
        )
    else:
        remedy = "Was it cropped or binned? detectors.count must give the pixels as they are saved."
    raise FluostreamError(f"{start} the camera has {frame[0]} × {frame[1]}. {remedy}")


def source_axis(
    found: tuple[int, ...], shape: Shape, frame: Shape | None, name: str, *, matlab: bool = False
) -> int:
    """Whether a 3D array has its sources along axis 0, as NumPy stacks frames, or 2, as MATLAB."""
    pixels, sources = shape
    frames = {0: found[1:], 2: found[:2]}
    counted = [axis for axis in ((2, 0) if matlab else (0, 2)) if found[axis] == sources]
    fitting = [axis for axis in counted if fits_frame(frames[axis], pixels, frame)]
    if matlab and len(fitting) == 2 and sources > 1:
        warnings.warn(
            f"{name} is {shape_text(found)}, which fits either way, and is read as MATLAB's rows × "
            "columns × sources. A TIFF stack would leave no doubt.",
            stacklevel=2,
        )
    if fitting:
        return fitting[0]
    if counted:
        check_frame(frames[counted[0]], pixels, frame, name)
    wanted = shape_text(frame) if frame else pixels
    raise FluostreamError(
        f"{name}: the shape is {shape_text(found)}, but the model needs a frame of {wanted} "
        f"pixels for each of its {sources} sources."
    )


def stack_as_matrix(stack: NDArray[Any]) -> NDArray[Any]:
    """Sources × rows × columns as detectors × sources: a view, if the stack is contiguous."""
    return stack.reshape(len(stack), -1).T

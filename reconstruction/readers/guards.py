"""What every reader checks: that a file is there, fits in memory, and fails with a reason."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import prod
from pathlib import Path

from reconstruction.core.errors import FluostreamError, printable
from reconstruction.core.limits import MAX_ARRAY_BYTES, MAX_NESTING, check_bytes
from reconstruction.core.memory import Memory
from reconstruction.core.shapes import shape_text


def require_file(path: Path) -> None:
    if not path.is_file():
        problem = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise FluostreamError(f"{path} {problem}. Check the path.")


def require_room(shape: Sequence[int], itemsize: int, name: str | Path) -> None:
    """Refuse an array by the size that its file declares, before any of it is read."""
    size = prod(map(int, shape)) * itemsize
    what = f"{name}, an array of {shape_text(shape)}," if len(shape) > 1 else str(name)
    remedy = "Is it the right file? Bin or crop larger frames before saving them."
    check_bytes(size, MAX_ARRAY_BYTES, what, remedy)
    Memory().require(size, what, remedy)


def nesting_error(path: Path) -> FluostreamError:
    return FluostreamError(
        f"{path} is nested deeper than the limit of {MAX_NESTING} levels. Is it the right file?"
    )


@contextmanager
def parsing(path: Path, kind: str, remedy: str = "Copy or save it again.") -> Iterator[None]:
    """Explain the failure of another library's parser, which may raise anything at bad bytes."""
    require_file(path)
    try:
        yield
    except (FluostreamError, Warning):
        raise
    except PermissionError:
        raise FluostreamError(f"{path} may not be read. Check its permissions.") from None
    except Exception as error:
        cause = printable(str(error)[:200]) or type(error).__name__
        if isinstance(error, KeyError):
            cause = f"{cause} is missing or unknown"
        raise FluostreamError(f"{path} cannot be read as {kind} ({cause}). {remedy}") from None

"""Guard the files that a command's output would replace."""

from contextlib import suppress
from pathlib import Path

from reconstruction.core.errors import FluostreamError


def refuse_to_replace(output: Path, kind: str, *inputs: Path | None) -> None:
    """A slip in a command must not cost an input, or a stored file of another kind."""
    from reconstruction.store.hdf5 import kind_of

    found = None
    with suppress(FluostreamError):
        found = kind_of(output)
    is_input = output.exists() and any(p and p.exists() and output.samefile(p) for p in inputs)
    if found != kind and (found or is_input):
        raise FluostreamError(
            f"{output} is {f'a {found}' if found else 'an input'}, and would be replaced by a "
            f"{kind}. Choose another name."
        )

"""How large an input may be. Each limit lies far above real use, so passing it is a mistake."""

from pathlib import Path

from reconstruction.core.errors import FluostreamError

MAX_PIXELS = 30_000_000
MAX_OPTODES = 1_000_000
MAX_NESTING = 32
MAX_CONFIG_BYTES = 10**7
MAX_TEXT_BYTES = 10**9
MAX_WORKBOOK_BYTES = 5 * 10**8
MAX_WORKBOOK_CELLS = 10**7
MAX_ARRAY_BYTES = 16 * 10**9


def check_bytes(size: int, limit: int, what: str | Path, remedy: str) -> None:
    if size > limit:
        raise FluostreamError(
            f"{what} takes {size_text(size)}, and the limit is {size_text(limit)}. {remedy}"
        )


def size_text(size: int) -> str:
    return f"{size / 1e9:,.3g} GB" if size >= 1e9 else f"{size / 1e6:,.4g} MB"

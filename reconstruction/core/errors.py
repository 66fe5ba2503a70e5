"""The error that a user can mend, and helpers for its messages."""

from collections.abc import Iterable
from difflib import get_close_matches


class FluostreamError(Exception):
    """Something the user can mend. The message names the cause and the remedy."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to `word`, or else lists them all."""
    names = sorted(choices)
    if nearest := get_close_matches(word.lower(), names, n=1):
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from: {', '.join(names)}." if names else "There is none to choose from."


def printable(text: str) -> str:
    """`text` with every character that a terminal might obey replaced by its escape."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{round(100 * share, 4):.2g}%"


def point_text(point: Iterable[float]) -> str:
    return f"({', '.join(map(length_text, point))})"


def length_text(length: float) -> str:
    """Without the round-off that sines and cosines leave where there should be zero."""
    return f"{round(length, 12) + 0.0:.4g}"

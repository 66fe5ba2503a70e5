"""How long steps tell their caller where they are."""

from collections.abc import Callable

# Called with the name of the current step and how much of it is done, from 0 to 1, if known.
Progress = Callable[[str, float | None], None]


def silent(step: str, fraction: float | None) -> None:
    """The progress callback that shows nothing."""

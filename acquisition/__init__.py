"""The stream from a scanner to stored images. `Publisher` attaches an instrument."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from acquisition.publisher.publisher import Publisher

__all__ = ["Publisher"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `fluostream --help` can read the defaults cheaply.
    if name != "Publisher":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from acquisition.publisher.publisher import Publisher

    return Publisher

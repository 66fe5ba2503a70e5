"""The stream from a scanner to stored images. `Publisher` attaches an instrument."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from acquisition.publisher.micromanager import MicroManagerOutput
    from acquisition.publisher.publisher import Publisher

__all__ = ["MicroManagerOutput", "Publisher"]
_MODULES = {"MicroManagerOutput": "micromanager", "Publisher": "publisher"}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `fluostream --help` can read the defaults cheaply.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"acquisition.publisher.{_MODULES[name]}"), name)

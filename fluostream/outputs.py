"""Guard the files that a command's output would replace."""

from reconstruction.store.ownership import refuse_to_replace

__all__ = ["refuse_to_replace"]

"""From a configuration and a scan's files to its amounts and report."""

from reconstruction.study.animal import prepare_animal

__all__ = ["prepare_animal"]

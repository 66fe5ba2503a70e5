"""Live fluorescence optical tomography. docs/python.md describes each name."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from acquisition import MicroManagerOutput, Publisher
    from reconstruction.analysis.regions import Ball
    from reconstruction.analysis.scores import score_result
    from reconstruction.build import build_model
    from reconstruction.calibration.calibrate import calibrate
    from reconstruction.core.errors import FluostreamError
    from reconstruction.export.formats import export_result
    from reconstruction.model.model import Model
    from reconstruction.model.result import Result
    from reconstruction.online.method import Method
    from reconstruction.online.solver import Solver
    from reconstruction.readers.expected import FrameOptions
    from reconstruction.readers.readings import Scan
    from reconstruction.setup.config_file import load_config
    from reconstruction.store.model_file import load_model
    from reconstruction.store.result_file import load_result, save_result
    from reconstruction.store.scan_file import read_scan
    from reconstruction.study.measure import measure_results
    from reconstruction.study.run import run
    from reconstruction.study.series import export_series
    from reconstruction.verify import verify_model
    from simulator.scanner import SimulatedScanner

__all__ = [
    "Ball",
    "FluostreamError",
    "FrameOptions",
    "Method",
    "MicroManagerOutput",
    "Model",
    "Publisher",
    "Result",
    "Scan",
    "SimulatedScanner",
    "Solver",
    "build_model",
    "calibrate",
    "export_result",
    "export_series",
    "load_config",
    "load_model",
    "load_result",
    "measure_results",
    "read_scan",
    "run",
    "save_result",
    "score_result",
    "verify_model",
]

# Each name is imported on first use, so that an instrument and `--help` never load SciPy.
# Those not listed here are the package `reconstruction`'s.
_HOMES = {
    "Ball": "reconstruction.analysis.regions",
    "FrameOptions": "reconstruction.readers.expected",
    "MicroManagerOutput": "acquisition",
    "Publisher": "acquisition",
    "Scan": "reconstruction.readers.readings",
    "SimulatedScanner": "simulator",
    "calibrate": "reconstruction.calibration.calibrate",
    "export_series": "reconstruction.study.series",
    "measure_results": "reconstruction.study.measure",
    "run": "reconstruction.study.run",
    "score_result": "reconstruction.analysis.scores",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, "reconstruction")), name)


def __dir__() -> list[str]:
    return __all__

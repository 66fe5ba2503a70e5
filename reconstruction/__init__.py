"""Build a certified reduced model, and reconstruct with it. See docs/python.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from reconstruction.build import build_model
    from reconstruction.core.errors import FluostreamError
    from reconstruction.export.formats import export_result
    from reconstruction.model.model import Model
    from reconstruction.model.result import Result
    from reconstruction.online.method import Method
    from reconstruction.online.solver import Solver
    from reconstruction.setup.config_file import load_config
    from reconstruction.store.model_file import load_model
    from reconstruction.store.result_file import load_result, save_result
    from reconstruction.store.scan_file import read_scan
    from reconstruction.verify import verify_model

__all__ = [
    "FluostreamError",
    "Method",
    "Model",
    "Result",
    "Solver",
    "build_model",
    "export_result",
    "load_config",
    "load_model",
    "load_result",
    "read_scan",
    "save_result",
    "verify_model",
]

# Each name is imported on first use, so that the compressor and `--help` never load SciPy.
_HOMES = {
    "FluostreamError": "core.errors",
    "Method": "online.method",
    "Model": "model.model",
    "Result": "model.result",
    "Solver": "online.solver",
    "build_model": "build",
    "export_result": "export.formats",
    "load_config": "setup.config_file",
    "load_model": "store.model_file",
    "load_result": "store.result_file",
    "read_scan": "store.scan_file",
    "save_result": "store.result_file",
    "verify_model": "verify",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

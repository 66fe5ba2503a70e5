"""Agreement with other programs' data."""

from tempfile import TemporaryDirectory

import meshio
import numpy as np

from reconstruction import Method, Solver, build_model, read_scan
from reconstruction.setup.config import Config

BACKGROUND = {"excitation": {"mua": 0.01, "musp": 1.0, "refractive_index": 1.33}}


def slab(folder):
    """The worst relative error of the excitation, and the peak's distance from the target."""
    data = np.load(folder / "slab/redbird.npz")
    settings = {
        side: {"positions": data[side].tolist(), "placement": "as-given"}
        for side in ("sources", "detectors")
    }
    settings["optics"] = {"excitation": {"mua": 0.01, "musp": 1.0, "boundary": "haskell"}}
    with TemporaryDirectory() as scratch:
        meshio.Mesh(data["points"], [("tetra", data["cells"])]).write(path := f"{scratch}/slab.vtu")
        model = build_model(Config.model_validate(settings | {"mesh": {"file": path}}))
    target = np.average(data["points"], axis=0, weights=data["concentration"])
    error = np.abs(model.compression.preprocessing.excitation.T / data["excitation"] - 1).max()
    return error, np.linalg.norm(Solver(model).solve(data["emission"]).peak - target)


def mouse_config(folder, pair_weights="uniform", optics=None):
    return Config.model_validate(
        {
            "mesh": {"file": str(folder / "mouse-head/Mouse_head_mesh.node")},
            "optics": optics,
            "readings": {"pair_weights": pair_weights},
            "reduction": {"relative_tolerance": 1e-5},
        }
    )


def mouse(folder, **choices):
    """The correlation of the log excitation, and the residuals of the two kinds of image."""
    model = build_model(mouse_config(folder, **choices))
    scan = read_scan(folder / "mouse-head/Mouse_head_data.paa", model.shape)
    known = np.isfinite(scan.excitation)
    logs = np.log([model.compression.preprocessing.excitation.T[known], scan.excitation[known]])
    solvers = (Solver(model, Method(nonnegative=choice)) for choice in (False, True))
    residuals = [solver.solve(scan.readings, scan.excitation).fit.residual for solver in solvers]
    return np.corrcoef(logs)[0, 1], *residuals

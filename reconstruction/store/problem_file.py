"""The full problem inside a model file, so that the model can be verified from it alone."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from reconstruction.forward import assembly
from reconstruction.forward.optics import Medium
from reconstruction.forward.optodes import Optodes
from reconstruction.forward.problem import Problem
from reconstruction.geometry.surface import Surface
from reconstruction.model.model import Model
from reconstruction.store.hdf5 import Reader
from reconstruction.store.schema import stored

_SPARSE = ("data", "indices", "indptr")


def problem_contents(problem: Problem) -> dict[str, Any]:
    arrays = stored(problem.excitation, "optics/excitation")
    arrays |= stored(problem.emission, "optics/emission")
    for side, optodes in (("source", problem.sources), ("detector", problem.detectors)):
        loads = csr_array(optodes.loads.T)
        arrays |= {f"optodes/{side}_loads/{part}": getattr(loads, part) for part in _SPARSE}
    return arrays


def read_problem(file: Reader, model: Model) -> Problem:
    surface = Surface(model.scene.mesh)
    nodes = len(surface.mesh.points)

    space, rules = model.compression.space, model.compression.preprocessing

    def optodes(side: str) -> Optodes:
        positions = getattr(model.scene, f"{side}_positions")
        parts = tuple(file.array(f"optodes/{side}_loads/{part}") for part in _SPARSE)
        loads = csr_array(csr_array(parts, shape=(len(positions), nodes)).T)
        gram = None if getattr(space, f"{side}_duals") is None else assembly.surface_h1(surface)
        return Optodes(positions, loads, gram, getattr(rules, f"live_{side}s").ravel())

    return Problem(
        surface,
        np.isin(np.arange(nodes), model.support),
        Medium(**file.arrays(Medium, "optics/excitation")),
        Medium(**file.arrays(Medium, "optics/emission")),
        optodes("source"),
        optodes("detector"),
        model.scene.unit,
        binning=rules.cleaning.binning,
        view_count=space.view_count,
    )

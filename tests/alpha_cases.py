"""Seeded cases for judging a rule for α: 2D and 3D, data from a mesh twice as fine."""

import warnings
from itertools import product

import numpy as np

from reconstruction import Method, Solver, build_model
from reconstruction.setup.config import Config
from simulator import SimulatedScanner

TISSUE = {"excitation": {"mua": 0.01, "musp": 1.0}}
# For each: the configuration, the centre and half-widths of where inclusions go, their radius.
GEOMETRIES = {
    "disc": (
        {
            "mesh": {"shape": "disc", "refinement": 1},
            "support": {"margin": 0.1},
            "optics": {
                "excitation": {"kappa": 1.0, "mu": 0.2, "rho": 10.0},
                "emission": {"kappa": 2.0, "mu": 0.1, "rho": 10.0},
            },
            "sources": {"kind": "boundary"},
            "detectors": {"kind": "boundary"},
            "reduction": {"tolerance": 1e-5},
        },
        ([0, 0], [0.45, 0.45], 0.2),
    ),
    "fibres": (
        {
            "mesh": {"shape": "disc", "radius": 20.0, "spacing": 0.8},
            "support": {"margin": 2.0},
            "optics": TISSUE,
            "sources": {"kind": "ring", "count": 24},
            "detectors": {"kind": "ring", "count": 24, "angle": 7.5},
            "reduction": {"relative_tolerance": 1e-4},
        },
        ([0, 0], [9, 9], 4.0),
    ),
    "slab": (
        {
            "mesh": {"shape": "box", "size": [30.0, 30.0, 15.0], "spacing": 1.5},
            "support": {"margin": 2.0},
            "optics": TISSUE,
            "sources": {
                "kind": "grid",
                "start": [5, 5, 0],
                "stop": [25, 25, 0],
                "count": [6, 6, 1],
            },
            "detectors": {
                "kind": "grid",
                "start": [5, 5, 15],
                "stop": [25, 25, 15],
                "count": [8, 8, 1],
            },
            "reduction": {"relative_tolerance": 1e-3},
        },
        ([15, 15, 7.5], [7, 7, 1.5], 3.5),
    ),
    "cylinder": (
        {
            "mesh": {"shape": "cylinder", "radius": 12.0, "height": 24.0, "spacing": 1.5},
            "support": {"margin": 2.0},
            "optics": TISSUE,
            "sources": {"kind": "ring", "count": 10, "heights": [7.0, 12.0, 17.0]},
            "detectors": {"kind": "ring", "count": 10, "angle": 18.0, "heights": [5, 10, 14, 19]},
            "reduction": {"relative_tolerance": 1e-3},
        },
        ([0, 0, 12], [4.5, 4.5, 4], 3.5),
    ),
}
PHANTOMS = (("ball", 1), ("bump", 2), ("ball", 3), ("gaussian", 2))
LEVELS = (0.001, 0.01, 0.05)


def cases(seed, names=tuple(GEOMETRIES)):
    """Yields a name, the model, noisy readings and the truth.

    Noise is either proportional to each reading, or white at that share of the mean square.
    """
    rng = np.random.default_rng(seed)
    for name in names:
        table, (center, spread, radius) = GEOMETRIES[name]
        with warnings.catch_warnings(action="ignore"):
            model = build_model(Config.model_validate(table))
        for shape, count in PHANTOMS:
            phantom = [
                {
                    "shape": shape,
                    "center": (center + rng.uniform(-1, 1, len(center)) * spread).tolist(),
                    "radius": radius * rng.uniform(0.7, 1.1) / (1 + (shape == "gaussian")),
                    "value": rng.uniform(0.5, 1),
                }
                for _ in range(count)
            ]
            extra = {"phantom": phantom, "noise": {"relative": 0.0}, "scan": {"refinement": 1}}
            with warnings.catch_warnings(action="ignore"):
                scanner = SimulatedScanner(Config.model_validate(table | extra))
            clean = scanner.record().readings
            sizes = {"relative": clean, "white": np.sqrt(np.mean(clean**2))}
            for level, kind in product(LEVELS, sizes):
                noisy = clean + level * sizes[kind] * rng.standard_normal(clean.shape)
                yield f"{name}, {count} {shape}, {level:.1%} {kind}", model, noisy, scanner.truth()


def error(result, truth):
    """In L² over the mesh."""
    mass = result.scene.mesh.lumped_mass
    return np.sqrt(mass @ (result.concentration - truth) ** 2 / (mass @ truth**2))


def excess_error(model, readings, truth, rules):
    """Each rule's error over the least that any α gives."""
    solver = Solver(model)
    result = solver.solve(readings)

    def with_alpha(alpha):
        solver.method = Method(alpha=alpha)
        return error(solver.redo(result), truth)

    found = [with_alpha(rule) for rule in rules]
    alphas = model.certificate.operator_norm**2 * np.logspace(-13, 0, 105)
    return np.array(found) / min(*found, *map(with_alpha, alphas))

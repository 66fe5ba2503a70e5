"""Whatever changes a compressed scan changes the signature, and an image the whole identity."""

import random
import tomllib
from dataclasses import fields
from itertools import combinations

import numpy as np
import pytest

from reconstruction import Method, Solver, build_model
from reconstruction.setup.config import Config
from reconstruction.store.schema import STORED_NAMES
from simulator import SimulatedScanner

BASE = """
mesh = { shape = "disc", radius = 8.0, spacing = 2.0 }
optics.excitation = { mua = 0.01, musp = 1.0 }
sources = { kind = "ring", count = 6 }
detectors = { kind = "ring", count = 7, angle = 9.0 }
"""
CHANGES = [
    "mua_factor = 1.1",
    "mesh.spacing = 1.6",
    "pose.turn = [0.0, 0.0, 5.0]",
    "support.margin = 1.0",
    'support.weighting = "none"',
    "optics.excitation.musp = 1.1",
    "optics.excitation.refractive_index = 1.4",
    'optics.excitation.boundary = "haskell"',
    "optics.emission.mua_ratio = 0.8",
    "sources.depth = 0.5",
    "sources.fwhm = 1.0",
    "sources.dead = [2]",
    "detectors.dead = [2]",
    "readings.min_distance = 5.0",
    "readings.dark = 1e-6",
    "readings.excitation_dark = 1e-5",
    "readings.saturation = 1e-2",
    "readings.born = false",
    "readings.emission_gain = 2.0",
    "readings.bleed = 1e-3",
    "readings.exposure_ms = 50.0",
    "readings.excitation_exposure_ms = 50.0",
    *(f'readings.pair_weights = "{kind}"' for kind in ("uniform", "born", "frames", "pairs")),
    "reduction.relative_tolerance = 0.1",
    "reduction.relative_tolerance = 0.2",
    'reduction.method = "hyperbolic-cross"',
]


def merged(table, change):
    both = {k: merged(table.get(k, {}), v) if isinstance(v, dict) else v for k, v in change.items()}
    return table | both


def differ(first, second):
    return first.shape != second.shape or not np.allclose(first, second, rtol=1e-6, atol=0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.slow
def test_models_that_give_other_numbers_are_told_apart(version):
    base = tomllib.loads(BASE) | {"version": version}
    scan = SimulatedScanner(Config.model_validate(base | {"noise": {"gain": 0.2}})).record()
    rng, results = random.Random(version), {}
    for changes in [[], *([c] for c in CHANGES), *(rng.sample(CHANGES, 2) for _ in range(6))]:
        table = base
        for change in changes:
            table = merged(table, tomllib.loads(change))
        solver = Solver(build_model(Config.model_validate(table)), Method(alpha=1e-4))
        exposures = {"exposure_ms": 100, "excitation_exposure_ms": 10}
        results[str(changes)] = solver.solve(scan.readings, scan.excitation, **exposures)
    for (name, one), (other_name, other) in combinations(results.items(), 2):
        if not one.signature.differences(other.signature):
            assert not differ(one.compressed.matrix, other.compressed.matrix), (name, other_name)
            if one.certificate.same_reduction(other.certificate):
                assert not differ(one.concentration, other.concentration), (name, other_name)


def test_the_schema_names_every_field_of_a_stored_record():
    for record, names in STORED_NAMES.items():
        assert {field.name for field in fields(record)} - {"view_count"} == set(names)

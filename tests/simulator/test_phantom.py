from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from reconstruction import FluostreamError, Solver
from reconstruction.geometry import shapes
from reconstruction.setup.simulation_config import Inclusion
from simulator import SimulatedScanner, light
from simulator.phantom import Body, truth_of
from tests.cases import BOX, FIBRES, config
from tests.dense import Dense, distance

MESH = shapes.box((24.0, 24.0, 24.0), 2.0)
AMOUNTS = {"ball": 4 / 3 * np.pi, "cube": 8, "bump": 8 / 15 * np.pi, "gaussian": (2 * np.pi) ** 1.5}
SERIES = [
    {"center": [-6.0, 0.0], "radius": 3.0, "growth": 0.5},
    {"center": [5.0, 5.0], "radius": 3.0, "course": [[1, 0.0], [5, 2.0]]},
    {"center": [0.0, -6.0], "radius": 3.0, "velocity": [1.0, 0.5], "growth": 0.5},
    {"shape": "background", "value": 0.01},
]


@pytest.mark.parametrize("shape", AMOUNTS)
@pytest.mark.parametrize("radius", [1.0, 2.0])
def test_a_small_target_keeps_its_amount_and_centre(shape, radius):
    centre = [11.3, 12.6, 12.9]
    target = Inclusion(shape=shape, center=centre, radius=radius, value=3.0)
    amounts = MESH.lumped_mass * Body(MESH, None, averaged=True).concentration([target])
    assert amounts.sum() == pytest.approx(3 * AMOUNTS[shape] * radius**3, rel=0.04)
    assert amounts @ MESH.points / amounts.sum() == pytest.approx(centre, abs=0.06)


def test_a_region_holds_its_value_times_its_volume():
    regions = 1 + (MESH.points[MESH.cells].mean(axis=1)[:, 0] > 16)
    body = Body(MESH, regions, averaged=False)
    values = body.concentration([Inclusion(region=2, value=0.5)])
    assert MESH.lumped_mass @ values == pytest.approx(0.5 * 8 * 24 * 24)
    np.testing.assert_allclose(values[MESH.points[:, 0] > 17], 0.5)
    with pytest.raises(FluostreamError, match="region 3, but the mesh has the regions 1, 2"):
        body.concentration([Inclusion(region=3)])


def test_values_follow_their_courses():
    scanner = SimulatedScanner(config(FIBRES, phantom=SERIES, version=2))
    for scan, values in {0: [1, 0, 1], 2: [0.25, 0.5, 0.25], 9: [2**-9, 2, 2**-9]}.items():
        metadata = scanner.metadata(scan)
        assert [item["value"] for item in metadata["phantom"]] == values
        assert metadata["amounts"] == pytest.approx(9 * np.pi * np.array(values), rel=0.02)
        assert metadata["background"] == 0.01


@pytest.mark.parametrize("kept_bytes", [0, 4e8])
def test_every_scan_of_a_series_is_that_of_the_dense_model(monkeypatch, kept_bytes):
    monkeypatch.setattr(light, "_KEPT_BYTES", kept_bytes)
    settings = config(FIBRES, phantom=SERIES, noise={"relative": 0.0}, support={})
    scanner, dense = SimulatedScanner(settings), Dense(settings)
    for scan in (3, 0, 7, 3):
        expected = dense.readings(scanner.truth(scan))
        assert distance(scanner.record(scan).readings, expected) < 1e-11
    tilted = scanner.record(concentration=lambda points: 20 + points[:, 0]).readings
    across = shapes.disc(15.0, 1.5).points[:, 0]
    assert distance(tilted, dense.readings(20 + across)) < 1e-11


def test_later_scans_solve_nothing(monkeypatch):
    scanner = SimulatedScanner(config(FIBRES, phantom=SERIES))
    first = scanner.record(0).readings
    for name in ("apply", "adjoint"):
        monkeypatch.delattr(light.OptodeFields, name)
    assert distance(scanner.record(4).readings, first) > 0.1


@pytest.mark.parametrize("version", [1, 2])
def test_a_result_knows_its_truth(box, version):
    parts = [
        {"center": [9.0, 9.0, 6.0], "radius": 2.5, "growth": 0.5},
        {"region": 2, "value": 0.2},
        {"shape": "background", "value": 0.01},
    ]
    scanner = SimulatedScanner(config(BOX, phantom=parts[::2], version=version))
    result = Solver(box.model).solve(box.scan.readings)
    result = replace(result, scan=replace(result.scan, metadata=scanner.metadata(2)))
    np.testing.assert_allclose(truth_of(result), scanner.truth(2))

    result.scan.metadata["phantom"].append(parts[1])
    assert truth_of(result) is None
    scene = replace(result.scene, regions=np.full(len(result.scene.mesh.cells), 2))
    np.testing.assert_allclose(truth_of(replace(result, scene=scene)), scanner.truth(2) + 0.2)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"radius": 1.0}, "a ball needs center"),
        ({"region": 2, "radius": 1.0}, "a region takes no radius"),
        ({"shape": "background", "velocity": [1.0, 0.0]}, "takes no velocity"),
        ({"region": 2, "course": [[3, 1.0], [3, 0.0]]}, "must ascend"),
    ],
)
def test_a_muddled_inclusion_is_refused(keys, cause):
    with pytest.raises(ValidationError, match=cause):
        Inclusion.model_validate(keys)

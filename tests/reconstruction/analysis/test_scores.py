from dataclasses import replace

import numpy as np
import pytest

from reconstruction import Solver
from reconstruction.analysis.scores import (
    cell_target,
    ghosts,
    score_image,
    score_result,
    shape_target,
)
from reconstruction.geometry import shapes
from reconstruction.model.result import ScanInfo
from reconstruction.setup.simulation_config import Inclusion
from simulator.phantom import Body

SHEET = shapes.box((40.0, 30.0), 0.25)
CENTERS = SHEET.points[SHEET.cells].mean(axis=1)


def drawn(mesh=SHEET, **inclusion):
    return Body(mesh, None, averaged=True).concentration([Inclusion(**inclusion)])


@pytest.mark.parametrize("shape", ["ball", "cube", "bump", "gaussian"])
@pytest.mark.parametrize("size", [(20.0, 20.0), (14.0, 14.0, 14.0)])
def test_the_truth_scores_as_perfect(shape, size):
    mesh, center = shapes.box(size, 0.25 if len(size) == 2 else 0.7), [7.0] * len(size)
    values = drawn(mesh, shape=shape, center=center, radius=2.0, value=3.0)
    [score] = score_image(mesh, values, [shape_target(mesh, center, 2.0, 3.0, shape=shape)])
    assert score.miss < 0.05
    assert score.dice > 0.85
    assert score.amount == pytest.approx(1, abs=0.04)


def test_a_shifted_disc_has_the_overlap_of_a_lens():
    values = drawn(center=[12.0, 15.0], radius=2.0, value=0.5)
    [score] = score_image(SHEET, values, [shape_target(SHEET, [10, 15], 2.0, 1.0)])
    lens = 2 / 3 - np.sqrt(3) / (2 * np.pi)
    assert (score.miss, score.dice, score.amount) == pytest.approx((2, lens, 0.5), abs=0.02)


@pytest.mark.parametrize(("in_mm", "reach"), [(True, 6.0), (False, 4.5)])
def test_the_amount_takes_in_all_within_reach(in_mm, reach):
    target = shape_target(SHEET, [20, 15], 1.5, 1.0, in_mm=in_mm)
    [score] = score_image(SHEET, np.ones(len(SHEET.points)), [target])
    assert score.amount == pytest.approx((reach / 1.5) ** 2, rel=0.01)


def test_neighbours_do_not_count_for_each_other():
    balls = [([10.0, 15.0], 2.0, 1.0), ([15.5, 15.0], 2.0, 10.0)]
    values = sum(drawn(center=c, radius=r, value=v) for c, r, v in balls)
    for score in score_image(SHEET, values, [shape_target(SHEET, *ball) for ball in balls]):
        assert (score.miss, score.dice, score.amount) == pytest.approx((0, 1, 1), abs=0.04)


@pytest.mark.parametrize("value", [5.0, -0.8])
def test_a_ball_in_an_organ_is_scored_against_the_organ(value):
    organ = np.abs(CENTERS - [20, 15]).max(axis=1) < 12
    values = Body(SHEET, organ.astype(int), averaged=True).concentration(
        [Inclusion(region=1), Inclusion(center=[16.0, 15.0], radius=2.0, value=value)]
    )
    targets = [cell_target(SHEET, organ, 1.0), shape_target(SHEET, [16, 15], 2.0, value)]
    for score in score_image(SHEET, values, targets):
        assert (score.miss, score.dice, score.amount) == pytest.approx((0, 1, 1), abs=0.04)


def test_an_empty_image_finds_nothing():
    target = shape_target(SHEET, [10, 15], 2.0, 1.0)
    [score] = score_image(SHEET, np.zeros(len(SHEET.points)), [target])
    assert np.isnan(score.miss)
    assert (score.dice, score.amount) == (0, 0)


def test_a_result_is_scored_by_its_metadata(box):
    result = Solver(box.model).solve(box.scan.readings)
    mesh = result.scene.mesh
    regions = 3 + (mesh.points[mesh.cells].mean(axis=1)[:, 0] > 12)
    result = replace(result, concentration=box.scanner.truth())

    def scores(metadata, regions=None):
        scene = replace(result.scene, regions=regions)
        return score_result(replace(result, scan=ScanInfo(metadata=metadata), scene=scene))

    [bump] = scores(box.scan.metadata)
    assert bump.name == "bump 1"
    assert bump.amount == pytest.approx(1, abs=1e-9)
    organ = {"phantom": [{"shape": "region", "region": 4, "value": 1.0}]}
    [region] = scores(organ, regions)
    assert region.name == "region 4"
    assert region.amount == pytest.approx(box.scan.metadata["amounts"][0] / (12 * 20 * 12))
    assert scores(organ) == []


@pytest.mark.parametrize(
    "phantom",
    [
        None,
        "agar, 1% intralipid",
        {"shape": "ball"},
        [3],
        [{"shape": "ball", "center": [1, 2], "radius": 1, "value": 1}],
        [{"shape": "ball", "center": [1], "radius": 1, "value": 1}],
        [{"shape": "ball", "center": [1, 2, 3], "radius": -1, "value": 1}],
        [{"shape": "rod", "center": [1, 2, 3], "radius": 1, "value": 1}],
    ],
)
def test_a_real_scan_has_no_scores(box, phantom):
    scan = ScanInfo(metadata={} if phantom is None else {"phantom": phantom})
    assert score_result(Solver(box.model).solve(box.scan.readings, scan=scan)) == []


def test_ghosts_are_the_amount_far_from_every_target():
    mesh = shapes.box([30.0, 16.0, 16.0], 2.0)
    target = shape_target(mesh, [8, 8, 8], 2.0, 1.0, amount=100.0)
    near = 1.0 * (np.linalg.norm(mesh.points - [8, 8, 8], axis=1) < 3)
    far = 1.0 * (mesh.points[:, 0] > 24)
    assert ghosts(mesh, near + far, [target]) == pytest.approx(mesh.lumped_mass @ far / 100)

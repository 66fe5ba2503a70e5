from math import pi

import numpy as np
import pytest

from reconstruction import FluostreamError
from reconstruction.analysis.meter import Meter
from reconstruction.analysis.regions import Ball
from reconstruction.geometry.shapes import box
from reconstruction.model.scene import Scene

SOLID, FLAT = box((12.0, 10.0, 8.0), 2.0), box((12.0, 10.0), 2.0)


def scene(mesh, regions=None):
    nowhere = np.empty((0, mesh.dimension))
    return Scene(mesh, nowhere, nowhere, "mm", regions)


def test_mesh_regions_are_integrated_exactly():
    labels = np.where(SOLID.points[SOLID.cells].mean(axis=1)[:, 0] < 4, 3, 17)
    near, far = Meter(scene(SOLID, labels))(SOLID.points[:, 0])
    assert (near.region, far.region) == ("3", "17")
    assert (near.volume, near.amount, near.mean, near.peak) == pytest.approx((320, 640, 2, 4))
    assert (far.volume, far.amount, far.mean, far.peak) == pytest.approx((640, 5120, 8, 12))
    assert near.centroid == pytest.approx((8 / 3, 5, 4))


@pytest.mark.parametrize("mesh", [SOLID, FLAT], ids=["solid", "flat"])
@pytest.mark.parametrize("radius", [0.05, 0.9, 3.3])
def test_a_ball_is_integrated_whatever_cells_it_cuts(mesh, radius):
    centre = (5.3, 4.6, 4.2)[: mesh.dimension]
    whole, ball = Meter(scene(mesh), [Ball(centre, radius)])(mesh.points[:, 0])
    volume = 4 / 3 * pi * radius**3 if mesh is SOLID else pi * radius**2
    assert (whole.region, ball.region) == ("all", "ball 1")
    assert (ball.volume, ball.amount) == pytest.approx((volume, 5.3 * volume), rel=2e-3)
    shift = radius**2 / (mesh.dimension + 2) / 5.3
    assert ball.centroid == pytest.approx((5.3 + shift, *centre[1:]), abs=2e-3 * radius)
    assert ball.mean <= ball.peak <= 5.3 + radius


def test_only_the_part_of_a_ball_in_the_body_counts():
    balls = [Ball((0, 0, 3.5), 2.5), Ball((0, 0, 0), 1e3)]
    _, quarter, everything = Meter(scene(SOLID), balls)(np.ones(len(SOLID.points)))
    assert quarter.amount == pytest.approx(pi * 2.5**3 / 3, rel=2e-3)
    assert everything.amount == pytest.approx(960)


def test_the_region_above_a_share_of_the_peak_is_exact():
    # A pyramid over the corner at the origin, whose level sets are tetrahedra.
    image = 10 - SOLID.points.sum(axis=1)
    _, bright = Meter(scene(SOLID), above=[0.3])(image)
    assert bright.region == "above 30%"
    assert (bright.volume, bright.mean, bright.peak) == pytest.approx((7**3 / 6, 3 + 7 / 4, 10))


@pytest.mark.parametrize("value", [0.0, -1.0, np.nan])
def test_an_image_with_nothing_positive_has_no_centroid(value):
    whole, bright = Meter(scene(SOLID), above=[0.5])(np.full(len(SOLID.points), value))
    assert whole.amount == pytest.approx(960 * value, nan_ok=True)
    assert np.isnan(whole.centroid).all()
    assert bright.volume == 0


@pytest.mark.parametrize(
    "text", ["-1,2.5,3,4", " (\N{MINUS SIGN}1, 2.5, 3, 4) ", "-1 2.5 3 4", "-1;2,5;3;4"]
)
def test_a_ball_as_people_type_it(text):
    assert Ball.parse(text) == Ball((-1, 2.5, 3), 4)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("1,2", "X,Y,Z,R"),
        ("1,2,,3", "X,Y,Z,R"),
        ("1,2,3,0", "radius must be positive"),
        ("1,nan,3,1", "finite"),
        ("1,2,3", "solid, so give X,Y,Z,R"),
        ("40,2,3,1", r"outside the body, which reaches from \(0, 0, 0\) to \(12, 10, 8\)"),
    ],
)
def test_a_bad_ball_is_explained(text, complaint):
    with pytest.raises(FluostreamError, match=complaint):
        Meter(scene(SOLID), [Ball.parse(text)])


def test_sharp_amounts_are_those_of_even_regions():
    middles = SOLID.points[SOLID.cells].mean(axis=1)
    labels = (np.linalg.norm(middles - [6, 5, 4], axis=1) < 3.5) + 2 * (middles[:, 0] < 2)
    levels = np.array([0.5, 4.0, 0.0])
    masses = np.repeat(SOLID.volumes * levels[labels] / 4, 4)
    image = np.bincount(SOLID.cells.ravel(), masses) / SOLID.lumped_mass
    true = levels * np.bincount(labels, SOLID.volumes)
    *found, ball = Meter(scene(SOLID, labels), [Ball((6, 5, 4), 2)])(image)
    assert found[1].amount < 0.8 * true[1]
    assert [region.amount_sharp for region in found] == pytest.approx(true, abs=1e-9)
    assert ball.amount_sharp == ball.amount


def test_a_nonnegative_image_has_no_negative_sharp_amount():
    labels = 1 + (SOLID.points[SOLID.cells].mean(axis=1)[:, 0] > 6)
    beside = np.unique(SOLID.cells[labels == 2])
    image = np.ones(len(SOLID.points))
    image[beside] = 0.01
    image[SOLID.points[:, 0] > 6.01] = 0
    found = Meter(scene(SOLID, labels))(image)
    assert min(q.amount_sharp for q in found) == 0
    assert sum(q.amount_sharp for q in found) == pytest.approx(sum(q.amount for q in found))

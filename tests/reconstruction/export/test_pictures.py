"""The pictures are read back as pixels."""

import io
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread
from scipy import ndimage

from fluostream.commands.setup import setup
from reconstruction import FluostreamError, Solver
from reconstruction.export import pictures
from reconstruction.export.fit_picture import fit_png
from reconstruction.export.outlines import Body
from reconstruction.export.setup_picture import describe, setup_png
from reconstruction.online.frames import Comparison
from reconstruction.setup.survey import survey
from tests.cases import BOX, FIBRES, config


def pixels_like(content, colour, tolerance=0.12):
    return np.abs(imread(io.BytesIO(content))[..., :3] - colour).max(axis=2) < tolerance


def bumps(mesh, *places):
    return sum(
        height * np.exp(-np.square(mesh.points - centre).sum(axis=1) / 6)
        for centre, height in places
    )


@pytest.mark.slow
def test_every_spot_gets_slices_of_its_own_and_no_optode_covers_them(box, monkeypatch):
    result = Solver(box.model).solve(box.scan.readings)
    places = [([6, 4, 4], 1.0), ([18, 14, 8], 0.12), ([18, 4, 4], 0.04)]
    cuts, cut = [], Body.slice
    monkeypatch.setattr(Body, "slice", lambda *given: cuts.append(given[2]) or cut(*given))
    image = bumps(result.scene.mesh, *places)
    content = pictures.image_png(replace(result, concentration=image), None)
    assert np.array(cuts[::3]).tolist() == [[6, 4, 4], [18, 14, 8]]
    # The brightest in three projections, two spots in three slices each, and three colour bars.
    assert ndimage.label(pixels_like(content, [0.98, 0.9, 0.4], 0.25))[1] == 3 + 6 + 3
    assert not pixels_like(content, [0.09, 0.75, 0.81], 0.06).any()


@pytest.mark.parametrize("view", [(0, 1), (1, 0), (0, 2)])
def test_slices_and_projections_put_values_and_regions_in_their_place(box, view):
    mesh, centre = box.model.scene.mesh, np.array([16.0, 6, 8])
    regions = np.where(mesh.points[mesh.cells].mean(axis=1)[:, 0] > 14, 7, 3)
    body = Body(mesh, regions, [bumps(mesh, (centre, 1))])
    for layer in (body.whole(view), body.slice(view, centre)):
        places = np.stack(np.meshgrid(layer.across, layer.up, indexing="ij"), axis=-1)
        top = places.reshape(-1, 2)[np.nanargmax(layer.fields[0])]
        assert top == pytest.approx(centre[list(view)], abs=0.3)
        (shares,) = layer.regions
        x = places[..., view.index(0)]
        assert x[shares > 0.5].min() == pytest.approx(14, abs=0.7)
        assert x[layer.body > 0.5].max() == pytest.approx(24, abs=0.4)


def camera(start, stop):
    grid = {"start": [*start, 30], "stop": [*stop, 30], "count": [8, 5, 1]}
    return {"kind": "camera", "direction": [0, 0, -1], **grid}


@pytest.mark.slow
def test_the_set_up_shows_which_pixels_miss_the_body():
    found = survey(config(BOX, version=2, detectors=camera([-5, 2], [23, 18])))
    sources, pixels = found.groups
    assert (describe(sources), describe(pixels)) == ("20 sources", "8 × 5 pixels, 10 miss the body")
    assert pixels.missing.reshape(5, 8)[:, :2].all()
    assert pixels.places[10] == pytest.approx([3, 6, 12])
    orange = pixels_like(setup_png(found), [1, 0.77, 0.42], 0.02)
    # Those ten, seen along their lines, and one in the legend.
    assert ndimage.label(orange)[1] == 11


def test_a_set_up_that_cannot_be_built_is_drawn_all_the_same(tmp_path):
    ring = 'detectors = { kind = "ring", count = 20, angle = 9.0'
    (tmp_path / "far.toml").write_text(FIBRES.replace(ring, ring + ", radius = 40.0"))
    with pytest.raises(FluostreamError, match="from the surface"):
        setup(str(tmp_path / "far.toml"), tmp_path / "far.png")
    blue = pixels_like((tmp_path / "far.png").read_bytes(), [0.345, 0.75, 0.88], 0.02)
    assert ndimage.label(blue)[1] == 21


@pytest.mark.parametrize("frame", [(4, 6), None])
@pytest.mark.slow
def test_the_fit_picture_shows_the_one_source_that_is_too_bright(frame):
    predicted = np.random.default_rng(0).uniform(1, 2, (12, 24))
    measured = predicted * np.where(np.arange(12) == 4, 2, 1)[:, None]
    measured[7] = measured[0, 3] = np.nan
    content = fit_png(Comparison(measured, predicted, frame), ("$\\a{", "model"), "$\\b{")
    patches, _ = ndimage.label(pixels_like(content, [0.4, 0, 0.12], 0.03))
    areas = np.bincount(patches.ravel())[1:]
    assert np.count_nonzero(areas > 1000) == 1

"""The pictures are read back as pixels."""

import io
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread
from scipy import ndimage

from reconstruction import Solver
from reconstruction.export import pictures
from reconstruction.export.outlines import Body


def pixels_like(content, colour, tolerance=0.12):
    return np.abs(imread(io.BytesIO(content))[..., :3] - colour).max(axis=2) < tolerance


def bumps(mesh, *places):
    return sum(
        height * np.exp(-np.square(mesh.points - centre).sum(axis=1) / 6)
        for centre, height in places
    )


def test_every_spot_gets_slices_of_its_own_and_no_optode_covers_them(box, monkeypatch):
    result = Solver(box.model).solve(box.scan.readings)
    places = [([6, 4, 4], 1.0), ([18, 14, 8], 0.3), ([18, 4, 4], 0.05)]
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

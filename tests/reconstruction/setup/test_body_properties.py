"""Surfaces and outlines of any shape give their body, or a refusal."""

import warnings
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.spatial import ConvexHull

from reconstruction.core.errors import FluostreamError
from reconstruction.setup import body
from reconstruction.setup.config import Config
from reconstruction.setup.problem import mesh_source
from tests.reconstruction.readers.effort import EFFORT

quick = settings(max_examples=8 * EFFORT, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module", autouse=True)
def coarse_voxels():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(body, "_VOXELS", 6e4)
        yield


def configured(path, **keys):
    return Config.model_validate({"mesh": {"file": str(path)} | keys})


def hull(seed):
    rng = np.random.default_rng(seed)
    return ConvexHull(rng.normal(size=(30, 3)) * rng.uniform(2, 5, 3) + rng.uniform(-99, 99, 3))


@quick
@given(st.integers(0, 999))
def test_a_surface_encloses_its_volume_however_its_triangles_turn(seed):
    solid = hull(seed)
    volume = body.from_surface(solid.points[solid.simplices], configured("a.stl").mesh)
    assert volume.filled == pytest.approx(solid.volume, rel=0.01)
    inside = volume.grid.points(np.argwhere(volume.labels))
    assert (inside @ solid.equations[:, :3].T + solid.equations[:, 3]).max() < 1e-4


@quick
@given(st.tuples(*[st.integers(-30, 30)] * 3), st.booleans())
@example((0, 0, -14), False)
@example((6, 6, 6), True)
def test_a_surface_of_any_size_is_refused_or_held_to_the_limit(powers, stray):
    solid, factors = hull(0), 10.0 ** np.array(powers)
    triangles = solid.points[solid.simplices]
    triangles[0 if stray else slice(None)] *= factors
    with suppress(FluostreamError), warnings.catch_warnings(action="ignore"):
        labels = body.from_surface(triangles, configured("a.stl").mesh).labels
        assert labels.any()
        assert labels.size < 2 * body._VOXELS


@quick
@given(st.integers(60, 900), st.floats(0.5, 1.0), st.booleans(), st.sampled_from(["png", "tif"]))
def test_an_outline_keeps_its_area_and_place(tmp_path_factory, columns, aspect, shadow, ending):
    path, pixel = tmp_path_factory.mktemp("outline") / f"a.{ending}", 40 / columns
    y, x = (np.indices((round(aspect * columns), columns)) + 0.5) * pixel
    Image.fromarray((np.hypot((x - 18) / 12, (y - 10) / 7) < 1) != shadow).save(path)
    volume = body.from_outline(path, 1.0, configured(path, gap=1.0, voxel=pixel))
    shade = volume.labels.any(axis=2)
    assert shade.sum() * volume.grid.steps[:2].prod() == pytest.approx(84 * np.pi, rel=0.03)
    middle = volume.grid.points(np.argwhere(volume.labels)).mean(axis=0)
    assert middle == pytest.approx([18, 10, 0.5], abs=0.1)


@quick
@given(
    shape=st.tuples(*[st.sampled_from([1, 2, 30, 1000])] * 2),
    damage=st.lists(st.tuples(st.floats(0, 1), st.integers(0, 255)), max_size=3),
)
@example((1, 1000), [])
def test_a_mangled_outline_is_refused_or_sound(tmp_path_factory, shape, damage):
    path = tmp_path_factory.mktemp("outline") / "a.bmp"
    y, x = np.ix_(*(np.linspace(-1, 1, side) for side in shape))
    Image.fromarray(np.hypot(x, y) < 0.7).save(path)
    content = bytearray(path.read_bytes())
    for place, byte in damage:
        content[int(place * (len(content) - 1))] = byte
    path.write_bytes(content)
    config = configured(path, gap=8.0, voxel=20 / max(shape), spacing=4.0)
    with suppress(FluostreamError), warnings.catch_warnings(action="ignore"):
        assert 0 < mesh_source(config).mesh.volumes.sum() < np.inf

import numpy as np
import pytest

from reconstruction.geometry import shapes
from reconstruction.readers.mesh_file import MeshFile
from reconstruction.setup.media import read_media
from tests.cases import BOX, config

pytestmark = pytest.mark.filterwarnings("error")

MOUSE = np.array([30.0, 90.0, 20.0])


def media(size, mua, musp):
    mesh = shapes.box(tuple(size), max(size) / 10)
    source = MeshFile(mesh, cell_data={"region": 1.0 + (np.arange(len(mesh.cells)) < 5)})
    optics = {"excitation": {"mua": mua, "musp": musp}}
    return read_media(config(BOX, mesh={"file": "m.vtu"}, optics=optics), source, None)


@pytest.mark.parametrize(
    ("size", "mua", "musp", "advice"),
    [
        (MOUSE / 10, 0.02, 0.7, "unit is cm.*scale = 10,"),
        ([8.6, 8.6], 0.01, 1.0, "unit is cm"),
        (MOUSE / 1000, 0.02, 0.7, "unit is metres.*scale = 1000"),
        (MOUSE * 1000, 0.02, 0.7, "unit is µm.*scale = 0.001"),
        (MOUSE, 0.2, 7.0, "1/cm, divide mua and musp by 10.$"),
        (MOUSE / 10, 0.2, 7.0, "divide mua and musp by 10.*scale = 10"),
        (MOUSE, 0.2, 0.7, "mua is in 1/cm"),
        (MOUSE, 0.7, 0.02, "swapped"),
    ],
)
def test_other_units_are_named(size, mua, musp, advice):
    with pytest.warns(UserWarning, match=advice):
        media(size, mua, musp)


def test_a_dark_or_white_organ_is_no_sign_of_other_units():
    excitation, _ = media(MOUSE, {"1": 0.02, "2": 0.5}, {"1": 0.7, "2": 9.0})
    assert excitation.mu.max() == 0.5

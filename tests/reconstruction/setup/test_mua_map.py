import numpy as np
import pytest

from reconstruction import FluostreamError
from reconstruction.setup.mua_map import MuaMap, write_mua_map
from reconstruction.setup.problem import make_problem
from tests.cases import BOX, config

pytestmark = pytest.mark.filterwarnings("ignore:Moved")


def with_map(path, factors, emission=None, **sections):
    """The box, under a lattice of 12 mm from its corner."""
    write_mua_map(MuaMap(factors, np.diag([12.0, 12.0, 12.0, 1.0])), path)
    optics = {"excitation": {"mua": 0.01, "musp": 1.0, "mua_map": str(path)}, "emission": emission}
    return make_problem(config(BOX, optics=optics, **sections))


def test_the_map_and_the_ratios_reach_every_node_of_a_refined_mesh(tmp_path):
    factors = np.broadcast_to(np.array([1.0, 4.0, 2.0])[:, None, None], (3, 3, 2))
    mesh = {"shape": "box", "size": [24.0, 20.0, 12.0], "spacing": 8.0, "refinement": 1}
    ratios = {"mua_ratio": 0.85, "musp_ratio": 0.9}
    problem = with_map(tmp_path / "map.nii", factors, ratios, mesh=mesh, mua_factor=2.0)
    x = problem.mesh.points[problem.mesh.cells, 0]
    mua = 0.02 * 2 ** np.interp(x, [0, 12, 24], [0, 2, 1])
    assert problem.excitation.mu == pytest.approx(mua)
    assert problem.emission.mu == pytest.approx(0.85 * mua)
    assert problem.emission.kappa == pytest.approx(1 / (3 * (0.85 * mua + 0.9)))


@pytest.mark.parametrize(
    ("factors", "words"),
    [(np.zeros((3, 3, 2)), "a factor above 0"), (np.ones((2, 2, 2)), "belongs to another")],
)
def test_a_map_that_cannot_be_this_bodys_is_refused(tmp_path, factors, words):
    mesh = {"shape": "box", "size": [40.0, 20.0, 12.0], "spacing": 4.0}
    with pytest.raises(FluostreamError, match=words):
        with_map(tmp_path / "map.nii", factors, mesh=mesh)

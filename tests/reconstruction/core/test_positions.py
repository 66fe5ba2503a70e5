import numpy as np
import pytest

from reconstruction import FluostreamError
from reconstruction.core.positions import match_positions

GRID = np.array([[x, y, -50.0] for y in (44, 50, 56) for x in (12, 16, 20, 24)])
LAYOUTS = {
    "grid": (GRID, [0, 1]),
    "descending": (GRID[::-1], [0, 1]),
    "from the side": (GRID[:, [2, 0, 1]], [1, 2]),
    "line": (GRID[::4], [1, 0]),
    "list": (np.array([[0, 0, 1], [3, 1, 1.2], [1, 5, 1], [7, 4, 0.9], [6, 0, 1]]), [0, 1]),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_any_order_origin_and_unit_finds_the_beams(name):
    (beams, axes), rng = LAYOUTS[name], np.random.default_rng(0)
    order = rng.permutation(2 * len(beams)) % len(beams)
    stage = 1000 * beams[order][:, axes] + [-3e4, 512] + rng.normal(0, 5, (len(order), 2))
    assert match_positions(stage, beams).tolist() == order.tolist()
    if name in ("grid", "line"):
        assert match_positions(stage).tolist() == order.tolist()


@pytest.mark.parametrize(
    "stage",
    [
        GRID[1:, :2],
        GRID[:, [1, 0]],
        GRID[GRID[:, 0] < 20, :2],
        GRID[:4, :2],
        np.zeros((12, 2)),
        np.vstack([GRID[:, :2], [14, 47]]),
    ],
    ids=["one short", "transposed", "half", "one row", "unmoved", "between"],
)
def test_another_layout_is_refused(stage):
    with pytest.raises(FluostreamError, match=r"not laid out like the 12 sources \(4 × 3\)"):
        match_positions(stage, GRID)


def test_without_the_beams_only_a_whole_grid_will_do():
    with pytest.raises(FluostreamError, match="whole grid"):
        match_positions(LAYOUTS["list"][0][:, :2])


def test_other_proportions_are_named():
    with pytest.warns(UserWarning, match="2 times as wide"):
        match_positions(GRID[:, :2] * [2, 1], GRID)

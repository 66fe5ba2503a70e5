"""The bundled coarse mouse, from its 16-bit camera to its curves."""

import numpy as np
import pytest

from reconstruction import Method, Solver, build_model
from reconstruction.analysis.deviations import Deviations
from reconstruction.analysis.meter import Meter
from simulator import SimulatedScanner
from tests import curves

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.fixture(scope="module")
def mouse():
    config = curves.configured("mouse-coarse", phantom=[curves.WASHOUT, curves.UPTAKE])
    return build_model(config), SimulatedScanner(config)


def test_curves_follow_an_organ_washing_out_and_a_tumour_taking_up(mouse, tmp_path):
    method = Method(prior="regions", nonnegative=True)
    _, organ, tumour = curves.curve_errors(*mouse, method, tmp_path)
    assert max(organ, tumour) < 0.1


def test_a_camera_s_deviations_match_the_spread_of_repeats(mouse):
    model, scanner = mouse
    meter, solver = Meter(model.scene, [curves.AROUND_TUMOUR]), Solver(model)

    def target(points):
        return 0.01 * (np.linalg.norm(points - curves.TUMOUR.centre, axis=1) < 3)

    results = curves.solved(solver, (scanner.record(n, concentration=target) for n in range(100)))
    amounts = [meter(result.concentration)[-1].amount for result in results]
    stated = Deviations(model, meter.regions[-1:]).of_series(results[:4])
    mean = np.mean([list(deviations.values()) for deviations in stated])
    assert mean == pytest.approx(np.std(amounts, ddof=1), rel=0.25)

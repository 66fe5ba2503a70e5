from dataclasses import replace

import numpy as np
import pytest

from reconstruction import FluostreamError, Method, Solver, load_result, save_result
from reconstruction.readers.readings import Scan
from tests.dense import distance


def scans(case):
    """The agent alone, with an even glow and bleed-through, and those without the agent."""
    scan = case.scan
    blank = 5 * np.nanmax(scan.readings) / np.nanmax(scan.excitation) * scan.excitation
    blank *= 1 + np.linspace(0, 1, case.model.shape[1])
    return scan.readings.copy(), scan.readings + blank, blank


@pytest.mark.parametrize("name", ["fibres", "weighted_fibres", "camera"])
def test_a_blank_with_other_gaps_and_powers_is_subtracted(name, request):
    case = request.getfixturevalue(name)
    clean, murky, blank = scans(case)
    brightest = np.argsort(np.nan_to_num(clean), axis=None)[::-1]
    murky.flat[brightest[:8]] = blank.flat[brightest[6:12]] = clean.flat[brightest[:12]] = np.inf
    blank[:, 3] = clean[:, 3] = np.nan
    powers, light = np.linspace(0.5, 2, clean.shape[1]), case.scan.excitation
    method = Method(alpha=case.alpha)
    expected = Solver(case.model, method).solve(clean, light)
    background = replace(case.scan, readings=blank * powers, excitation=light * powers)
    found = Solver(case.model, method, blank=background).solve(murky, light)
    assert distance(found.concentration, expected.concentration) < 0.02
    assert found.fit.pairs == expected.fit.pairs
    assert not found.warnings
    without = Solver(case.model, method).solve(murky, light)
    assert distance(without.concentration, expected.concentration) > 1


def test_a_blank_may_be_a_result_or_share_the_excitation_and_is_recorded(camera, tmp_path):
    clean, murky, blank = scans(camera)
    light, method = camera.scan.excitation, Method(alpha=camera.alpha)
    plain = Solver(camera.model, method)
    expected = plain.solve(clean, light).concentration
    sharing = replace(camera.scan, readings=blank, excitation=None, label="day 0")
    for background in (plain.solve(blank, light), sharing):
        result = Solver(camera.model, method, blank=background).solve(murky, light)
        assert distance(result.concentration, expected) < 1e-5
    save_result(result, tmp_path / "result.h5")
    stored = load_result(tmp_path / "result.h5")
    assert stored.blank.label == "day 0"
    assert distance(plain.redo(stored).concentration, expected) < 1e-5


def test_a_blank_on_another_scale_or_of_another_model_is_refused(camera, fibres):
    scan = camera.scan
    with pytest.raises(FluostreamError, match="The blank has excitation readings and the scan"):
        Solver(camera.model, blank=scan).solve(scan.readings)
    with pytest.raises(FluostreamError, match="The blank was made with another model"):
        Solver(camera.model, blank=Solver(fibres.model).solve(fibres.scan.readings))


def test_redo_takes_a_blank_that_shared_the_excitation_but_no_other(box, tmp_path):
    scan = box.scan
    solver = Solver(box.model, blank=Scan(0.1 * scan.readings))
    save_result(solver.solve(scan.readings, scan.excitation), tmp_path / "result.h5")
    result = load_result(tmp_path / "result.h5")
    assert np.allclose(solver.redo(result).concentration, result.concentration)
    with pytest.raises(FluostreamError, match="different scales"):
        Solver(box.model, blank=Scan(0.2 * scan.readings)).redo(result)

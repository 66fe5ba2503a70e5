"""Frames of unequal exposure, and frames that are missing, from files and streamed."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import tifffile

from reconstruction import FluostreamError, Method, Solver, build_model, load_model
from reconstruction.readers.exposures import unless_in_gains
from reconstruction.readers.readings import Scan
from reconstruction.store.scan_file import read_scan_for, solve_scan
from tests.cases import CAMERA, config
from tests.dense import distance

TIMES = 200 / 2.0 ** (np.arange(20)[::-1] % 6)
LIGHT_TIMES = 4 / 2.0 ** (np.arange(20)[::-1] % 3)


def with_rules(case, **rules):
    compression = case.model.compression
    return replace(compression, preprocessing=replace(compression.preprocessing, **rules))


def streamed(compression, *matrices_and_times):
    compressed = compression.empty_scan()
    for source in range(len(compressed.seen)):
        rows = [None if x is None else x.T[source : source + 1] for x in matrices_and_times]
        compression.add(compressed, np.array([source]), *rows)
    return compression.settled(compressed)


@pytest.mark.parametrize("born", [True, False])
@pytest.mark.parametrize("bleed", [0, 0.01])
@pytest.mark.parametrize("name", ["camera", "weighted_fibres"])
def test_frames_are_scaled_to_the_longest_exposure(request, name, bleed, born):
    case = request.getfixturevalue(name)
    compression, scan = with_rules(case, bleed=bleed), case.scan
    times, light_times = (x[-scan.readings.shape[1] :] for x in (TIMES, LIGHT_TIMES))
    leaky = scan.readings + bleed * scan.excitation
    expected = compression.compress_scan(leaky, scan.excitation if born else None)
    light = scan.excitation * light_times / 4 if born else None
    given = leaky * times / 200, light, times, light_times if born else None
    for compressed in (compression.compress_scan(*given), streamed(compression, *given)):
        assert distance(compressed.matrix, expected.matrix) < 1e-9
        assert distance(compressed.energy, expected.energy) < 1e-3


def test_one_exposure_changes_nothing_without_a_key(camera):
    compression, scan = camera.model.compression, camera.scan
    plain = compression.compress_scan(scan.readings, scan.excitation)
    timed = compression.compress_scan(scan.readings, scan.excitation, 70, 3)
    np.testing.assert_array_equal(timed.matrix, plain.matrix)
    with pytest.raises(FluostreamError, match="exposure_ms must be above 0"):
        compression.compress_scan(scan.readings, None, TIMES[1:])


def test_a_configured_exposure_applies_above_the_dark_level(camera, tmp_path):
    rules = {"dark": 5.0, "excitation_dark": 7.0, "exposure_ms": 50, "excitation_exposure_ms": 8}
    build_model(config(CAMERA, readings=rules), tmp_path / "model.hdf5")
    scan, method = camera.scan, Method(alpha=camera.alpha)
    timed = Scan(
        scan.readings * TIMES / 50 + 5,
        scan.excitation / 4 + 7,
        exposure_ms=TIMES,
        excitation_exposure_ms=np.full(20, 2.0),
    )
    found = solve_scan(Solver(load_model(tmp_path / "model.hdf5"), method), timed)
    expected = Solver(camera.model, method).solve(scan.readings, scan.excitation)
    assert distance(found.concentration, expected.concentration) < 1e-6


def test_a_blank_is_scaled_to_the_exposure_of_its_scan(camera):
    scan, method = camera.scan, Method(alpha=camera.alpha)
    glow = 1e-2 * scan.excitation
    solver = Solver(camera.model, method, blank=Scan(glow * TIMES / 50, exposure_ms=TIMES))
    light = scan.excitation * LIGHT_TIMES / 4
    found = solver.solve(
        scan.readings + glow, light, exposure_ms=50, excitation_exposure_ms=LIGHT_TIMES
    )
    expected = Solver(camera.model, method).solve(scan.readings, scan.excitation)
    assert distance(found.concentration, expected.concentration) < 1e-6


def test_exposures_that_the_gains_make_up_for_are_not_applied_twice():
    scan = Scan(np.ones((3, 20)), exposure_ms=TIMES)
    assert unless_in_gains(scan, TIMES / 4).exposure_ms is None
    assert unless_in_gains(scan, LIGHT_TIMES).exposure_ms is TIMES


def test_a_streamed_frame_of_nan_is_missing_as_in_a_file(fibres):
    compression, readings = fibres.model.compression, fibres.scan.readings.copy()
    assert compression.is_whole(streamed(compression, readings, None))
    readings[:, 3], readings[0, 5] = np.nan, np.nan
    compressed = streamed(compression, readings, None)
    assert not compression.is_whole(compressed)
    assert np.flatnonzero(~compressed.seen).tolist() == [3]
    assert np.argwhere(compressed.gaps()).tolist() == [[5, 0]]


def test_a_stack_is_solved_without_being_in_memory(tmp_path):
    camera = {"kind": "camera", "start": [2, 2, 30], "stop": [22, 18, 30], "count": [800, 500, 1]}
    model = build_model(config(CAMERA, detectors=camera | {"direction": [0, 0, -1], "bin": 100}))
    tifffile.imwrite(tmp_path / "a.tif", np.full((20, 500, 800), 9, "u2"))
    solver = Solver(model)
    tracemalloc.start()
    result = solve_scan(solver, read_scan_for(model.compression, tmp_path / "a.tif", None))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.compressed.frames == 20
    assert peak < (tmp_path / "a.tif").stat().st_size / 3

import numpy as np
import pytest

from simulator import SimulatedScanner, camera
from tests.cases import BOX, config

# The first two columns of pixels look past the box.
CAMERA = {
    "kind": "camera",
    "start": [-3.0, 1.0, 30.0],
    "stop": [23.0, 19.0, 30.0],
    "count": [14, 10, 1],
    "direction": [0.0, 0.0, -1.0],
}
ON_BODY = np.tile(np.arange(14) >= 2, 10)
DARK = {"dark": 100.0, "excitation_dark": 200.0}


def record(readings=None, detectors=CAMERA, **noise):
    noise = {"relative": 0.0} | noise
    given = config(BOX, version=2, detectors=detectors, noise=noise, readings=readings or {})
    return SimulatedScanner(given).record()


@pytest.fixture(scope="module")
def light():
    scan = record()
    return np.nan_to_num(scan.readings), np.nan_to_num(scan.excitation)


@pytest.mark.parametrize(("power", "axis"), [("per-source", 0), ("constant", None)])
def test_counts_are_the_light_with_gains_offsets_and_noise(light, power, axis):
    rows, columns = np.indices((10, 14)).reshape(2, -1, 1)
    vignette = 1 - 0.4 * ((rows - 4.5) ** 2 + (columns - 6.5) ** 2) / (4.5**2 + 6.5**2)
    emission, excitation = vignette * np.array(light)
    powers = 30_000 / excitation.max(axis=axis)
    scan = record(
        DARK | {"emission_gain": 5.0, "bleed": 0.01},
        CAMERA | {"bin": 2},
        camera={"peak": 30_000.0, "power": power, "vignetting": 0.4, "read_noise": 3.0},
    )
    channels = [
        (scan.readings, 100, 5 * powers * (emission + 0.01 * excitation)),
        (scan.excitation, 200, powers * excitation),
    ]
    for counts, dark, expected in channels:
        assert counts.dtype == np.uint16
        errors = (counts - expected - dark) / np.sqrt(expected + 3**2)
        assert errors.mean() == pytest.approx(0, abs=0.06)
        assert errors.std() == pytest.approx(1, abs=0.05)
        assert counts[~ON_BODY].mean() == pytest.approx(dark, abs=0.5)


@pytest.mark.parametrize(("readings", "top"), [({}, 65535), ({"saturation": 4095.0}, 4095)])
def test_bright_pixels_saturate_and_do_not_wrap(light, readings, top):
    counts = record(readings, camera={"peak": 2e5, "vignetting": 0.0}).excitation
    too_bright = 2e5 * light[1] / light[1].max(axis=0) > 1.1 * top
    assert too_bright.any()
    assert (counts[too_bright] == top).all()


def test_dead_pixels_read_zero_and_a_dead_source_is_dark():
    scan = record(DARK, camera={}, dead_detectors=[50], dead_sources=[3])
    assert not scan.excitation[50].any()
    assert np.delete(scan.excitation[:, 3], 50).mean() == pytest.approx(200, abs=1.5)


def test_few_counts_are_poisson():
    rng, dark = np.random.default_rng(0), np.zeros(20_000)
    counts = camera.counts(dark + 0.5, dark, read_noise=0, relative=0, saturation=np.inf, rng=rng)
    assert np.bincount(counts)[:3] / 20_000 == pytest.approx([0.607, 0.303, 0.076], abs=0.01)


def test_a_leak_that_the_model_does_not_know_reaches_the_emission(light):
    leaking = record(bleed=0.02).readings[ON_BODY]
    np.testing.assert_allclose(leaking, (light[0] + 0.02 * light[1])[ON_BODY])

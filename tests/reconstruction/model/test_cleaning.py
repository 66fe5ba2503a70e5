"""Raw camera frames on their way into a compressed scan."""

import numpy as np
import pytest
import tifffile

from reconstruction import Method, Solver, build_model
from reconstruction.core.binning import Binning
from reconstruction.model.cleaning import Cleaning
from reconstruction.model.clipping import saturated_pixels
from tests.cases import CAMERA, config
from tests.dense import distance


def image(case, readings, excitation=None, model=None):
    solver = Solver(model or case.model, Method(alpha=case.alpha))
    return solver.solve(readings, excitation)


def counts(readings, peak):
    return np.minimum(np.nan_to_num(readings) * peak / np.nanmax(readings), 65535).astype(np.uint16)


def test_dark_frames_gains_and_bleed_are_taken_out(camera, tmp_path):
    rng, scan = np.random.default_rng(0), camera.scan
    dark, gains = rng.uniform(1, 2, (16, 25)).astype("f4"), rng.uniform(50, 150, 20)
    tifffile.imwrite(tmp_path / "dark.tif", dark)
    np.savetxt(tmp_path / "gains.txt", gains)
    rules = {"dark": str(tmp_path / "dark.tif"), "excitation_dark": 3.0, "bleed": 0.01}
    rules["emission_gain"] = str(tmp_path / "gains.txt")
    model = build_model(config(CAMERA, readings=rules))
    raw = gains * (scan.readings + 0.01 * scan.excitation) + dark.reshape(-1, 1)
    expected = image(camera, scan.readings, scan.excitation).concentration
    assert distance(image(camera, raw, scan.excitation + 3, model).concentration, expected) < 1e-6
    assert distance(image(camera, raw, None, model).concentration, expected) < 0.01


def test_a_stack_of_frames_is_the_same_scan(camera):
    stack = camera.scan.readings.T.reshape(20, 16, 25)
    expected = image(camera, camera.scan.readings).concentration
    assert np.array_equal(image(camera, stack).concentration, expected)


@pytest.mark.parametrize("top", [65535, 4095])
@pytest.mark.parametrize("kind", ["<u2", ">u2", "f4", "masked"])
def test_a_saturated_pixel_takes_its_bin_out(camera, kind, top):
    frames = np.minimum(counts(camera.scan.readings, 1.3 * top), top)
    clipped = frames == top
    clipped &= (clipped.sum(axis=0) > 2) | (top == 65535)
    given = np.ma.masked_array(frames, False) if kind == "masked" else frames.astype(kind)
    bins = camera.model.compression.preprocessing.cleaning.binning.sums(clipped.T) > 0
    compressed = image(camera, given).compressed
    assert bins.any()
    assert np.array_equal(compressed.gaps(), bins)
    assert np.array_equal(compressed.saturated, bins.sum(axis=1))


def test_a_missing_pixel_leaves_its_bin_to_the_others(camera):
    readings, excitation = camera.scan.readings.copy(), camera.scan.excitation.copy()
    expected = image(camera, readings, excitation)
    readings[210], excitation[210] = np.nan, np.nan
    found = image(camera, readings, excitation)
    assert found.fit.pairs == expected.fit.pairs
    assert 0 < distance(found.concentration, expected.concentration) < 0.03


def test_much_saturation_is_reported(camera):
    def warned(peak):
        warnings = image(camera, counts(camera.scan.readings, peak)).warnings
        return any("of the readings are saturated" in warning for warning in warnings)

    assert warned(2e5) and not warned(7e4)


@pytest.mark.parametrize("dtype", ["u1", "u2", ">u2", "i4", "f4"])
def test_bins_are_the_means_of_their_usable_pixels(dtype):
    rng = np.random.default_rng(0)
    frames = rng.integers(0, 60, (3, 11 * 13)).astype(dtype)
    frames.flags.writeable = False
    dark, dead = rng.uniform(1, 2, 11 * 13), rng.random(11 * 13) < 0.2
    channel = Cleaning(dark, dark, 58.5, Binning((11, 13), (3, 4)), dead).emission(frames)
    rows, columns = np.divmod(np.arange(11 * 13), 13)
    for frame, number in np.ndindex(3, 16):
        inside = rows // 3 * 4 + columns // 4 == number
        good = inside & ~dead & (frames[frame] > 0)
        saturated = (frames[frame, good] == 59).any()
        assert channel.saturated[frame, number] == saturated
        assert channel.unusable[frame, number] == (saturated or 2 * good.sum() < inside.sum())
        if not channel.unusable[frame, number]:
            mean = (frames[frame] - dark)[good].mean()
            assert channel.values[frame, number] == pytest.approx(mean, rel=1e-13)


@pytest.mark.parametrize("top", [511, 1022, 2047, 4094, 32767, 61000])
def test_a_plateau_is_found_at_any_level(top):
    rows, columns = np.ogrid[-20:20, -15:15]
    spot = np.exp(-(rows**2 + columns**2) / 90) * top * np.array([0.9, 1.3, 4])[:, None, None]
    frames = np.minimum(np.random.default_rng(0).poisson(spot), top).astype("u2")
    assert [(frame == top).any() for frame in frames] == [False, True, True]
    found = saturated_pixels(frames, 65535, plateaus=True)
    assert np.array_equal(found, np.flatnonzero(frames == top))


def test_flat_dim_and_symmetric_frames_have_no_plateau():
    rng, size = np.random.default_rng(0), (100, 40, 30)
    rows, columns = np.ogrid[-19.5:20, -14.5:15]
    spot = np.rint(3000 * np.exp(-(rows**2 + columns**2) / 90))[None]
    noise = [np.rint(rng.normal(2047, spread, size)) for spread in (0, 0.3, 1, 4, 30)]
    even = [rng.integers(0, levels, size) for levels in (3, 100, 1000)]
    even.append(rng.integers(0, 30000, (30, 300, 400)))
    for frames in (*noise, *even, spot, spot // 100, spot.repeat(4, 1).repeat(4, 2)):
        assert not saturated_pixels(frames, 65535, plateaus=True).size


def test_a_plateau_of_a_few_pixels_is_found_on_a_steep_spot():
    rows, columns = np.ogrid[-20.4:20, -15.3:15]
    spot = 100 + 2600 * np.exp(-(rows**2 + columns**2) / 5)
    frame = np.minimum(np.random.default_rng(0).poisson(spot), 2047)
    assert 2 < np.count_nonzero(frame == 2047) < 6
    found = saturated_pixels(frame[None], np.inf, plateaus=True)
    assert np.array_equal(found, np.flatnonzero(frame == 2047))

import numpy as np
import pytest

from reconstruction import Solver, build_model
from reconstruction.model.ratio import born_ratio
from reconstruction.model.scan_ratio import scan_ratio
from tests.cases import CAMERA, config
from tests.dense import distance

RNG = np.random.default_rng


def light(sources, detectors):
    """Six decades around a ring, and the gains of the sources."""
    angles = np.arange(detectors) / detectors - np.arange(sources)[:, None] / sources
    return 10 ** (-6 * np.abs(np.sin(np.pi * angles))), RNG(1).uniform(0.5, 2, (sources, 1))


@pytest.mark.parametrize("ratio", [born_ratio, scan_ratio])
def test_without_noise_the_ratio_is_plain_and_marks_are_gaps(ratio):
    modelled, gains = light(16, 16)
    measured = modelled * gains * RNG(2).uniform(0.5, 2, modelled.shape)
    marked = np.eye(16, dtype=bool)
    measured[marked] = np.resize([0, -1], 16) * 50
    found = ratio(measured, modelled, np.ones_like(marked))
    assert np.array_equal(found.blind, marked)
    assert found.factors[~marked] == pytest.approx(modelled[~marked] / measured[~marked], rel=1e-12)


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("noise", ["read", "counts"])
@pytest.mark.parametrize(("ratio", "detectors"), [(born_ratio, 400), (scan_ratio, 16)])
def test_a_dim_reading_follows_the_model(ratio, detectors, noise):
    modelled, gains = light(16, detectors)
    measured = modelled * gains + 1e-4 * RNG(3).standard_normal(modelled.shape)
    if noise == "counts":
        measured = RNG(3).poisson(1e4 * modelled * gains) / 1e4
    found = ratio(measured, modelled, np.ones(modelled.shape, bool))
    assert not np.nanmax(np.abs(np.log(np.abs(modelled / measured * gains)))) < np.log(30)
    assert found.blind.mean() < 0.01
    errors = np.log(found.factors * gains, where=~found.blind, out=np.zeros(modelled.shape))
    assert np.sqrt(np.mean(errors**2)) < 0.35
    assert np.abs(errors).max() < np.log(4)


def test_a_lone_reading_near_zero_is_left_out():
    modelled, gains = light(1, 16)
    measured = modelled * gains
    measured[0, 7] *= 1e-4
    found = born_ratio(measured, modelled, np.ones((1, 16), bool))
    assert np.flatnonzero(found.blind).tolist() == [7]


@pytest.mark.filterwarnings("ignore:.*look past the mesh")
@pytest.mark.parametrize("version", [1, 2])
def test_dim_excitation_does_not_spoil_the_image(camera, version):
    model = camera.model if version == 2 else build_model(config(CAMERA, version=1))
    scan, solver = camera.scan, Solver(model)
    noise = 0.04 * np.nanmax(scan.excitation) * RNG(4).standard_normal(model.shape)
    result = solver.solve(scan.readings, scan.excitation + noise)
    assert (scan.excitation + noise <= 0).mean() > 0.05
    assert np.linalg.norm(result.peak - [15, 8, 6]) < 2
    mass = model.scene.mesh.lumped_mass
    assert distance(mass @ result.concentration, mass @ camera.scanner.truth()) < 0.25

import numpy as np
import pytest

from reconstruction.model.statistics import excitation_statistics, light_misfit

SHAPE = 40, 60


@pytest.mark.parametrize("ripple", [0, 0.2])
def test_the_misfit_leaves_out_laser_powers_vignetting_and_white_noise(ripple):
    rng, (rows, columns) = np.random.default_rng(0), np.indices(SHAPE).reshape(2, 1, -1)
    spots = rng.uniform(10, 30, (2, 9, 1))
    modelled = np.exp(-((rows - spots[0]) ** 2 + (columns - spots[1]) ** 2) / 200)
    vignetting = np.exp(-0.5 * ((rows - 19.5) ** 2 + (columns - 29.5) ** 2) / 35**2)
    gains = rng.uniform(1, 1e4, (9, 1)) * vignetting * rng.lognormal(0, 0.05, modelled.shape)
    measured = gains * modelled * np.exp(ripple * np.sqrt(2) * np.sin(rows / 2))
    usable = np.ones(modelled.shape, bool)
    usable[4], measured[5] = False, 0
    misfit = light_misfit(excitation_statistics(measured, modelled, usable, SHAPE))
    assert misfit == pytest.approx(ripple, abs=0.025)

import numpy as np
import pytest

from simulator import SimulatedScanner
from tests.cases import DISC, FIBRES, config
from tests.dense import distance


def record(text=FIBRES, scan=0, **noise):
    return SimulatedScanner(config(text, noise={"relative": 0.0} | noise)).record(scan)


def test_noise_is_seeded_and_new_for_each_scan():
    first = record(relative=0.1).readings
    assert np.array_equal(first, record(relative=0.1).readings)
    assert not np.array_equal(first, record(relative=0.1, scan=1).readings)
    assert not np.array_equal(first, record(relative=0.1, seed=1).readings)


def test_each_kind_of_noise_has_its_size():
    clean = record().readings
    spreads = {
        ("relative", 0.01): 0.01 * clean,
        ("read", 0.01): 0.01 * clean.max(),
        ("photons", 1e6): np.sqrt(clean * clean.max() / 1e6),
    }
    for (name, value), spread in spreads.items():
        errors = (record(**{name: value}).readings - clean) / spread
        assert errors.std() == pytest.approx(1, abs=0.12)


def test_gains_act_on_both_channels_and_dead_channels_read_nothing():
    clean, scan = record(), record(gain=0.3, dead_detectors=[2], dead_sources=[5])
    assert np.isnan(scan.readings).sum() == 16 + 20 - 1
    gains = scan.readings / clean.readings
    assert 0.49 < np.nanmin(gains) < 0.8 < 1.2 < np.nanmax(gains) < 1.69
    np.testing.assert_allclose(scan.excitation / clean.excitation, gains)


@pytest.mark.parametrize("text", [DISC, FIBRES])
def test_a_finer_mesh_reads_nearly_the_same(text):
    assert (
        1e-4 < distance(record(text + "scan.refinement = 1").readings, record(text).readings) < 0.1
    )


def test_a_phantom_moves_and_fades_from_scan_to_scan(fibres):
    bump = {
        "shape": "bump",
        "center": [-6.0, 0.0],
        "radius": 4.0,
        "velocity": [3.0, 0.0],
        "growth": 0.5,
    }
    truth = SimulatedScanner(config(FIBRES, phantom=[bump])).truth(2)
    assert truth.max() == pytest.approx(0.25)
    assert fibres.model.scene.mesh.points[truth.argmax()] == pytest.approx([0, 0])
